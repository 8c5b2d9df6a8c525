/* y += sum over cells of P_K^T A_K P_K x, for each way of storing A_K.

   A triangle is stored here in the order in which it is read, because only a strictly ascending stream keeps the
   hardware's prefetcher at full speed: first n % 4 rows, row by row; then panels of four rows, each column by column
   up to its triangular corner, which is again by rows. panel_order() in native/parts.py writes this order. */
#include "lanes.h"

/* Keep in step with Encoding in native/parts.py. */
enum { PACKED, SHARED1, SHARED3, SHARED6, SCALED, PACKED_SINGLE, FACTOR_SINGLE, FACTOR_DOUBLE };

typedef struct {
  count         format, n;
  count         index_stride, data_stride; /* bytes from one batch to the next */
  const char   *index;                     /* (batches, n, LANES), int32 */
  const char   *data;                      /* (batches, entries, LANES) */
  const scalar *shared;                    /* (TRI(n), rank): the matrices common to all cells */
  const char   *paired;                    /* (n): whether DOF i + 1 follows DOF i in memory in every cell */
} Blocks;

/* Small cells' data come in bursts too short for the hardware, and are prefetched this many bytes ahead. */
#define AHEAD 2048

INLINE vec entry(int format, const char *data, const scalar *shared, count e)
{
  const vec    *c = (const vec *)data;
  const scalar *s = shared + (format == SHARED3 ? 3 : format == SHARED6 ? 6 : 0) * e;
  switch (format) {
  case SHARED1:
  case SCALED: return SPLAT(shared[e]);
  case SHARED3: return s[0] + c[1] * s[1] + c[2] * s[2];
  case SHARED6: return s[0] + c[1] * s[1] + c[2] * s[2] + c[3] * s[3] + c[4] * s[4] + c[5] * s[5];
  case PACKED_SINGLE:
  case FACTOR_SINGLE: return WIDEN(((const single_vec *)data)[e]);
  default: return c[e];
  }
}
#define A(e) entry(format, data, shared, e)

/* A loop that is written out in full where the cell's size is a compile-time constant. */
#define FOR(i, first, last, step, ...) \
  if (small) { UNROLL for (count i = first; i < last; i += step) { __VA_ARGS__; } } \
  else for (count i = first; i < last; i += step) { __VA_ARGS__; }

/* Rows [i, i + m) of y = A x for a Hermitian A, or of y = A^H A x for a triangular one. With m rows at
   a time, x and y are loaded and stored that much less often. */
INLINE void panel(int format, int small, count i, int m, const char *data, const scalar *shared, const vec *restrict x, vec *restrict y)
{
  const count side = TRI(i), corner = side + m * i;
  vec         t[4] = {ZERO, ZERO, ZERO, ZERO};

  if (format >= FACTOR_SINGLE) {
    FOR(j, 0, i, 1, UNROLL for (int k = 0; k < m; k++) t[k] += A(side + m * j + k) * x[j])
    UNROLL for (int k = 0; k < m; k++) UNROLL for (int j = 0; j <= k; j++) t[k] += A(corner + TRI(k) + j) * x[i + j];
    FOR(j, 0, i, 1, vec sum = y[j]; UNROLL for (int k = 0; k < m; k++) sum += CONJ(A(side + m * j + k)) * t[k]; y[j] = sum)
    UNROLL for (int j = 0; j < m; j++) {
      vec sum = CONJ(A(corner + TRI(j) + j)) * t[j];
      UNROLL for (int k = j + 1; k < m; k++) sum += CONJ(A(corner + TRI(k) + j)) * t[k];
      y[i + j] = sum;
    }
    return;
  }
  vec own[4];
  UNROLL for (int k = 0; k < m; k++) own[k] = x[i + k];
  FOR(j, 0, i, 1, vec sum = y[j]; UNROLL for (int k = 0; k < m; k++) {
    const vec a = A(side + m * j + k);
    t[k] += a * x[j];
    sum += CONJ(a) * own[k];
  } y[j] = sum)
  UNROLL for (int k = 0; k < m; k++) UNROLL for (int j = 0; j <= k; j++) {
    const vec a = A(corner + TRI(k) + j);
    t[k] += a * own[j];
    if (j < k) t[j] += CONJ(a) * own[k];
  }
  UNROLL for (int k = 0; k < m; k++) y[i + k] = t[k];
}

/* Does `one` for each DOF i of a cell, or `two` for i and i + 1. Pairs are counted from the end, as elements list first
   the vertices' DOFs, which have no partners. */
#define EACH_DOF(one, two) \
  if (n % 2) { const count i = 0; one; } \
  FOR(k, n % 2, n, 2, if (n > 4 && blocks.paired[k]) { const count i = k; two; } else UNROLL for (count i = k; i < k + 2; i++) one)

