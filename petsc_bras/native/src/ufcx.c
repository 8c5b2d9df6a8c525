/* Runs one of FFCx's compiled kernels on chosen cells. */
#include "lanes.h"

/* The signature of UFCx's tabulate_tensor(). */
typedef void Kernel(scalar *matrix, const scalar *coefficients, const scalar *constants, const PetscReal *coordinates,
                    const int *facet, const uint8_t *permutation, void *unused);

/* One integral of a form, over some mesh entities: cells or facets. An interior facet has two sides, and any other
   entity has one. Keep in step with Integral in frontends/dolfinx/kernels.py. */
typedef struct {
  Kernel          *kernel;       /* adds one entity's matrix to its first argument */
  count            rows;         /* the number of rows in a cell's matrix */
  count            columns;      /* the number of its columns */
  count            nodes;        /* the number of geometry nodes in a cell */
  count            stride;       /* the number of coefficients for each entity */
  const int32_t   *start;        /* offsets in `order`, for each cell of the space's mesh */
  const int32_t   *order;        /* the entities, sorted by that cell */
  const int32_t   *cells;        /* for each side of each entity, its cell in the measure's mesh */
  const int32_t   *facets;       /* for each side, the facet's number in that cell; may be NULL for cells */
  const int32_t   *node_map;     /* (cells, nodes): the geometry nodes of the measure's cells */
  const uint8_t   *permutations; /* for each side, the permutation of its quadrature points */
  const PetscReal *points;       /* three coordinates for each geometry node */
  const scalar    *coefficients; /* (entities, stride): the form's packed coefficients */
  const scalar    *constants;    /* the form's packed constants */
} Integral;

/* Copies the coordinates (nodes, 3) of a cell in the measure's mesh. */
static void copy_coordinates(const Integral *integral, count cell, PetscReal *coordinates)
{
  for (count i = 0; i < integral->nodes; i++) {
    const count node = integral->node_map[cell * integral->nodes + i];

    memcpy(coordinates + 3 * i, integral->points + 3 * node, 3 * sizeof(PetscReal));
  }
}

/* Adds to `matrix` the integrals over all entities of a cell in the space's mesh. */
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

/* Adds each cell's matrix to `sums`. Given `scratch`, a buffer for one matrix, it adds only their diagonals. */
void tabulate(const Integral *integral, count number, const int32_t *cells, scalar *scratch, scalar *sums)
{
  const count n    = integral->rows;
  const count size = n * integral->columns;

  for (count k = 0; k < number; k++) {
    if (scratch) memset(scratch, 0, size * sizeof(scalar));
    add_cell(integral, cells[k], scratch ? scratch : sums + k * size);
    if (scratch) {
      for (count i = 0; i < n; i++) sums[k * n + i] += scratch[i * (n + 1)];
    }
  }
}

/* Adds the matrices of some interior facets to `sums`. */
void tabulate_facets(const Integral *integral, count number, const int32_t *entities, scalar *sums)
{
  PetscReal coordinates[2][integral->nodes][3];

  for (count k = 0; k < number; k++) {
    const count e = entities[k];

    for (int side = 0; side < 2; side++) {
      copy_coordinates(integral, integral->cells[2 * e + side], coordinates[side][0]);
    }
    integral->kernel(sums, integral->coefficients + e * integral->stride, integral->constants, coordinates[0][0],
                     integral->facets + 2 * e, integral->permutations + 2 * e, NULL);
    sums += 4 * integral->rows * integral->columns;
  }
}
