/* Joins neighbouring cells in pairs. `dofs` is (cells, n), cell by cell, and `matrices` (cells, n, n). */
#include "lanes.h"

/* The kinds of position in a cell. */
enum { IN_CELL, ON_FACET, ELSEWHERE };

/* The groups of a pair's DOFs, in their order. The first and the third have the numbers of their kinds. */
enum { GROUP_IN_CELL, GROUP_COMMON_FACET, GROUP_ELSEWHERE, GROUP_OTHER_FACET, GROUPS };

/* Matches cells greedily. Each in turn takes the first free cell with which it has the most DOFs in common, if that is
   at least `least`. `first` and `positions` are the transpose of `dofs`, from rows_transpose(). On entry `partner`
   holds -1 and `common` 0. For the first cell c of a pair, common[c] becomes the number of DOFs in common. */
void pair_cells(count cells, count n, count least, const int32_t *dofs, const int32_t *first, const int32_t *positions,
                int32_t *partner, int32_t *common)
{
  for (count c = 0; c < cells; c++) {
    int32_t best = -1;
    int32_t most = 0;

    if (partner[c] >= 0) continue;

    /* The first pass counts in `common` the DOFs shared with each free neighbour. The second clears those counts. */
    for (int clearing = 0; clearing < 2; clearing++) {
      for (const int32_t *dof = dofs + c * n; dof < dofs + (c + 1) * n; dof++) {
        for (count p = first[*dof]; p < first[*dof + 1]; p++) {
          const int32_t other = (uint32_t)positions[p] / (uint32_t)n;

          if (other <= c || partner[other] >= 0) continue;
          if (clearing) {
            common[other] = 0;
            continue;
          }
          common[other]++;
          if (common[other] > most || (common[other] == most && other < best)) {
            best = other;
            most = common[other];
          }
        }
      }
    }

    if (most >= least) {
      partner[c]    = best;
      partner[best] = c;
      common[c]     = most;
    }
  }
}

/* Lists in `joined` the `size` DOFs of each pair of `members` (pairs, 2), and in `place` the position there of each DOF
   of its two cells. `kind` (n) gives the kind of each position in a cell. The DOFs are sorted by their group, so that
   every pair has those that it can eliminate at the same places. Returns whether each pair had `size` DOFs. */
count pair_dofs(count pairs, count n, count size, const int32_t *dofs, const int32_t *members, const uint8_t *kind,
                int32_t *joined, uint8_t *place)
{
  uint8_t group[2 * n]; /* of each DOF of the two cells */
  int32_t twin[n];      /* where each DOF of the second cell is in the first, or -1 */

  for (count k = 0; k < pairs; k++) {
    const int32_t *cell[2]          = {dofs + members[2 * k] * n, dofs + members[2 * k + 1] * n};
    count          next[GROUPS + 1] = {0}; /* the next free place of each group */

    /* Find the groups. */
    for (count i = 0; i < 2 * n; i++) group[i] = kind[i % n] == ON_FACET ? GROUP_OTHER_FACET : kind[i % n];
    for (count j = 0; j < n; j++) {
      twin[j] = -1;
      for (count i = 0; i < n; i++) twin[j] = cell[0][i] == cell[1][j] ? i : twin[j];
      if (twin[j] >= 0 && group[twin[j]] == GROUP_OTHER_FACET) group[twin[j]] = GROUP_COMMON_FACET;
    }

    /* Count their distinct DOFs. */
    for (count i = 0; i < 2 * n; i++) {
      const int is_distinct = i < n || twin[i - n] < 0;

      next[group[i] + 1] += is_distinct;
    }
    for (int g = 0; g < GROUPS; g++) next[g + 1] += next[g];
    if (next[GROUPS] != size) return 0;

    /* Place them. */
    for (count i = 0; i < n; i++) {
      place[i]         = next[group[i]]++;
      joined[place[i]] = cell[0][i];
    }
    for (count j = 0; j < n; j++) {
      if (twin[j] < 0) place[n + j] = next[group[n + j]]++;
      else place[n + j] = place[twin[j]];
      joined[place[n + j]] = cell[1][j];
    }

    joined += size;
    place += 2 * n;
  }
  return 1;
}

/* Adds to `sums` (pairs, size, size) the matrices of each pair's `side`, 0 or 1, at the places from pair_dofs(). */
void pair_matrices(count pairs, count n, count size, count side, const uint8_t *place, const scalar *matrices,
                   scalar *restrict sums)
{
  place += side * n;
  for (count k = 0; k < pairs; k++) {
    for (count i = 0; i < n; i++) {
      for (count j = 0; j < n; j++) sums[place[i] * size + place[j]] += matrices[j];
      matrices += n;
    }
    place += 2 * n;
    sums += size * size;
  }
}
