/* The extension of a coarse space from each cell's p primal DOFs to its d dual ones, and its adjoint.

   A cell's block is W Psi, of d rows and p columns, by rows. It is dimensionless and serves only a preconditioner, so
   single precision is enough. */
#include "lanes.h"

/* The blocks of one class of cells. Keep in step with Extension in native/extension.py. */
typedef struct {
  count             d;      /* the number of dual DOFs in a cell */
  count             p;      /* the number of primal DOFs in a cell */
  const int32_t    *index;  /* (batches, d + p, LANES): the dual DOFs, and then the primal ones */
  const single_vec *blocks; /* (batches, d * p, LANES) */
} Extension;

/* Sets triangles to those of the same Hermitian matrices with their DOFs taken in another order. */
void reorder_triangles(count batches, count n, const int32_t *order, const vec *packed, vec *reordered)
{
  for (count b = 0; b < batches; b++) {
    for (count i = 0; i < n; i++) {
      for (count j = 0; j <= i; j++) {
        if (order[j] <= order[i]) *reordered++ = packed[TRI(order[i]) + order[j]];
        else *reordered++ = CONJ(packed[TRI(order[j]) + order[i]]);
      }
    }
    packed += TRI(n);
  }
}

/* Computes the blocks W Psi = -W S_dd^-1 S_dp = -F^H C_pd^H. `columns` holds [C_dd; C_pd] from eliminate(), and
   `factor` holds F = C_dd^-1 W from invert(). */
void extension_blocks(count batches, count d, count p, const vec *columns, const vec *factor, single_vec *blocks)
{
  for (count b = 0; b < batches; b++) {
    const vec *below = columns + TRI(d);

    for (count i = 0; i < d; i++) {
      for (count j = 0; j < p; j++) {
        vec sum = ZERO;

        for (count k = i; k < d; k++) sum -= factor[TRI(k) + i] * below[j * d + k];
        *blocks++ = NARROW(CONJ(sum));
      }
    }
    columns += TRI(d) + p * d;
    factor += TRI(d);
  }
}

/* Computes y_d += W Psi x_p for batches [first, last). `primal` is a buffer for p vectors. */
INLINE void extend_batches(const Extension *E, count p, count first, count last, const scalar *x, scalar *y,
                           vec *restrict primal)
{
  const count       d     = E->d;
  const single_vec *block = E->blocks + first * d * p;

  for (count b = first; b < last; b++) {
    const int32_t *index = E->index + b * (d + p) * LANES;

    for (count j = 0; j < p; j++) primal[j] = gather(x, index + (d + j) * LANES);
    for (count i = 0; i < d; i++) {
      vec sum = ZERO;

      for (count j = 0; j < p; j++) sum += WIDEN(block[j]) * primal[j];
      scatter_add(y, index + i * LANES, &sum);
      block += p;
    }
  }
}

/* Computes y_p += (W Psi)^H x_d for batches [first, last). `primal` is a buffer for p vectors. */
INLINE void restrict_batches(const Extension *E, count p, count first, count last, const scalar *x, scalar *y,
                             vec *restrict primal)
{
  const count       d     = E->d;
  const single_vec *block = E->blocks + first * d * p;

  for (count b = first; b < last; b++) {
    const int32_t *index = E->index + b * (d + p) * LANES;

    for (count j = 0; j < p; j++) primal[j] = ZERO;
    for (count i = 0; i < d; i++) {
      const vec dual = gather(x, index + i * LANES);

      for (count j = 0; j < p; j++) primal[j] += CONJ(WIDEN(block[j])) * dual;
      block += p;
    }
    for (count j = 0; j < p; j++) scatter_add(y, index + (d + j) * LANES, primal + j);
  }
}

/* The two kernels below have the arguments of apply_blocks(), and return 0. Triangles and tetrahedra get their own
   code, in which the primal values stay in registers. */

double apply_extension(const Extension *E, count first, count last, const scalar *x, scalar *y)
{
  vec few[4];
  vec many[E->p];

  if (E->p == 3) extend_batches(E, 3, first, last, x, y, few);
  else if (E->p == 4) extend_batches(E, 4, first, last, x, y, few);
  else extend_batches(E, E->p, first, last, x, y, many);
  return 0;
}

double apply_restriction(const Extension *E, count first, count last, const scalar *x, scalar *y)
{
  vec few[4];
  vec many[E->p];

  if (E->p == 3) restrict_batches(E, 3, first, last, x, y, few);
  else if (E->p == 4) restrict_batches(E, 4, first, last, x, y, few);
  else restrict_batches(E, E->p, first, last, x, y, many);
  return 0;
}