INLINE double batches(int format, count n, int small, const Blocks *B, count first, count last, const scalar *x, scalar *y, vec *restrict xk, vec *restrict yk)
{
  const Blocks  blocks = *B;
  const scalar *shared = blocks.shared;
  const count   bytes  = format == SCALED ? n * sizeof(single_vec) : format == PACKED_SINGLE || format == FACTOR_SINGLE ? TRI(n) * sizeof(single_vec) : format == PACKED || format == FACTOR_DOUBLE ? TRI(n) * sizeof(vec) : 0;
  vec           energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index = (const int32_t *)(blocks.index + b * blocks.index_stride);
    const char    *data  = blocks.data + b * blocks.data_stride;
    vec            sum   = ZERO;
    if (small && (n <= 6 || format == SCALED)) UNROLL for (int k = 0; k < bytes; k += 64) __builtin_prefetch(data + AHEAD + k);
    EACH_DOF(xk[i] = gather(x, index + i * LANES), gather_pairs(x, index + i * LANES, xk + i))
    if (format == SCALED) { FOR(i, 0, n, 1, xk[i] *= WIDEN(((const single_vec *)data)[i])) }
    if (n % 4 == 1) panel(format, 1, 0, 1, data, shared, xk, yk);
    if (n % 4 == 2) panel(format, 1, 0, 2, data, shared, xk, yk);
    if (n % 4 == 3) panel(format, 1, 0, 3, data, shared, xk, yk);
    FOR(i, n % 4, n, 4, panel(format, small, i, 4, data, shared, xk, yk))
    FOR(i, 0, n, 1, if (format >= SHARED1 && format <= SHARED6) yk[i] *= *(const vec *)data; sum += CONJ(xk[i]) * yk[i]; if (format == SCALED) yk[i] *= WIDEN(((const single_vec *)data)[i]))
    energy += sum;
    EACH_DOF(scatter_add(y, index + i * LANES, yk + i), scatter_add_pairs(y, index + i * LANES, yk + i))
  }
  return lane_sum(energy);
}

#define ARGUMENTS B, first, last, x, y
#define SIZE(format, n) \
  case n: { \
    vec xk[n], yk[n]; \
    return batches(format, n, 1, ARGUMENTS, xk, yk); \
  }
#define FORMAT(format) \
  static double apply_##format(const Blocks *B, count first, count last, const scalar *x, scalar *y) \
  { \
    switch (B->n) { \
      SIZE(format, 3) SIZE(format, 4) SIZE(format, 6) SIZE(format, 8) \
      SIZE(format, 9) SIZE(format, 10) SIZE(format, 12) \
    } \
    vec xk[B->n + 1] __attribute__((aligned(64))), yk[B->n + 1] __attribute__((aligned(64))); \
    return batches(format, B->n, 0, ARGUMENTS, xk, yk); \
  }
FORMAT(PACKED) FORMAT(SHARED1) FORMAT(SHARED3) FORMAT(SHARED6) FORMAT(SCALED) FORMAT(PACKED_SINGLE) FORMAT(FACTOR_SINGLE) FORMAT(FACTOR_DOUBLE)

/* Applies batches [first, last). Returns these cells' share of x^H A x. */
double apply_blocks(const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  static __typeof__(apply_blocks) *const apply[] = {apply_PACKED, apply_SHARED1, apply_SHARED3, apply_SHARED6, apply_SCALED, apply_PACKED_SINGLE, apply_FACTOR_SINGLE, apply_FACTOR_DOUBLE};
  return apply[B->format](ARGUMENTS);
}

/* Entry e of each batch = values[order[e]], rounded if the blocks hold singles. */
void store_blocks(const Blocks *B, count first, count last, count is_single, count entries, const int32_t *order, const vec *values)
{
  for (count b = first; b < last; b++, values += entries) {
    char *data = (char *)B->data + b * B->data_stride;
    if (is_single) for (count e = 0; e < entries; e++) ((single_vec *)data)[e] = NARROW(values[order[e]]);
    else for (count e = 0; e < entries; e++) ((vec *)data)[e] = values[order[e]];
  }
}

/* Entry e of each batch *= scale[index[row[e]]] scale[index[column[e]]]. Row n stands for the factor 1. */
void scale_blocks(const Blocks *B, count batches, count is_single, count entries, const int32_t *row, const int32_t *column, const scalar *scale)
{
  vec s[B->n + 1];

  s[B->n] = SPLAT(1);
  for (count b = 0; b < batches; b++) {
    char *data = (char *)B->data + b * B->data_stride;
    for (count j = 0; j < B->n; j++) s[j] = gather(scale, (const int32_t *)(B->index + b * B->index_stride) + j * LANES);
    if (is_single) for (count e = 0; e < entries; e++) ((single_vec *)data)[e] = NARROW(WIDEN(((single_vec *)data)[e]) * s[row[e]] * s[column[e]]);
    else for (count e = 0; e < entries; e++) ((vec *)data)[e] *= s[row[e]] * s[column[e]];
  }
}

count lanes(void)
{
  return LANES;
}
