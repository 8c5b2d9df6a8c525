/* Folds the matrices of interior facets into those of their cells. */
#include "lanes.h"

/* For one cell of a facet, whose DOFs are `own`: where each DOF of the other cell is in it, or -1; and whether each of
   its own is in the other. */
static void match(count n, const int32_t *own, const int32_t *other, int32_t *place, uint8_t *shared)
{
  for (count i = 0; i < n; i++) place[i] = -1, shared[i] = 0;
  for (count i = 0; i < n; i++)
    for (count j = 0; j < n; j++)
      if (own[i] == other[j]) place[j] = i, shared[i] = 1;
}

/* `facets` is (facets, 2, m, 2, n), and `rows` (facets, 2, m) and `columns` (facets, 2, n) are their DOFs. Side
   sides[k] % 2 of facet sides[k] / 2 adds to the matrix targets[k] of `cells`. It takes its own block, and those
   entries of the two mixed blocks whose row and column it both holds: halved, if the other cell holds them too. */
void fold_facets(count number, const count *sides, const count *targets, count m, count n, const scalar *facets,
                 const int32_t *rows, const int32_t *columns, scalar *cells)
{
  int32_t row_place[m], column_place[n];
  uint8_t row_shared[m], column_shared[n];

  for (count k = 0; k < number; k++) {
    const count own = sides[k], other = own ^ 1;
    scalar     *cell = cells + targets[k] * m * n;

    match(m, rows + own * m, rows + other * m, row_place, row_shared);
    match(n, columns + own * n, columns + other * n, column_place, column_shared);
    for (count i = 0; i < m; i++) {
      const scalar *here = facets + (own * m + i) * 2 * n, *there = facets + (other * m + i) * 2 * n + own % 2 * n;
      for (count j = 0; j < n; j++) {
        cell[i * n + j] += here[own % 2 * n + j];
        if (column_place[j] >= 0) cell[i * n + column_place[j]] += here[other % 2 * n + j] / (1 + row_shared[i]);
        if (row_place[i] >= 0) cell[row_place[i] * n + j] += there[j] / (1 + column_shared[j]);
      }
    }
  }
}
