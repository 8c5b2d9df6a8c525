/* Set-up on batches of element matrices. Nothing here branches on a value: a bad matrix shows as a
   large or NaN measure for its cell, and Python decides what follows. */
#include "lanes.h"

/* packed = the lower triangles of matrices[cell][order][:, order]. A DOF whose `dropped` flag is set gets
   the row and column of the identity. skew = squared Frobenius norm of the scaled A - A^H. */
void pack(count batches, count n, const scalar *matrices, const int32_t *order, const uint8_t *dropped, vec *packed, vec *diagonal, vec *skew)
{
  int32_t cell[LANES];
  vec     scale[n];

  EACH_LANE cell[l] = l * n * n;
  for (count b = 0; b < batches; b++, matrices += LANES * n * n, packed += TRI(n), diagonal += n) {
    vec sum = ZERO;
    for (count i = 0; i < n; i++) {
      vec *row = packed + TRI(i), d = gather(matrices + order[i] * (n + 1), cell), keep = SPLAT(1);
      if (dropped) EACH_LANE if (dropped[(b * n + i) * LANES + l]) LANE(d, l) = 1, LANE(keep, l) = 0;
      row[i] = diagonal[i] = d;
      scale[i] = keep * inverse_sqrt(d);
      sum += ABS2((d - CONJ(d)) * scale[i] * scale[i]);
      for (count j = 0; j < i; j++) {
        row[j] = gather(matrices + order[i] * n + order[j], cell);
        sum += ABS2((row[j] - CONJ(gather(matrices + order[j] * n + order[i], cell))) * scale[i] * scale[j]);
      }
      if (dropped) for (count j = 0; j < i; j++) EACH_LANE if (dropped[(b * n + i) * LANES + l] | dropped[(b * n + j) * LANES + l]) LANE(row[j], l) = 0;
    }
    skew[b] = sum;
  }
}

/* Cholesky steps on the first m columns, in place. They leave the factor in those columns, with its
   diagonal inverted, and the Schur complement in the others. */
static void cholesky(count n, count m, vec *a)
{
  for (count j = 0; j < n; j++) {
    const count depth = j < m ? j : m;
    const vec  *pivot = a + TRI(j);
    count       i     = j;
    for (; i + 4 <= n; i += 4) {
      vec t[4] = {ZERO, ZERO, ZERO, ZERO};
      for (count k = 0; k < depth; k++) UNROLL for (int r = 0; r < 4; r++) t[r] += a[TRI(i + r) + k] * CONJ(pivot[k]);
      UNROLL for (int r = 0; r < 4; r++) a[TRI(i + r) + j] -= t[r];
    }
    for (; i < n; i++) {
      vec t = ZERO;
      for (count k = 0; k < depth; k++) t += a[TRI(i) + k] * CONJ(pivot[k]);
      a[TRI(i) + j] -= t;
    }
    if (j >= m) continue;
    const vec scale = a[TRI(j) + j] = inverse_sqrt(pivot[j]);
    for (i = j + 1; i < n; i++) a[TRI(i) + j] *= scale;
  }
}

/* Eliminates the first m DOFs; `packed` is overwritten. columns = the first m columns of the Cholesky factor, by rows.
   growth = sum of A_ii / pivot_i. */
void eliminate(count batches, count n, count m, vec *packed, vec *columns, vec *schur, vec *growth)
{
  vec diagonal[m];

  for (count b = 0; b < batches; b++, packed += TRI(n)) {
    for (count i = 0; i < m; i++) diagonal[i] = packed[TRI(i) + i];
    cholesky(n, m, packed);
    growth[b] = ZERO;
    for (count i = 0; i < m; i++) growth[b] += diagonal[i] * ABS2(packed[TRI(i) + i]);
    for (count i = 0; i < n; i++)
      for (count j = 0; j <= i; j++) *(j < m ? columns++ : schur++) = packed[TRI(i) + j];
  }
}

