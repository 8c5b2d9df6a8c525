/* Set-up on batches of element matrices. Nothing here branches on a value: a bad matrix shows as a
   large or NaN measure for its cell, and Python decides what follows. */
#include "lanes.h"

/* Copies the lower triangles of matrices[cell][order][:, order] to `packed`, and their diagonals to `diagonal`.
   A DOF whose `dropped` flag is set gets the row and column of the identity. `skew` receives the squared Frobenius
   norm of the lower triangle of A - A^H, after A is scaled to a unit diagonal. */
void pack(count batches, count n, const scalar *matrices, const int32_t *order, const uint8_t *dropped, vec *packed,
          vec *diagonal, vec *skew)
{
  int32_t cell[LANES]; /* the offset of each lane's matrix in its batch */
  vec     scale[n];

  EACH_LANE cell[l] = l * n * n;
  for (count b = 0; b < batches; b++) {
    vec sum = ZERO;

    for (count i = 0; i < n; i++) {
      vec *row = packed + TRI(i);

      /* The diagonal entry. */
      vec d    = gather(matrices + order[i] * (n + 1), cell);
      vec keep = SPLAT(1);
      if (dropped) {
        EACH_LANE {
          if (dropped[(b * n + i) * LANES + l]) {
            LANE(d, l)    = 1;
            LANE(keep, l) = 0;
          }
        }
      }
      diagonal[i] = d;
      row[i]      = d;
      scale[i]    = keep * inverse_sqrt(d);
      sum += ABS2((d - CONJ(d)) * scale[i] * scale[i]);

      /* The entries to its left. */
      for (count j = 0; j < i; j++) {
        row[j] = gather(matrices + order[i] * n + order[j], cell);
        sum += ABS2((row[j] - CONJ(gather(matrices + order[j] * n + order[i], cell))) * scale[i] * scale[j]);
      }
      if (dropped) {
        for (count j = 0; j < i; j++) {
          EACH_LANE {
            if (dropped[(b * n + i) * LANES + l] | dropped[(b * n + j) * LANES + l]) LANE(row[j], l) = 0;
          }
        }
      }
    }
    skew[b] = sum;

    matrices += LANES * n * n;
    packed += TRI(n);
    diagonal += n;
  }
}

/* Takes Cholesky steps on the first m columns of a triangle, in place. They leave the factor in those columns, with its
   diagonal inverted, and the Schur complement in the others. */
static void cholesky(count n, count m, vec *a)
{
  for (count j = 0; j < n; j++) {
    const count depth = j < m ? j : m;
    const vec  *pivot = a + TRI(j);
    count       i     = j;

    /* Update column j with the factor's columns to its left: four rows at a time, and then the rest. */
    for (; i + 4 <= n; i += 4) {
      vec t[4] = {ZERO, ZERO, ZERO, ZERO};

      for (count k = 0; k < depth; k++) {
        UNROLL for (int r = 0; r < 4; r++) t[r] += a[TRI(i + r) + k] * CONJ(pivot[k]);
      }
      UNROLL for (int r = 0; r < 4; r++) a[TRI(i + r) + j] -= t[r];
    }
    for (; i < n; i++) {
      vec t = ZERO;

      for (count k = 0; k < depth; k++) t += a[TRI(i) + k] * CONJ(pivot[k]);
      a[TRI(i) + j] -= t;
    }
    if (j >= m) continue;

    const vec scale = inverse_sqrt(pivot[j]);
    a[TRI(j) + j]   = scale;
    for (i = j + 1; i < n; i++) a[TRI(i) + j] *= scale;
  }
}

/* Eliminates the first m of n DOFs, and overwrites `packed`. `columns` receives the first m columns of the Cholesky
   factor, by rows; `schur` the Schur complement; and `growth` the sum of A_ii / pivot_i. */
void eliminate(count batches, count n, count m, vec *packed, vec *columns, vec *schur, vec *growth)
{
  vec diagonal[m];

  for (count b = 0; b < batches; b++) {
    for (count i = 0; i < m; i++) diagonal[i] = packed[TRI(i) + i];
    cholesky(n, m, packed);

    growth[b] = ZERO;
    for (count i = 0; i < m; i++) growth[b] += diagonal[i] * ABS2(packed[TRI(i) + i]);

    for (count i = 0; i < n; i++) {
      for (count j = 0; j <= i; j++) {
        if (j < m) *columns++ = packed[TRI(i) + j];
        else *schur++ = packed[TRI(i) + j];
      }
    }
    packed += TRI(n);
  }
}

