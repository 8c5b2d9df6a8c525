/* A factorisation A = L V^H by dense fronts, without pivoting. V is L if A is Hermitian.

   DOFs are numbered here in the order of their elimination. Front s has the pivots [first[s], first[s + 1]), and below
   them the rows rows[row_start[s]:row_start[s + 1]]. Its columns of a factor follow each other from value_start[s] on,
   each from its diagonal down, with the diagonal entry inverted. A factor ends with LANES finite spare entries. */
#include "lanes.h"

/* Some cells of the matrix, in lanes. */
typedef struct {
  count          cells;   /* the number of cells */
  count          n;       /* the number of DOFs in each */
  const int32_t *index;   /* their DOFs, or -1 where there is none */
  const scalar  *side[2]; /* the lower triangles of their matrices, and those of the adjoints */
} Piece;

/* The result of the symbolic factorisation. Keep in step with Fronts in native/fronts.py. */
typedef struct {
  count          fronts;      /* the number of fronts, which are in a postorder of their tree */
  count          widest;      /* the most rows in any front, with its pivots */
  const int32_t *first;       /* (fronts + 1): each front's first pivot */
  const int32_t *parent;      /* (fronts): the front that receives its Schur complement, or -1 for a root */
  const int32_t *rows;        /* the rows below the pivots, front by front */
  const count   *row_start;   /* (fronts + 1): offsets in `rows` */
  const count   *value_start; /* (fronts + 1): offsets in a factor */
  const count   *stack_start; /* (fronts): offsets of the Schur complements on the stack, each a triangle by columns */
} Fronts;
