/* A factorisation A = L V^H by dense fronts, without pivoting. V is L if A is Hermitian.

   DOFs are numbered here in the order of their elimination. Front s has the pivots [first[s], first[s + 1]), and below
   them the rows rows[row_start[s]:row_start[s + 1]]. Its columns of a factor follow each other from value_start[s] on,
   each from its diagonal down, with the diagonal entry inverted. A factor ends with LANES finite spare entries. */
#include "lanes.h"

/* Keep in step with Fronts in native/fronts.py. */
typedef struct {
  count          fronts, widest;
  const int32_t *first, *parent, *rows;
  const count   *row_start, *value_start;
  const count   *stack_start; /* of the front's Schur complement, which awaits its parent as a triangle by columns */
} Fronts;
