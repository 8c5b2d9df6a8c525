/* Folds the matrices of interior facets into those of their cells. */
#include "lanes.h"

/* Matches the DOFs `own` of one cell of a facet with those of the `other` cell. place[j] becomes the position of
   other[j] in `own`, or -1; and shared[i] whether own[i] is in `other`. Returns whether any is. */
static int match(count n, const int32_t *own, const int32_t *other, int32_t *place, uint8_t *shared)
{
  int any = 0;

  for (count i = 0; i < n; i++) {
    place[i]  = -1;
    shared[i] = 0;
  }
  for (count i = 0; i < n; i++) {
    int found = 0;

    for (count j = 0; j < n; j++) found |= own[i] == other[j]; /* which the compiler vectorises */
    for (count j = 0; found && j < n; j++) {
      if (own[i] == other[j]) place[j] = i;
    }
    shared[i] = found;
    any |= found;
  }
  return any;
}

/* Returns whether a side's own block is nothing but rounding error outside the DOFs that it shares. The block is
   m by n, and its rows are 2 n apart. */
static int is_on_facet(count m, count n, const scalar *block, const uint8_t *row_shared, const uint8_t *column_shared)
{
  PetscReal largest[2] = {0, 0}; /* the largest square outside the shared DOFs, and that on them */

  for (count i = 0; i < m; i++) {
    for (count j = 0; j < n; j++) {
      const PetscReal square    = ABS2(block[2 * n * i + j]);
      const int       is_shared = row_shared[i] && column_shared[j];
      PetscReal      *most      = largest + is_shared;

      if (square > *most) *most = square;
    }
  }
  return largest[0] < 1e-16 * largest[1];
}

/* Adds `number` sides of interior facets to their cells' matrices.

   `facets` is (facets, 2, m, 2, n), and `rows` (facets, 2, m) and `columns` (facets, 2, n) are their DOFs. Side
   sides[k] % 2 of facet sides[k] / 2 adds to the matrix targets[k] of `cells`. It takes its own block, and those
   entries of the two mixed blocks whose row and column it both holds: halved, if the other cell holds them too.
   An own block that lies on the facet is halved as well, so that it does not matter which side a rank calls +. */
void fold_facets(count number, const count *sides, const count *targets, count m, count n, const scalar *facets,
                 const int32_t *rows, const int32_t *columns, scalar *cells)
{
  const PetscReal shares[2] = {1, 0.5};

  int32_t row_place[m];     /* where each row of the other cell is in this one, or -1 */
  int32_t column_place[n];  /* the same for its columns */
  uint8_t row_shared[m];    /* whether each row of this cell is in the other */
  uint8_t column_shared[n]; /* the same for its columns */
  uint8_t row_held[m];      /* whether each row of the other cell is in this one */
  uint8_t column_held[n];   /* the same for its columns */

  for (count k = 0; k < number; k++) {
    const count   own         = sides[k];
    const count   other       = own ^ 1;
    const scalar *own_row     = facets + own * m * 2 * n;
    const scalar *other_row   = facets + other * m * 2 * n;
    const count   own_start   = own % 2 * n; /* the first of this side's columns */
    const count   other_start = other % 2 * n;
    scalar       *cell        = cells + targets[k] * m * n;

    const int shares_rows    = match(m, rows + own * m, rows + other * m, row_place, row_shared);
    const int shares_columns = match(n, columns + own * n, columns + other * n, column_place, column_shared);
    if (!shares_rows && !shares_columns) { /* as between discontinuous fields */
      for (count i = 0; i < m; i++) {
        for (count j = 0; j < n; j++) cell[i * n + j] += own_row[2 * n * i + own_start + j];
      }
      continue;
    }

    for (count i = 0; i < m; i++) row_held[i] = row_place[i] >= 0;
    for (count j = 0; j < n; j++) column_held[j] = column_place[j] >= 0;
    const int may_be_on_facet = shares_rows && shares_columns;
    const int own_on_facet    = may_be_on_facet && is_on_facet(m, n, own_row + own_start, row_shared, column_shared);
    const int other_on_facet  = may_be_on_facet && is_on_facet(m, n, other_row + other_start, row_held, column_held);

    for (count i = 0; i < m; i++) {
      for (count j = 0; j < n; j++) {
        /* An entry is halved if both cells take it. */
        const int is_halved = own_on_facet && row_shared[i] && column_shared[j];

        cell[i * n + j] += own_row[own_start + j] * shares[is_halved];
        if (column_held[j]) cell[i * n + column_place[j]] += own_row[other_start + j] * shares[row_shared[i]];
        if (row_held[i]) cell[row_place[i] * n + j] += other_row[own_start + j] * shares[column_shared[j]];
        if (other_on_facet && row_held[i] && column_held[j]) {
          cell[row_place[i] * n + column_place[j]] += other_row[other_start + j] / 2;
        }
      }
      own_row += 2 * n;
      other_row += 2 * n;
    }
  }
}
