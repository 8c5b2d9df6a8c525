/* Computes y += sum over cells of P_K^T A_K P_K x. Its twin is apply() in tests/twins.py:

       xk = x[dofs]             gather_cell()
       yk = matrices @ xk       multiply_cell()
       np.add.at(y, dofs, yk)   scatter_cell()

   Each `vec` holds one number of LANES cells. All is inlined into one function for each format, in which the tests of
   `format` vanish. apply.c includes this for cells of any size. apply_small.c does so for fixed sizes, and has
   UNROLL_CELL write out the loops over a cell's DOFs in full.

   A triangle is stored in the order in which it is read, because only a strictly ascending stream keeps the hardware's
   prefetcher at full speed: first n % 4 rows, row by row; then panels of four rows, each column by column up to its
   triangular corner, which is again by rows. panel_order() in native/parts.py writes this order. */
#include "lanes.h"

/* Keep in step with Encoding in native/parts.py, which describes them. */
enum { PACKED, SHARED1, SHARED3, SHARED6, SCALED, PACKED_SINGLE, FACTOR_SINGLE, FACTOR_DOUBLE };

/* The blocks of some batches of cells. Keep in step with Blocks in native/parts.py. */
typedef struct {
  count         format;       /* from the list above */
  count         n;            /* the number of DOFs in a cell */
  count         index_stride; /* bytes from one batch of `index` to the next */
  count         data_stride;  /* bytes from one batch of `data` to the next */
  const char   *index;        /* (batches, n, LANES), int32: the cells' DOFs */
  const char   *data;         /* (batches, entries, LANES): the numbers that the format stores for each cell */
  const scalar *shared;       /* (TRI(n), rank): the matrices common to all cells */
  const char   *paired;       /* (n): whether DOF i + 1 follows DOF i in memory in every cell */
} Blocks;

/* The matrices of one batch. */
typedef struct {
  int           format; /* as in Blocks, but known to the compiler */
  const char   *data;   /* this batch's part of the data */
  const scalar *shared; /* as in Blocks */
} Matrices;

/* Returns entry e of the stored triangle, before any factor that multiply_cell() applies to the whole. */
INLINE vec entry(Matrices A, count e)
{
  const vec *c    = (const vec *)A.data;
  int        rank = 0;

  if (A.format == SHARED3) rank = 3;
  if (A.format == SHARED6) rank = 6;
  const scalar *s = A.shared + rank * e;

  switch (A.format) {
  case SHARED1:
  case SCALED:
    return SPLAT(A.shared[e]);
  case SHARED3:
    return s[0] + c[1] * s[1] + c[2] * s[2];
  case SHARED6:
    return s[0] + c[1] * s[1] + c[2] * s[2] + c[3] * s[3] + c[4] * s[4] + c[5] * s[5];
  case PACKED_SINGLE:
  case FACTOR_SINGLE:
    return WIDEN(((const single_vec *)A.data)[e]);
  default:
    return c[e];
  }
}

/* Multiplies by rows [i, i + m) of the triangle of a Hermitian A. They set those entries of y = A x, and their mirror
   images add to the entries above. With m rows at a time, x and y are loaded and stored that much less often. */
INLINE void hermitian_panel(Matrices A, count i, int m, const vec *restrict x, vec *restrict y)
{
  const count side   = TRI(i);                    /* where the panel's first i columns are stored */
  const count corner = side + m * i;              /* where its triangular corner is stored */
  vec         own[4];                             /* x on the panel's rows */
  vec         rows[4] = {ZERO, ZERO, ZERO, ZERO}; /* y on the panel's rows */

  UNROLL for (int k = 0; k < m; k++) own[k] = x[i + k];

  UNROLL_CELL for (count j = 0; j < i; j++) {
    vec above = y[j];

    UNROLL for (int k = 0; k < m; k++) {
      const vec a = entry(A, side + m * j + k);

      rows[k] += a * x[j];
      above += CONJ(a) * own[k];
    }
    y[j] = above;
  }

  UNROLL for (int k = 0; k < m; k++) {
    UNROLL for (int j = 0; j <= k; j++) {
      const vec a = entry(A, corner + TRI(k) + j);

      rows[k] += a * own[j];
      if (j < k) rows[j] += CONJ(a) * own[k];
    }
  }

  UNROLL for (int k = 0; k < m; k++) y[i + k] = rows[k];
}

/* Multiplies by rows [i, i + m) of a triangular L, for y = L^H L x. */
INLINE void factor_panel(Matrices L, count i, int m, const vec *restrict x, vec *restrict y)
{
  const count side    = TRI(i);
  const count corner  = side + m * i;
  vec         rows[4] = {ZERO, ZERO, ZERO, ZERO};

  /* These rows of L x. */
  UNROLL_CELL for (count j = 0; j < i; j++) {
    UNROLL for (int k = 0; k < m; k++) rows[k] += entry(L, side + m * j + k) * x[j];
  }
  UNROLL for (int k = 0; k < m; k++) {
    UNROLL for (int j = 0; j <= k; j++) rows[k] += entry(L, corner + TRI(k) + j) * x[i + j];
  }

  /* Their part of y. */
  UNROLL_CELL for (count j = 0; j < i; j++) {
    vec above = y[j];

    UNROLL for (int k = 0; k < m; k++) above += CONJ(entry(L, side + m * j + k)) * rows[k];
    y[j] = above;
  }
  UNROLL for (int j = 0; j < m; j++) {
    vec own = CONJ(entry(L, corner + TRI(j) + j)) * rows[j];

    UNROLL for (int k = j + 1; k < m; k++) own += CONJ(entry(L, corner + TRI(k) + j)) * rows[k];
    y[i + j] = own;
  }
}

