/* Loops over whole element matrices, as the front ends give them: cell by cell, and row by row. */
#include "lanes.h"

/* y += the sum of the cells, or of their transposes, times x. `index` is (number, n). */
void apply_dense(count number, count n, const int32_t *index, const scalar *matrices, count transposed, const scalar *x,
                 scalar *y)
{
  scalar given[n], sums[n];

  for (count k = 0; k < number; k++, index += n, matrices += n * n) {
    for (count i = 0; i < n; i++) given[i] = x[index[i]], sums[i] = 0;
    for (count i = 0; i < n; i++)
      if (transposed)
        for (count j = 0; j < n; j++) sums[j] += matrices[i * n + j] * given[i];
      else
        for (count j = 0; j < n; j++) sums[i] += matrices[i * n + j] * given[j];
    for (count i = 0; i < n; i++) y[index[i]] += sums[i];
  }
}

/* Replaces each m by n matrix A with T A, or with A T^T if `right`. The sparse matrices T are stacked in compact rows,
   and cell k has the one numbered kinds[k], or none if that is negative. `scratch` has room for one A. */
void orient(count number, count m, count n, count right, const int32_t *kinds, const int32_t *starts,
            const int32_t *columns, const scalar *values, scalar *restrict scratch, scalar *restrict matrices)
{
  const count size = right ? n : m, width = right ? m : n, down = right ? 1 : n, across = right ? n : 1;

  for (count k = 0; k < number; k++, matrices += m * n) {
    if (kinds[k] < 0) continue;
    const int32_t *start = starts + kinds[k] * size;
    memcpy(scratch, matrices, m * n * sizeof(scalar));
    for (count i = 0; i < size; i++) {
      if (start[i + 1] == start[i] + 1 && columns[start[i]] == i && values[start[i]] == 1) continue;
      for (count j = 0; j < width; j++) matrices[i * down + j * across] = 0;
      for (count p = start[i]; p < start[i + 1]; p++)
        for (count j = 0; j < width; j++)
          matrices[i * down + j * across] += values[p] * scratch[columns[p] * down + j * across];
    }
  }
}
