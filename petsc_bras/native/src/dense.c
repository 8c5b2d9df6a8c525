/* Loops over whole element matrices, as the front ends give them: cell by cell, and row by row. */
#include "lanes.h"

/* Computes y += A x, where A is the sum of the cells' matrices or of their transposes. `index` is (number, n). */
void apply_dense(count number, count n, const int32_t *index, const scalar *matrices, count transposed, const scalar *x,
                 scalar *y)
{
  scalar xk[n];
  scalar yk[n];

  for (count k = 0; k < number; k++) {
    for (count i = 0; i < n; i++) {
      xk[i] = x[index[i]];
      yk[i] = 0;
    }
    for (count i = 0; i < n; i++) {
      if (transposed) {
        for (count j = 0; j < n; j++) yk[j] += matrices[i * n + j] * xk[i];
      } else {
        for (count j = 0; j < n; j++) yk[i] += matrices[i * n + j] * xk[j];
      }
    }
    for (count i = 0; i < n; i++) y[index[i]] += yk[i];

    index += n;
    matrices += n * n;
  }
}

/* Adds the cells' products with x to `products`, and the sizes of their terms to `sizes`. Both are (fields, length),
   and a column of a cell counts towards the field that `labels` gives for its index. */
void probe_cells(count number, count n, const int32_t *index, const scalar *matrices, count fields, count length,
                 const uint8_t *labels, const scalar *x, scalar *products, scalar *sizes)
{
  scalar xk[n];
  count  ends[n + 1]; /* the ends of the runs of DOFs in one field */
  double block_sizes[fields][fields];

  for (count k = 0; k < number; k++) {
    count runs = 0;

    for (count j = 0; j < n; j++) {
      xk[j] = x[index[j]];
      if (j == n - 1 || labels[index[j + 1]] != labels[index[j]]) ends[runs++] = j + 1;
    }

    memset(block_sizes, 0, sizeof(block_sizes));
    for (count i = 0; i < n; i++) {
      for (count run = 0, j = 0; run < runs; run++) {
        const count field = labels[index[j]];
        scalar      sum   = 0;
        double      size  = 0;

        for (; j < ends[run]; j++) {
          const scalar term = matrices[i * n + j] * xk[j];

          sum += term;
          size += magnitude(term);
        }
        products[field * length + index[i]] += sum;
        sizes[field * length + index[i]] += size;
        if (xk[i] != 0) block_sizes[labels[index[i]]][field] += size / n;
      }
    }

    /* An entry that should be zero is as uncertain as the others between the same two fields. */
    for (count field = 0; field < fields; field++) {
      for (count i = 0; i < n; i++) sizes[field * length + index[i]] += block_sizes[labels[index[i]]][field];
    }

    index += n;
    matrices += n * n;
  }
}

/* Replaces each m by n matrix A with T A, or with A T^T if `right`. The sparse matrices T are stacked in CSR form, and
   cell k has the one numbered kinds[k], or none if that is negative. `scratch` is a buffer for one A. */
void orient(count number, count m, count n, count right, const int32_t *kinds, const int32_t *starts,
            const int32_t *columns, const scalar *values, scalar *restrict scratch, scalar *restrict matrices)
{
  /* The shape and the strides of A, or of A^T if `right`, so that T always acts on the rows. */
  const count size   = right ? n : m;
  const count width  = right ? m : n;
  const count down   = right ? 1 : n;
  const count across = right ? n : 1;

  for (count k = 0; k < number; k++) {
    if (kinds[k] < 0) continue;
    const int32_t *start  = starts + kinds[k] * size;
    scalar        *matrix = matrices + k * m * n;

    memcpy(scratch, matrix, m * n * sizeof(scalar));
    for (count i = 0; i < size; i++) {
      /* A row of the identity changes nothing. */
      if (start[i + 1] == start[i] + 1 && columns[start[i]] == i && values[start[i]] == 1) continue;

      for (count j = 0; j < width; j++) matrix[i * down + j * across] = 0;
      for (count p = start[i]; p < start[i + 1]; p++) {
        for (count j = 0; j < width; j++) {
          matrix[i * down + j * across] += values[p] * scratch[columns[p] * down + j * across];
        }
      }
    }
  }
}
