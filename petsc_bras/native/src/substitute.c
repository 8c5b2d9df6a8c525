/* Substitution with the factors of fronts.h. Each pass reads its factor once, as one stream.

   A front's part of the vector is copied to a dense t, and up to four columns meet that at a time. Loops run over whole
   vectors, and so past the end of a column: going forward that spoils only spare entries of t, and going backward those
   are zero. */
#include "fronts.h"

enum {
  AHEAD = 384,                /* the factor is prefetched this many entries beyond the present columns */
  LINE  = 64 / sizeof(scalar) /* the number of entries in a cache line */
};

/* Finds columns [j, j + m) of a front with n rows, whose values start at `values`. Afterwards columns[q][i] is the
   entry in row i of column j + q. */
INLINE void find_columns(int m, count n, count j, const scalar *values, const scalar **columns)
{
  columns[0]                                    = values + j * n - TRI(j);
  UNROLL for (int q = 1; q < m; q++) columns[q] = columns[q - 1] + n - j - q;
}

/* Substitutes forward with columns [j, j + m) of a front with n rows. */
INLINE void forward_columns(int m, count n, count j, const scalar *values, scalar *restrict t)
{
  const scalar *c[4];
  scalar        z[4]; /* the solution on these columns */

  find_columns(m, n, j, values, c);
  const scalar *ahead = c[m - 1] + n + AHEAD;

  /* Solve with the triangle on the diagonal. */
  UNROLL for (int q = 0; q < m; q++) {
    z[q] = t[j + q];
    UNROLL for (int p = 0; p < q; p++) z[q] -= c[p][j + q] * z[p];
    z[q] *= c[q][j + q];
    t[j + q] = z[q];
  }

  /* Update the rows below. */
  __builtin_prefetch(ahead - LINE);
  for (count i = j + m; i < n; i += LANES) {
    vec sum = *(vec *)(t + i);

    UNROLL for (int k = 0; k < m * LANES; k += LINE) __builtin_prefetch(ahead + k);
    UNROLL for (int q = 0; q < m; q++) sum -= *(const vec *)(c[q] + i) * z[q];
    *(vec *)(t + i) = sum;
    ahead += m * LANES;
  }
}

/* Substitutes backward with the adjoint of columns [j, j + m) of a front with n rows. */
INLINE void backward_columns(int m, count n, count j, const scalar *values, scalar *restrict t)
{
  const scalar *c[4];
  vec           sums[4] = {ZERO, ZERO, ZERO, ZERO};
  scalar        z[4]; /* the solution on these columns */

  find_columns(m, n, j, values, c);
  const scalar *ahead = c[0] + j - AHEAD;

  /* Sum over the rows below, from the last vector of them upwards. */
  __builtin_prefetch(ahead + LINE);
  const count padded_rows = (n - j - m + LANES - 1) / LANES * LANES;
  for (count i = j + padded_rows + m - LANES; i >= j + m; i -= LANES) {
    UNROLL for (int k = 0; k < m * LANES; k += LINE) __builtin_prefetch(ahead - k);
    UNROLL for (int q = 0; q < m; q++) sums[q] += CONJ(*(const vec *)(c[q] + i)) * *(vec *)(t + i);
    ahead -= m * LANES;
  }

  /* Solve with the triangle on the diagonal. */
  UNROLL for (int q = m - 1; q >= 0; q--) {
    scalar sum = 0;

    EACH_LANE sum += LANE(sums[q], l);
    z[q]       = t[j + q] - sum;
    UNROLL for (int p = m - 1; p > q; p--) z[q] -= CONJ(c[q][j + p]) * z[p];
    z[q] *= CONJ(c[q][j + q]);
    t[j + q] = z[q];
  }
}

/* Copies `size` entries of x to t, or zeros if x is NULL. It moves whole vectors, which may reach past the end. */
INLINE void copy_vectors(count size, const scalar *x, scalar *t)
{
  for (count i = 0; i < size; i += LANES) {
    *(vec *)(t + i) = x ? *(const vec *)(x + i) : ZERO;
    __asm__ volatile(""); /* or the compiler calls memcpy, which is slow for so few */
  }
}

/* Computes x = L^-1 x on the pivots, and updates the other rows, which then hold the right-hand side of their Schur
   complement. t is a buffer for the widest front. Both x and t end with 2 LANES spare entries. */
void substitute_forward(const Fronts *f, const scalar *factor, scalar *restrict x, scalar *restrict t)
{
  for (count s = 0; s < f->fronts; s++) {
    const count    k      = f->first[s + 1] - f->first[s];             /* pivots */
    const count    n      = k + f->row_start[s + 1] - f->row_start[s]; /* all rows */
    const scalar  *values = factor + f->value_start[s];
    const int32_t *rows   = f->rows + f->row_start[s] - k;
    scalar        *own    = x + f->first[s];

    copy_vectors(k, own, t);
    copy_vectors(n - k + LANES, NULL, t + k);

    for (count j = 0; j + 4 <= k; j += 4) forward_columns(4, n, j, values, t);
    if (k % 4 == 1) forward_columns(1, n, k - 1, values, t);
    if (k % 4 == 2) forward_columns(2, n, k - 2, values, t);
    if (k % 4 == 3) forward_columns(3, n, k - 3, values, t);

    for (count i = 0; i < k; i++) {
      own[i] = t[i];
      __asm__ volatile(""); /* as in copy_vectors() */
    }
    for (count i = k; i < n; i++) x[rows[i]] += t[i];
  }
}

/* Computes x = V^-H x on the pivots, given the solution on the other rows. x and t are as in substitute_forward(). */
void substitute_backward(const Fronts *f, const scalar *factor, scalar *restrict x, scalar *restrict t)
{
  for (count s = f->fronts - 1; s >= 0; s--) {
    const count    k      = f->first[s + 1] - f->first[s];             /* pivots */
    const count    n      = k + f->row_start[s + 1] - f->row_start[s]; /* all rows */
    const scalar  *values = factor + f->value_start[s];
    const int32_t *rows   = f->rows + f->row_start[s] - k;
    scalar        *own    = x + f->first[s];

    __builtin_prefetch(rows - 128);
    copy_vectors(k, own, t);
    for (count i = k; i < n; i++) t[i] = x[rows[i]];
    *(vec *)(t + n) = ZERO;

    if (k % 4 == 1) backward_columns(1, n, k - 1, values, t);
    if (k % 4 == 2) backward_columns(2, n, k - 2, values, t);
    if (k % 4 == 3) backward_columns(3, n, k - 3, values, t);
    for (count j = k - k % 4 - 4; j >= 0; j -= 4) backward_columns(4, n, j, values, t);

    for (count i = 0; i < k; i++) {
      own[i] = t[i];
      __asm__ volatile(""); /* as in copy_vectors() */
    }
  }
}