/* Multiplies by rows [i, i + m) of the stored triangle, in whichever way its format needs. */
INLINE void panel(Matrices A, count i, int m, const vec *restrict x, vec *restrict y)
{
  if (A.format >= FACTOR_SINGLE) factor_panel(A, i, m, x, y);
  else hermitian_panel(A, i, m, x, y);
}

/* Computes y = A x for one batch, and may overwrite x. Returns x^H A x. */
INLINE vec multiply_cell(Matrices A, count n, vec *restrict x, vec *restrict y)
{
  const single_vec *scales = (const single_vec *)A.data;
  vec               energy = ZERO;

  if (A.format == SCALED) {
    UNROLL_CELL for (count i = 0; i < n; i++) x[i] *= WIDEN(scales[i]);
  }

  /* Each call gives the height as a constant, so that its loops are unrolled. */
  if (n % 4 == 1) panel(A, 0, 1, x, y);
  if (n % 4 == 2) panel(A, 0, 2, x, y);
  if (n % 4 == 3) panel(A, 0, 3, x, y);
  UNROLL_CELL for (count i = n % 4; i < n; i += 4) panel(A, i, 4, x, y);

  UNROLL_CELL for (count i = 0; i < n; i++) {
    if (A.format >= SHARED1 && A.format <= SHARED6) y[i] *= *(const vec *)A.data;
    energy += CONJ(x[i]) * y[i];
    if (A.format == SCALED) y[i] *= WIDEN(scales[i]);
  }
  return energy;
}

/* Computes xk = x[index] for one batch. DOFs move two at a time where they are neighbours in memory. The pairs are
   counted from the end, as elements list first the vertices' DOFs, which have no partners. */
INLINE void gather_cell(count n, const char *paired, const int32_t *index, const scalar *x, vec *xk)
{
  if (n % 2) xk[0] = gather(x, index);
  UNROLL_CELL for (count i = n % 2; i < n; i += 2) {
    if (n > 4 && paired[i]) {
      gather_pairs(x, index + i * LANES, xk + i);
    } else {
      UNROLL for (count j = i; j < i + 2; j++) xk[j] = gather(x, index + j * LANES);
    }
  }
}

/* Computes y[index] += yk for one batch, with the same pairs as gather_cell(). */
INLINE void scatter_cell(count n, const char *paired, const int32_t *index, const vec *yk, scalar *y)
{
  if (n % 2) scatter_add(y, index, yk);
  UNROLL_CELL for (count i = n % 2; i < n; i += 2) {
    if (n > 4 && paired[i]) {
      scatter_add_pairs(y, index + i * LANES, yk + i);
    } else {
      UNROLL for (count j = i; j < i + 2; j++) scatter_add(y, index + j * LANES, yk + j);
    }
  }
}

/* Applies batches [first, last) of cells with n DOFs, and returns their share of x^H A x. With each batch, `ahead`
   bytes of later batches are prefetched. xk and yk are buffers for n vectors. */
INLINE double apply_batches(int format, count n, count ahead, const Blocks *blocks, count first, count last,
                            const scalar *x, scalar *y, vec *restrict xk, vec *restrict yk)
{
  const Blocks B      = *blocks;
  vec          energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index = (const int32_t *)(B.index + b * B.index_stride);
    const Matrices A     = {format, B.data + b * B.data_stride, B.shared};

    UNROLL_CELL for (count k = 0; k < ahead; k += 64) __builtin_prefetch(A.data + 2048 + k);
    gather_cell(n, B.paired, index, x, xk);
    energy += multiply_cell(A, n, xk, yk);
    scatter_cell(n, B.paired, index, yk, y);
  }
  return lane_sum(energy);
}

/* A kernel for one format. The arguments and the result are those of apply_blocks(). */
typedef double Apply(const Blocks *B, count first, count last, const scalar *x, scalar *y);

/* The including file defines this. It is compiled once for each format, as the eight kernels below. */
INLINE double apply_format(int format, const Blocks *B, count first, count last, const scalar *x, scalar *y);

#define INSTANCE(format) \
  static double apply_##format(const Blocks *B, count first, count last, const scalar *x, scalar *y) \
  { \
    return apply_format(format, B, first, last, x, y); \
  }
INSTANCE(PACKED)
INSTANCE(SHARED1)
INSTANCE(SHARED3)
INSTANCE(SHARED6)
INSTANCE(SCALED)
INSTANCE(PACKED_SINGLE)
INSTANCE(FACTOR_SINGLE)
INSTANCE(FACTOR_DOUBLE)

static Apply *const by_format[] = {apply_PACKED, apply_SHARED1,       apply_SHARED3,       apply_SHARED6,
                                   apply_SCALED, apply_PACKED_SINGLE, apply_FACTOR_SINGLE, apply_FACTOR_DOUBLE};
