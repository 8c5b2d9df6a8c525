/* Joins neighbouring cells in pairs. `dofs` is (cells, n), cell by cell, and `matrices` (cells, n, n). */
#include "lanes.h"

/* Each cell in turn takes the first free cell with which it has the most DOFs in common, if that is at least `least`.
   `first` and `positions` are the transpose of `dofs`, from rows_transpose(). On entry partner is -1 and common 0;
   common[c] becomes that number for the first cell of a pair. */
void pair_cells(count cells, count n, count least, const int32_t *dofs, const int32_t *first, const int32_t *positions,
                int32_t *partner, int32_t *common)
{
  for (count c = 0; c < cells; c++) {
    int32_t best = -1, most = 0;
    if (partner[c] >= 0) continue;
    for (int clearing = 0; clearing < 2; clearing++)
      for (const int32_t *dof = dofs + c * n; dof < dofs + (c + 1) * n; dof++)
        for (count p = first[*dof]; p < first[*dof + 1]; p++) {
          const int32_t other = (uint32_t)positions[p] / (uint32_t)n;
          if (other <= c || partner[other] >= 0) continue;
          if (clearing) common[other] = 0;
          else if (++common[other] > most || (common[other] == most && other < best)) most = common[best = other];
        }
    if (most >= least) partner[c] = best, partner[best] = c, common[c] = most;
  }
}

/* The `size` DOFs of each pair of `members` (pairs, 2), and the place there of each DOF of its two cells. They are
   sorted by the `kind` of their position in a cell: 0 inside it, 1 on a facet, 2 elsewhere. So that every pair has
   those that it can eliminate at the same places, the order is: inside, on the common facet, elsewhere, on other
   facets. Returns whether each pair had `size` DOFs. */
count pair_dofs(count pairs, count n, count size, const int32_t *dofs, const int32_t *members, const uint8_t *kind,
                int32_t *joined, uint8_t *place)
{
  uint8_t rank[2 * n];
  int32_t twin[n];

  for (count k = 0; k < pairs; k++, joined += size, place += 2 * n) {
    const int32_t *cell[2] = {dofs + members[2 * k] * n, dofs + members[2 * k + 1] * n};
    count          next[5] = {0};
    for (count i = 0; i < 2 * n; i++) rank[i] = kind[i % n] == 1 ? 3 : kind[i % n];
    for (count j = 0; j < n; j++) {
      twin[j] = -1;
      for (count i = 0; i < n; i++) twin[j] = cell[0][i] == cell[1][j] ? i : twin[j];
      if (twin[j] >= 0 && rank[twin[j]] == 3) rank[twin[j]] = 1;
    }
    for (count i = 0; i < 2 * n; i++) next[rank[i] + 1] += i < n || twin[i - n] < 0;
    for (int r = 0; r < 4; r++) next[r + 1] += next[r];
    if (next[4] != size) return 0;
    for (count i = 0; i < n; i++) joined[place[i] = next[rank[i]]++] = cell[0][i];
    for (count j = 0; j < n; j++)
      joined[place[n + j] = twin[j] < 0 ? next[rank[n + j]]++ : place[twin[j]]] = cell[1][j];
  }
  return 1;
}

/* sums (pairs, size, size) += the matrices of each pair's `side`, 0 or 1, at their places. */
void pair_matrices(count pairs, count n, count size, count side, const uint8_t *place, const scalar *matrices,
                   scalar *restrict sums)
{
  for (place += side * n; pairs--; place += 2 * n, sums += size * size)
    for (count i = 0; i < n; i++, matrices += n)
      for (count j = 0; j < n; j++) sums[place[i] * size + place[j]] += matrices[j];
}
