/* Runs one of FFCx's compiled kernels on chosen cells. */
#include "lanes.h"

typedef void Kernel(scalar *matrix, const scalar *coefficients, const scalar *constants, const PetscReal *coordinates,
                    const int *facet, const uint8_t *permutation, void *unused);

/* Keep in step with Integral in frontends/dolfinx/kernels.py. Cell c of the space's mesh has the entities
   order[start[c]:start[c + 1]]. Each side of an entity has one of `cells` in the measure's mesh, and a number in that. */
typedef struct {
  Kernel          *kernel;
  count            rows, columns, nodes, stride; /* the last is that of `coefficients` */
  const int32_t   *start, *order, *cells, *facets, *node_map;
  const uint8_t   *permutations;
  const PetscReal *points;
  const scalar    *coefficients, *constants;
} Integral;

static void copy_coordinates(const Integral *integral, count cell, PetscReal *coordinates)
{
  for (count i = 0; i < integral->nodes; i++)
    memcpy(coordinates + 3 * i, integral->points + 3 * (count)integral->node_map[cell * integral->nodes + i],
           3 * sizeof(PetscReal));
}

static void add_cell(const Integral *integral, count cell, scalar *matrix)
{
  PetscReal coordinates[integral->nodes][3];

  for (count p = integral->start[cell]; p < integral->start[cell + 1]; p++) {
    const count e     = integral->order[p];
    const int   facet = integral->facets ? integral->facets[e] : 0;
    copy_coordinates(integral, integral->cells[e], coordinates[0]);
    integral->kernel(matrix, integral->coefficients + e * integral->stride, integral->constants, coordinates[0], &facet,
                     integral->permutations + e, NULL);
  }
}

/* Adds each cell's matrix to `sums`. Given `scratch`, which has room for one matrix, it adds only their diagonals. */
void tabulate(const Integral *integral, count number, const int32_t *cells, scalar *scratch, scalar *sums)
{
  const count n = integral->rows, size = n * integral->columns;

  for (count k = 0; k < number; k++) {
    if (scratch) memset(scratch, 0, size * sizeof(scalar));
    add_cell(integral, cells[k], scratch ? scratch : sums + k * size);
    for (count i = 0; scratch && i < n; i++) sums[k * n + i] += scratch[i * (n + 1)];
  }
}

/* Adds the matrices of some interior facets, each of which has two sides. */
void tabulate_facets(const Integral *integral, count number, const int32_t *entities, scalar *sums)
{
  PetscReal coordinates[2][integral->nodes][3];

  for (count k = 0; k < number; k++, sums += 4 * integral->rows * integral->columns) {
    const count e = entities[k];
    for (int side = 0; side < 2; side++)
      copy_coordinates(integral, integral->cells[2 * e + side], coordinates[side][0]);
    integral->kernel(sums, integral->coefficients + e * integral->stride, integral->constants, coordinates[0][0],
                     integral->facets + 2 * e, integral->permutations + 2 * e, NULL);
  }
}
