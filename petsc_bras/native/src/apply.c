/* y += sum over cells of P_K^T A_K P_K x, for each way of storing A_K. */
#include "lanes.h"

/* Keep in step with Format in native/kernels.py. */
enum { PACKED, SHARED1, SHARED3, SHARED6, SCALED, FACTOR_SINGLE, FACTOR_DOUBLE };

typedef struct {
  count          format, n;
  const int32_t *index;  /* (batches, n, LANES) */
  const char    *data;   /* (batches, entries, LANES) */
  const scalar  *shared; /* (TRI(n), rank): the matrices common to all cells */
} Blocks;

#define AHEAD 2048 /* prefetch distance in bytes; the hardware alone falls behind these loops */

INLINE count batch_bytes(int format, count n)
{
  switch (format) {
  case SHARED1: return sizeof(vec);
  case SHARED3: return 3 * sizeof(vec);
  case SHARED6: return 6 * sizeof(vec);
  case SCALED: return n * sizeof(single_vec);
  case FACTOR_SINGLE: return TRI(n) * sizeof(single_vec);
  default: return TRI(n) * sizeof(vec);
  }
}

INLINE vec entry(int format, const char *data, const scalar *shared, count e)
{
  const vec    *c = (const vec *)data;
  const scalar *s = shared + (format == SHARED3 ? 3 : format == SHARED6 ? 6 : 0) * e;
  switch (format) {
  case SHARED1:
  case SCALED: return SPLAT(shared[e]);
  case SHARED3: return c[0] * s[0] + c[1] * s[1] + c[2] * s[2];
  case SHARED6: return c[0] * s[0] + c[1] * s[1] + c[2] * s[2] + c[3] * s[3] + c[4] * s[4] + c[5] * s[5];
  case FACTOR_SINGLE: return WIDEN(((const single_vec *)data)[e]);
  default: return c[e];
  }
}
#define A(i, j) entry(format, data, shared, TRI(i) + (j))

/* The next panel of four rows is fetched, a few entries at a time, while this one is used. */
INLINE void prefetch(int format, const char **next, int entries)
{
  const int bytes = entries * (format == FACTOR_SINGLE ? sizeof(single_vec) : sizeof(vec));
  if (format != PACKED && format < FACTOR_SINGLE) return;
  UNROLL for (int k = 0; k < bytes; k += 64) __builtin_prefetch(*next + k);
  *next += bytes;
}

/* y = A x for Hermitian A, or y = A^H A x for a triangular factor A, on rows [first, last). */
INLINE void rows(int format, int first, int last, const char *data, const scalar *shared, const vec *restrict x, vec *restrict y)
{
  UNROLL for (int i = first; i < last; i++) {
    vec sum = A(i, i) * x[i];
    if (format >= FACTOR_SINGLE) {
      UNROLL for (int j = 0; j < i; j++) sum += A(i, j) * x[j];
      UNROLL for (int j = 0; j < i; j++) y[j] += CONJ(A(i, j)) * sum;
      y[i] = CONJ(A(i, i)) * sum;
    } else {
      UNROLL for (int j = 0; j < i; j++) {
        const vec a = A(i, j);
        sum += a * x[j];
        y[j] += CONJ(a) * x[i];
      }
      y[i] = sum;
    }
  }
}