/* factor = L diag(weight), where L is lower triangular and L^H L = A^-1. growth = sum of diagonal_i (A^-1)_ii. */
void invert(count batches, count n, const vec *packed, const vec *diagonal, const vec *weight, vec *factor, vec *growth)
{
  vec row[n + 1];

  for (count b = 0; b < batches; b++, packed += TRI(n), factor += TRI(n), diagonal += n, weight += n) {
    vec sum = ZERO;
    memcpy(factor, packed, TRI(n) * sizeof(vec));
    cholesky(n, n, factor);
    for (count i = 1; i < n; i++) {
      vec  *c = factor + TRI(i);
      count j = 0;
      for (; j + 4 <= i; j += 4) {
        vec t[4] = {ZERO, ZERO, ZERO, ZERO};
        UNROLL for (int k = 0; k < 3; k++) UNROLL for (int r = 0; r <= k; r++) t[r] += c[j + k] * factor[TRI(j + k) + j + r];
        for (count k = j + 3; k < i; k++) UNROLL for (int r = 0; r < 4; r++) t[r] += c[k] * factor[TRI(k) + j + r];
        UNROLL for (int r = 0; r < 4; r++) row[j + r] = t[r];
      }
      for (; j < i; j++) {
        row[j] = ZERO;
        for (count k = j; k < i; k++) row[j] += c[k] * factor[TRI(k) + j];
      }
      for (j = 0; j < i; j++) c[j] = -row[j] * c[i];
    }
    for (count i = 0; i < n; i++) {
      vec t = ZERO;
      for (count j = 0; j <= i; j++) {
        t += diagonal[j] * ABS2(factor[TRI(i) + j]);
        factor[TRI(i) + j] *= weight[j];
      }
      sum += t;
    }
    growth[b] = sum;
  }
}

/* product = the lower triangle of L^H L. */
void gram(count batches, count n, const vec *factor, vec *product)
{
  for (count b = 0; b < batches; b++, factor += TRI(n))
    for (count i = 0; i < n; i++) {
      count j = 0;
      for (; j + 3 <= i; j += 4) {
        vec t[4] = {ZERO, ZERO, ZERO, ZERO};
        for (count k = i; k < n; k++) UNROLL for (int r = 0; r < 4; r++) t[r] += CONJ(factor[TRI(k) + i]) * factor[TRI(k) + j + r];
        UNROLL for (int r = 0; r < 4; r++) *product++ = t[r];
      }
      for (; j <= i; j++) {
        vec t = ZERO;
        for (count k = i; k < n; k++) t += CONJ(factor[TRI(k) + i]) * factor[TRI(k) + j];
        *product++ = t;
      }
    }
}

/* Writes A as a combination of `rank` shared matrices, each of which is 1 at its own pivot and 0 at the others'.
   misfit = squared Frobenius norm of the scaled remainder. */
void fit(count batches, count n, count rank, const vec *packed, const scalar *shared, const int32_t *pivots, vec *coefficients, vec *misfit)
{
  vec scale[n + 1];

  for (count b = 0; b < batches; b++, packed += TRI(n), coefficients += rank) {
    vec sum = ZERO;
    for (count r = 0; r < rank; r++) coefficients[r] = packed[pivots[r]];
    for (count i = 0, e = 0; i < n; i++) {
      scale[i] = inverse_sqrt(packed[TRI(i) + i]);
      for (count j = 0; j <= i; j++, e++) {
        vec t = packed[e];
        for (count r = 0; r < rank; r++) t -= coefficients[r] * shared[e * rank + r];
        sum += ABS2(t * scale[i] * scale[j]);
      }
    }
    misfit[b] = sum;
  }
}

/* y[index] += values, or 1 without them; negative indices are skipped. */
void accumulate(count size, const int32_t *index, const scalar *values, scalar *y)
{
  for (count k = 0; k < size; k++)
    if (index[k] >= 0) y[index[k]] += values ? values[k] : 1;
}
