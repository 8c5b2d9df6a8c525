/* The passes over the basis of earlier solutions. See solve/history.py.

   The basis has `vectors` rows, which start `stride` entries apart. Each of the other arrays has `size` entries. */
#include "lanes.h"

/* The basis is read GROUP rows at a time, and SPAN entries of each, so that the other arrays stay in the first cache. */
enum { GROUP = 4, SPAN = 1024 };

INLINE count smaller(count a, count b)
{
  return a < b ? a : b;
}

/* Returns the sum of the lanes. */
INLINE scalar scalar_sum(vec v)
{
  scalar sum = 0;

  EACH_LANE sum += LANE(v, l);
  return sum;
}

/* history_dots() for at most GROUP rows, and for a size that is a multiple of LANES. */
INLINE void group_dots(count vectors, count stride, count size, const scalar *basis, const scalar *f, const scalar *g,
                       scalar *dots)
{
  vec with_f[GROUP] = {ZERO};
  vec with_g[GROUP] = {ZERO};

  for (count i = 0; i < size; i += LANES) {
    UNROLL for (count k = 0; k < vectors; k++) {
      const vec entry = CONJ(*(const vec *)(basis + k * stride + i));

      with_f[k] += entry * *(const vec *)(f + i);
      with_g[k] += entry * *(const vec *)(g + i);
    }
  }
  for (count k = 0; k < vectors; k++) {
    dots[2 * k] += scalar_sum(with_f[k]);
    dots[2 * k + 1] += scalar_sum(with_g[k]);
  }
}

/* Adds to `dots` (vectors, 2) the inner products of each row with f and with g. */
void history_dots(count vectors, count stride, count size, const scalar *basis, const scalar *f, const scalar *g,
                  scalar *dots)
{
  const count whole = size - size % LANES;

  for (count i = 0; i < whole; i += SPAN) {
    const count length = smaller(SPAN, whole - i);
    count       k      = 0;

    for (; k + GROUP <= vectors; k += GROUP) {
      group_dots(GROUP, stride, length, basis + k * stride + i, f + i, g + i, dots + 2 * k);
    }
    for (; k < vectors; k++) group_dots(1, stride, length, basis + k * stride + i, f + i, g + i, dots + 2 * k);
  }

  for (count k = 0; k < vectors; k++) {
    for (count i = whole; i < size; i++) {
      dots[2 * k] += CONJ(basis[k * stride + i]) * f[i];
      dots[2 * k + 1] += CONJ(basis[k * stride + i]) * g[i];
    }
  }
}

/* Adds c[k] times row k to y, for at most GROUP rows, and for a size that is a multiple of LANES. */
INLINE void group_combine(count vectors, count stride, count size, const scalar *basis, const scalar *restrict c,
                          scalar *restrict y)
{
  for (count i = 0; i < size; i += LANES) {
    vec sum = *(vec *)(y + i);

    UNROLL for (count k = 0; k < vectors; k++) sum += c[k] * *(const vec *)(basis + k * stride + i);
    *(vec *)(y + i) = sum;
  }
}

/* Sets y to the sum of c[k] times row k. It goes backwards, since history_dots() has left the ends in the cache. */
void history_combine(count vectors, count stride, count size, const scalar *basis, const scalar *c, scalar *y)
{
  const count whole = size - size % LANES;

  for (count i = whole; i < size; i++) {
    y[i] = 0;
    for (count k = 0; k < vectors; k++) y[i] += c[k] * basis[k * stride + i];
  }

  for (count i = whole / SPAN * SPAN; i >= 0; i -= SPAN) {
    const count length = smaller(SPAN, whole - i);
    count       k      = 0;

    memset(y + i, 0, length * sizeof(scalar));
    for (; k + GROUP <= vectors; k += GROUP) group_combine(GROUP, stride, length, basis + k * stride + i, c + k, y + i);
    for (; k < vectors; k++) group_combine(1, stride, length, basis + k * stride + i, c + k, y + i);
  }
}

/* Replaces the first `kept` rows by combinations of all: row j becomes the sum of change[j][k] times row k. The stride
   must be a multiple of LANES. */
void history_change(count vectors, count stride, count kept, scalar *basis, const scalar *change)
{
  enum { WIDTH = 8 }; /* the vectors of lanes that are combined at a time; they fit the registers */
  vec old[vectors][WIDTH];

  for (count i = 0; i < stride; i += WIDTH * LANES) {
    const count width = smaller(WIDTH, (stride - i) / LANES);

    for (count k = 0; k < vectors; k++) {
      const vec *row = (const vec *)(basis + k * stride + i);

      UNROLL for (count w = 0; w < WIDTH; w++) old[k][w] = w < width ? row[w] : ZERO;
    }
    for (count j = 0; j < kept; j++) {
      vec *row        = (vec *)(basis + j * stride + i);
      vec  sum[WIDTH] = {ZERO};

      for (count k = 0; k < vectors; k++) {
        UNROLL for (count w = 0; w < WIDTH; w++) sum[w] += change[j * vectors + k] * old[k][w];
      }
      UNROLL for (count w = 0; w < WIDTH; w++) {
        if (w < width) row[w] = sum[w];
      }
    }
  }
}
