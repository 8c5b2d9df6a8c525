/* Operations on vectors. First come the fused updates of one iteration, whose vectors are padded with zeros to a
   multiple of LANES. They clear w, so that the next operator can add into it. */
#include "lanes.h"

/* Computes r -= alpha w; w = 0. Returns |r|^2. */
double update_residual(count size, double alpha, vec *restrict r, vec *restrict w)
{
  vec norm = ZERO;

  for (count i = 0; i < size / LANES; i++) {
    r[i] -= (PetscReal)alpha * w[i];
    w[i] = ZERO;
    norm += ABS2(r[i]);
  }
  return lane_sum(norm);
}

/* Computes x += alpha p; p = gamma w + beta p; w = 0. */
void update_direction(count size, double alpha, double beta, double gamma, vec *restrict x, vec *restrict p,
                      vec *restrict w)
{
  for (count i = 0; i < size / LANES; i++) {
    x[i] += (PetscReal)alpha * p[i];
    p[i] = (PetscReal)gamma * w[i] + (PetscReal)beta * p[i];
    w[i] = ZERO;
  }
}

/* Computes p = u + beta p; s = w + beta s; x += alpha p; r -= alpha s; u = w = 0. Returns |r|^2. */
double update_merged(count size, double alpha, double beta, vec *restrict x, vec *restrict r, vec *restrict p,
                     vec *restrict s, vec *restrict u, vec *restrict w)
{
  vec norm = ZERO;

  for (count i = 0; i < size / LANES; i++) {
    p[i] = u[i] + (PetscReal)beta * p[i];
    s[i] = w[i] + (PetscReal)beta * s[i];
    x[i] += (PetscReal)alpha * p[i];
    r[i] -= (PetscReal)alpha * s[i];
    w[i] = ZERO;
    u[i] = ZERO;
    norm += ABS2(r[i]);
  }
  return lane_sum(norm);
}

/* Computes y += alpha x. */
void axpy(count size, double alpha, const vec *restrict x, vec *restrict y)
{
  for (count i = 0; i < size / LANES; i++) y[i] += (PetscReal)alpha * x[i];
}

/* Returns the real part of x^H y. */
double dot(count size, const vec *x, const vec *y)
{
  vec sum = ZERO;

  for (count i = 0; i < size / LANES; i++) sum += CONJ(x[i]) * y[i];
  return lane_sum(sum);
}

/* The functions below take vectors of any length. */

enum { POWERS = 4 };

/* Adds to row f of `sums` (fields, POWERS) the sums of d^p |x|^2 over field f, for p from -1 to 2. Entries whose d is
   zero are left out. `field` gives each entry's field; if it is NULL, there is only one. */
void field_squares(count size, const uint8_t *field, const PetscReal *d, const scalar *x, double *sums)
{
  count i = 0;

  while (i < size) {
    const count f   = field ? field[i] : 0;
    count       end = field ? i + 1 : size;
    double     *own = sums + POWERS * f;

    /* Extend the run [i, end) of entries in this field, eight at a time. */
    while (end + 8 <= size && !memcmp(field + end - 1, field + end, 8)) end += 8;

#if LANES > 1
    if (i + LANES <= end) {
      vec run[POWERS] = {ZERO, ZERO, ZERO, ZERO};

      for (; i + LANES <= end; i += LANES) {
        const vec weight = *(const vec *)(d + i);
        const vec value  = *(const vec *)(x + i);
        /* 1 where the weight is positive, and 0 elsewhere: the lanes cannot branch. */
        const vec kept   = (vec)((weight > 0) & (__typeof__(weight > 0))SPLAT(1));
        const vec square = value * value * kept;

        run[0] += square / (weight + (1 - kept));
        run[1] += square;
        run[2] += square * weight;
        run[3] += square * weight * weight;
      }
      for (int p = 0; p < POWERS; p++) own[p] += lane_sum(run[p]);
    }
#endif

    for (; i < end; i++) {
      const double square = ABS2(x[i]);

      if (d[i] > 0) {
        own[0] += square / d[i];
        own[1] += square;
        own[2] += square * d[i];
        own[3] += square * d[i] * d[i];
      }
    }
  }
}

/* Computes y = x[index]. */
void take(count size, const int32_t *index, const scalar *restrict x, scalar *restrict y)
{
  for (count k = 0; k < size; k++) y[k] = x[index[k]];
}

/* Returns a position-dependent hash of 32-bit words. It takes two at a time, and so runs at memory speed. */
uint64_t checksum(count size, const uint32_t *words)
{
  uint64_t sum = size % 2 ? words[size - 1] : 0;

  for (count i = 0; i < size / 2; i++) {
    uint64_t mixed;

    memcpy(&mixed, words + 2 * i, sizeof(mixed));
    mixed = ((mixed ^ (mixed >> 32)) + (uint64_t)i * 0x9E3779B97F4A7C15u) * 0xBF58476D1CE4E5B9u;
    sum += mixed ^ (mixed >> 29);
  }
  return sum;
}
