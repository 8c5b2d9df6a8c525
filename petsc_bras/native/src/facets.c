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

/* Whether a side's own block, whose rows are 2 n apart, is nothing but rounding outside the DOFs that it shares. */
static int is_on_facet(count m, count n, const scalar *block, const uint8_t *row_shared, const uint8_t *column_shared)
{
  PetscReal largest[2] = {0, 0};

  for (count i = 0; i < m; i++)
    for (count j = 0; j < n; j++) {
      const PetscReal square = ABS2(block[2 * n * i + j]);
      PetscReal      *most   = largest + (row_shared[i] && column_shared[j]);
      if (square > *most) *most = square;
    }
  return largest[0] < 1e-16 * largest[1];
}

/* `facets` is (facets, 2, m, 2, n), and `rows` (facets, 2, m) and `columns` (facets, 2, n) are their DOFs. Side
   sides[k] % 2 of facet sides[k] / 2 adds to the matrix targets[k] of `cells`. It takes its own block, and those
   entries of the two mixed blocks whose row and column it both holds: halved, if the other cell holds them too.
   An own block that lies on the facet is halved as well, so that it does not matter which side a rank calls +. */
void fold_facets(count number, const count *sides, const count *targets, count m, count n, const scalar *facets,
                 const int32_t *rows, const int32_t *columns, scalar *cells)
{
  int32_t row_place[m], column_place[n];
  uint8_t row_shared[m], column_shared[n], row_held[m], column_held[n];

  for (count k = 0; k < number; k++) {
    const count   own = sides[k], other = own ^ 1;
    const scalar *here = facets + own * m * 2 * n, *there = facets + other * m * 2 * n;
    const count   left = own % 2 * n, right = other % 2 * n;
    scalar       *cell = cells + targets[k] * m * n;

    match(m, rows + own * m, rows + other * m, row_place, row_shared);
    match(n, columns + own * n, columns + other * n, column_place, column_shared);
    for (count i = 0; i < m; i++) row_held[i] = row_place[i] >= 0;
    for (count j = 0; j < n; j++) column_held[j] = column_place[j] >= 0;
    const int gives = is_on_facet(m, n, here + left, row_shared, column_shared);
    const int takes = is_on_facet(m, n, there + right, row_held, column_held);
    for (count i = 0; i < m; i++, here += 2 * n, there += 2 * n)
      for (count j = 0; j < n; j++) {
        cell[i * n + j] += here[left + j] / (1 + (gives && row_shared[i] && column_shared[j]));
        if (column_held[j]) cell[i * n + column_place[j]] += here[right + j] / (1 + row_shared[i]);
        if (row_held[i]) cell[row_place[i] * n + j] += there[left + j] / (1 + column_shared[j]);
        if (takes && row_held[i] && column_held[j]) cell[row_place[i] * n + column_place[j]] += there[right + j] / 2;
      }
  }
}
