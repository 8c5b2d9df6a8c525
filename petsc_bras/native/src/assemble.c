/* Sums cells' matrices into compressed sparse rows, one row at a time. */
#include "fronts.h"

/* One appearance of a DOF in a cell. */
typedef struct {
  int32_t piece; /* the cell's piece */
  int32_t cell;  /* its number there */
  int32_t place; /* the DOF's position in it */
} Copy;

/* Lists the copies of each DOF. On entry next[dof] is the start of its list, and on return the end. */
void list_copies(count pieces, const Piece *piece, count *next, Copy *copies)
{
  for (count p = 0; p < pieces; p++) {
    const count n = piece[p].n;

    for (count cell = 0; cell < piece[p].cells; cell++) {
      const int32_t *index = piece[p].index + cell / LANES * n * LANES + cell % LANES;

      for (count i = 0; i < n; i++) {
        if (index[i * LANES] >= 0) copies[next[index[i * LANES]]++] = (Copy){p, cell, i};
      }
    }
  }
}

/* Sorts a row's columns. They come in ascending runs, for which Shell's method is quick. */
static void sort_columns(count size, PetscInt *columns)
{
  count gap = 1;

  while (gap < size / 9) gap = 3 * gap + 1;
  for (; gap > 0; gap /= 3) {
    for (count i = gap; i < size; i++) {
      const PetscInt column = columns[i];
      count          j      = i;

      for (; j >= gap && columns[j - gap] > column; j -= gap) columns[j] = columns[j - gap];
      columns[j] = column;
    }
  }
}

/* Fills in the pattern: `starts` (rows + 1), and ascending `columns`. Row i has the copies [first[i], first[i + 1]).
   `seen` (rows) is -1 on entry. */
void assemble_pattern(const Piece *piece, count rows, const count *first, const Copy *copies, int32_t *seen,
                      PetscInt *starts, PetscInt *columns)
{
  count size = 0;

  starts[0] = 0;
  for (count row = 0; row < rows; row++) {
    for (const Copy *copy = copies + first[row]; copy < copies + first[row + 1]; copy++) {
      const count    n     = piece[copy->piece].n;
      const int32_t *index = piece[copy->piece].index + copy->cell / LANES * n * LANES + copy->cell % LANES;

      for (count j = 0; j < n; j++) {
        const int32_t column = index[j * LANES];

        if (column < 0 || seen[column] == row) continue;
        seen[column]    = row;
        columns[size++] = column;
      }
    }
    sort_columns(size - starts[row], columns + starts[row]);
    starts[row + 1] = size;
  }
}

/* Fills in the `values` for that pattern. `sums` (rows + 1) is zero on entry. Its first entry takes the index -1. */
void assemble_values(const Piece *piece, count rows, const count *first, const Copy *copies, const PetscInt *starts,
                     const PetscInt *columns, scalar *sums, scalar *values)
{
  sums++;
  for (count row = 0; row < rows; row++) {
    for (const Copy *copy = copies + first[row]; copy < copies + first[row + 1]; copy++) {
      const Piece   *own    = piece + copy->piece;
      const count    n      = own->n;
      const count    i      = copy->place;
      const count    offset = copy->cell / LANES * TRI(n) * LANES + copy->cell % LANES;
      const int32_t *index  = own->index + copy->cell / LANES * n * LANES + copy->cell % LANES;

      for (count j = 0; j <= i; j++) sums[index[j * LANES]] += own->side[0][offset + (TRI(i) + j) * LANES];
      for (count j = i + 1; j < n; j++) sums[index[j * LANES]] += CONJ(own->side[1][offset + (TRI(j) + i) * LANES]);
    }
    for (count k = starts[row]; k < starts[row + 1]; k++) {
      values[k]        = sums[columns[k]];
      sums[columns[k]] = 0;
    }
  }
}