/* Inverts in place a lower triangle whose diagonal is already inverted. `row` is a buffer for n vectors. */
INLINE void invert_triangle(count n, vec *factor, vec *row)
{
  for (count i = 1; i < n; i++) {
    vec  *c = factor + TRI(i);
    count j = 0;

    /* Multiply row i by the inverse of the rows above: four columns at a time, and then the rest. */
    for (; j + 4 <= i; j += 4) {
      vec t[4] = {ZERO, ZERO, ZERO, ZERO};

      UNROLL for (int k = 0; k < 3; k++) {
        UNROLL for (int r = 0; r <= k; r++) t[r] += c[j + k] * factor[TRI(j + k) + j + r];
      }
      for (count k = j + 3; k < i; k++) {
        UNROLL for (int r = 0; r < 4; r++) t[r] += c[k] * factor[TRI(k) + j + r];
      }
      UNROLL for (int r = 0; r < 4; r++) row[j + r] = t[r];
    }
    for (; j < i; j++) {
      row[j] = ZERO;
      for (count k = j; k < i; k++) row[j] += c[k] * factor[TRI(k) + j];
    }

    for (j = 0; j < i; j++) c[j] = -row[j] * c[i];
  }
}

/* Computes factor = L diag(weight), where L is lower triangular and L^H L = A^-1. `growth` receives the sum of
   diagonal_i (A^-1)_ii. */
void invert(count batches, count n, const vec *packed, const vec *diagonal, const vec *weight, vec *factor, vec *growth)
{
  vec row[n + 1];

  for (count b = 0; b < batches; b++) {
    vec sum = ZERO;

    memcpy(factor, packed, TRI(n) * sizeof(vec));
    cholesky(n, n, factor);
    invert_triangle(n, factor, row);

    for (count i = 0; i < n; i++) {
      vec t = ZERO;

      for (count j = 0; j <= i; j++) {
        t += diagonal[j] * ABS2(factor[TRI(i) + j]);
        factor[TRI(i) + j] *= weight[j];
      }
      sum += t;
    }
    growth[b] = sum;

    packed += TRI(n);
    factor += TRI(n);
    diagonal += n;
    weight += n;
  }
}

/* Computes the lower triangle of L^H L, for each triangular factor L. */
void gram(count batches, count n, const vec *factor, vec *product)
{
  for (count b = 0; b < batches; b++) {
    for (count i = 0; i < n; i++) {
      count j = 0;

      /* Four columns at a time, and then the rest. */
      for (; j + 3 <= i; j += 4) {
        vec t[4] = {ZERO, ZERO, ZERO, ZERO};

        for (count k = i; k < n; k++) {
          UNROLL for (int r = 0; r < 4; r++) t[r] += CONJ(factor[TRI(k) + i]) * factor[TRI(k) + j + r];
        }
        UNROLL for (int r = 0; r < 4; r++) *product++ = t[r];
      }
      for (; j <= i; j++) {
        vec t = ZERO;

        for (count k = i; k < n; k++) t += CONJ(factor[TRI(k) + i]) * factor[TRI(k) + j];
        *product++ = t;
      }
    }
    factor += TRI(n);
  }
}

/* Writes each A as a combination of `rank` shared matrices, each of which is 1 at its own pivot and 0 at the others'.
   `misfit` receives the squared Frobenius norm of the difference's lower triangle, scaled as in pack(). */
void fit(count batches, count n, count rank, const vec *packed, const scalar *shared, const int32_t *pivots,
         vec *coefficients, vec *misfit)
{
  vec scale[n + 1];

  for (count b = 0; b < batches; b++) {
    vec sum = ZERO;

    for (count r = 0; r < rank; r++) coefficients[r] = packed[pivots[r]];

    count e = 0; /* the position of (i, j) in the triangle */
    for (count i = 0; i < n; i++) {
      scale[i] = inverse_sqrt(packed[TRI(i) + i]);
      for (count j = 0; j <= i; j++) {
        vec difference = packed[e];

        for (count r = 0; r < rank; r++) difference -= coefficients[r] * shared[e * rank + r];
        sum += ABS2(difference * scale[i] * scale[j]);
        e++;
      }
    }
    misfit[b] = sum;

    packed += TRI(n);
    coefficients += rank;
  }
}

/* Computes y[index] += values, or adds ones if `values` is NULL. Negative indices are skipped. */
void accumulate(count size, const int32_t *index, const scalar *values, scalar *y)
{
  for (count k = 0; k < size; k++) {
    if (index[k] >= 0) y[index[k]] += values ? values[k] : 1;
  }
}