/* The same, four rows at a time, so that x and y are loaded and stored a quarter as often. */
INLINE void panels(int format, int n, const char *data, const scalar *shared, const vec *restrict x, vec *restrict y)
{
  switch (n % 4) {
  case 1: rows(format, 0, 1, data, shared, x, y); break;
  case 2: rows(format, 0, 2, data, shared, x, y); break;
  case 3: rows(format, 0, 3, data, shared, x, y); break;
  }
  for (int i = n % 4; i < n; i += 4) {
    const char *next = data + batch_bytes(format, i + 4) + AHEAD;
    vec         t[4] = {ZERO, ZERO, ZERO, ZERO};
    if (format >= FACTOR_SINGLE) {
      for (int j = 0; j < i; j++) {
        prefetch(format, &next, 2);
        UNROLL for (int k = 0; k < 4; k++) t[k] += A(i + k, j) * x[j];
      }
      UNROLL for (int k = 0; k < 4; k++) UNROLL for (int j = 0; j <= k; j++) t[k] += A(i + k, i + j) * x[i + j];
      for (int j = 0; j < i; j++) {
        vec sum = y[j];
        prefetch(format, &next, 2);
        UNROLL for (int k = 0; k < 4; k++) sum += CONJ(A(i + k, j)) * t[k];
        y[j] = sum;
      }
      UNROLL for (int j = 0; j < 4; j++) {
        vec sum = ZERO;
        UNROLL for (int k = j; k < 4; k++) sum += CONJ(A(i + k, i + j)) * t[k];
        y[i + j] = sum;
      }
    } else {
      const vec xi[4] = {x[i], x[i + 1], x[i + 2], x[i + 3]};
      for (int j = 0; j < i; j++) {
        vec sum = y[j];
        prefetch(format, &next, 4);
        UNROLL for (int k = 0; k < 4; k++) {
          const vec a = A(i + k, j);
          t[k] += a * x[j];
          sum += CONJ(a) * xi[k];
        }
        y[j] = sum;
      }
      UNROLL for (int k = 0; k < 4; k++) UNROLL for (int j = 0; j <= k; j++) {
        const vec a = A(i + k, i + j);
        t[k] += a * xi[j];
        if (j < k) t[j] += CONJ(a) * xi[k];
      }
      UNROLL for (int k = 0; k < 4; k++) y[i + k] = t[k];
    }
    prefetch(format, &next, 26); /* the next panel is 16 entries longer than this, whose corner has 10 */
  }
}

#define FOR_DOFS(body) \
  if (unrolled) { UNROLL for (int i = 0; i < n; i++) { body; } } \
  else for (int i = 0; i < n; i++) { body; }

INLINE double batches(int format, int n, int unrolled, const Blocks *B, count first, count last, const scalar *x, scalar *y, count columns, count ldx, count ldy, vec *restrict xk, vec *restrict yk)
{
  const count   bytes  = batch_bytes(format, n);
  const scalar *shared = B->shared;
  vec           energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index = B->index + b * n * LANES;
    const char    *data  = B->data + b * bytes;
    if (unrolled) UNROLL for (int k = 0; k < bytes; k += 64) __builtin_prefetch(data + AHEAD + k);
    for (count c = 0; c < columns; c++) {
      FOR_DOFS(xk[i] = gather(x + c * ldx, index + i * LANES))
      if (format == SCALED) { FOR_DOFS(xk[i] *= WIDEN(((const single_vec *)data)[i])) }
      if (unrolled) rows(format, 0, n, data, shared, xk, yk);
      else panels(format, n, data, shared, xk, yk);
      if (format == SHARED1) { FOR_DOFS(yk[i] *= *(const vec *)data) }
      vec sum = ZERO;
      FOR_DOFS(sum += CONJ(xk[i]) * yk[i])
      energy += sum;
      if (format == SCALED) { FOR_DOFS(yk[i] *= WIDEN(((const single_vec *)data)[i])) }
      FOR_DOFS(scatter_add(y + c * ldy, index + i * LANES, yk + i))
    }
  }
  return lane_sum(energy);
}

#define ARGUMENTS B, first, last, x, y, columns, ldx, ldy
#define SIZE(format, n) \
  case n: { \
    vec xk[n], yk[n]; \
    return batches(format, n, 1, ARGUMENTS, xk, yk); \
  }
#define FORMAT(format) \
  static double apply_##format(const Blocks *B, count first, count last, const scalar *x, scalar *y, count columns, count ldx, count ldy) \
  { \
    switch (B->n) { SIZE(format, 3) SIZE(format, 4) SIZE(format, 6) SIZE(format, 9) SIZE(format, 10) SIZE(format, 12) } \
    vec xk[B->n + 1] __attribute__((aligned(64))), yk[B->n + 1] __attribute__((aligned(64))); \
    return batches(format, B->n, 0, ARGUMENTS, xk, yk); \
  }
FORMAT(PACKED) FORMAT(SHARED1) FORMAT(SHARED3) FORMAT(SHARED6) FORMAT(SCALED) FORMAT(FACTOR_SINGLE) FORMAT(FACTOR_DOUBLE)

/* Applies batches [first, last) to `columns` vectors, ldx and ldy apart. Returns these cells' share of x^H A x. */
double apply_blocks(const Blocks *B, count first, count last, const scalar *x, scalar *y, count columns, count ldx, count ldy)
{
  static __typeof__(apply_blocks) *const apply[] = {apply_PACKED, apply_SHARED1, apply_SHARED3, apply_SHARED6, apply_SCALED, apply_FACTOR_SINGLE, apply_FACTOR_DOUBLE};
  return apply[B->format](ARGUMENTS);
}

count lanes(void)
{
  return LANES;
}
