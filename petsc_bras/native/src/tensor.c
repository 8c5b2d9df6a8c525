/* Sum factorisation on quadrilaterals and hexahedra: y += sum over cells of P_K^T A_K P_K x, where A_K is the scaled
   inverse of the reference matrix (for X), or a weighted mass matrix (for M). */
#include "lanes.h"

/* Keep in step with Pullback in core/elements.py. */
enum { IDENTITY, DENSITY, CONTRAVARIANT, COVARIANT };

/* Some batches of tensor-product cells. Keep in step with native/tensor.py. The fields marked M serve only that. */
typedef struct {
  count          dim;              /* the cells' dimension, 2 or 3 */
  count          n;                /* the number of DOFs in a cell */
  count          components;       /* the number of the element's components */
  count          part_size;        /* the number of vectors in each part of `work` */
  count          points;           /* M: the number of quadrature points along one axis */
  count          pullback;         /* M: from the list above */
  count          nodes;            /* M: the number of geometry nodes along one axis */
  count          weights_per_cell; /* M: 1, or the number of quadrature points in a cell */
  count          space;            /* M: the number of coordinates */
  const int32_t *index;            /* (batches, n, LANES): the cells' DOFs */
  const int32_t *order;       /* (n): a cell's DOFs component by component, each with its last axis running fastest */
  const int32_t *shapes;      /* (components, dim): the number of DOFs along each axis */
  const scalar  *tables;      /* a matrix for each axis of each component, one after the other */
  const vec     *scale;       /* (batches, n), following `order`. M takes it as a mask, or NULL if no DOF is dropped */
  vec           *work;        /* scratch */
  const scalar  *transposes;  /* M: the transposes of `tables` */
  const scalar  *geometry;    /* M: (2, points, nodes): the values and the derivatives of the geometry's basis */
  const scalar  *rule;        /* M: (points^dim): the quadrature weights */
  const vec     *coordinates; /* M: (batches, space, nodes^dim) */
  const vec     *weights;     /* M: (batches, weights_per_cell): the mass matrix's coefficient */
} Tensor;

/* Does the work of contract(). Its loops are unrolled where `from` is known to the compiler. */
INLINE void contract_sized(count from, count to, count rest, const scalar *table, const vec *restrict in,
                           vec *restrict out)
{
  for (count r = 0; r < rest; r++) {
    vec line[from];

    UNROLL for (count k = 0; k < from; k++) line[k] = in[k * rest + r];
    for (count a = 0; a < to; a++) {
      vec sum = table[a * from] * line[0];

      UNROLL for (count k = 1; k < from; k++) sum += table[a * from + k] * line[k];
      *out++ = sum;
    }
  }
}

/* Computes out[r, a] = sum over k of table[a, k] in[k, r], for a `table` of shape (to, from).
   The first axis becomes the last, so `dim` calls restore the order. */
static void contract(count from, count to, count rest, const scalar *table, const vec *in, vec *out)
{
#define SIZE(k) \
  case k: \
    contract_sized(k, to, rest, table, in, out); \
    break

  switch (from) {
    SIZE(2);
    SIZE(3);
    SIZE(4);
    SIZE(5);
    SIZE(6);
    SIZE(7);
    SIZE(8);
    SIZE(9);
    SIZE(10);
    SIZE(11);
    SIZE(12);
  default:
    contract_sized(from, to, rest, table, in, out);
  }
}

/* Returns the number of entries in an array of this shape. */
INLINE count product(count dim, const int32_t *shape)
{
  return shape[0] * shape[1] * (dim == 3 ? shape[2] : 1);
}

/* Multiplies `in`, of shape `from`, by the Kronecker product of the next `dim` tables, giving `out` of shape `to`.
   Returns the address of the table after those. It uses the first two parts of `work`. */
static const scalar *kronecker(const Tensor *t, const int32_t *from, const int32_t *to, const scalar *tables,
                               const vec *in, vec *out)
{
  count size = product(t->dim, from);

  for (count k = 0; k < t->dim; k++) {
    vec *next = k == t->dim - 1 ? out : t->work + k * t->part_size;

    contract(from[k], to[k], size / from[k], tables, in, next);
    size = size / from[k] * to[k];
    in   = next;
    tables += from[k] * to[k];
  }
  return tables;
}

/* Applies A_K = diag(scale) M_ref^-1 diag(scale). The arguments and the result are those of apply_blocks().
   `work` has 4 parts. */
double apply_tensor_inverse(const Tensor *t, count first, count last, const scalar *x, scalar *y)
{
  vec *in     = t->work + 2 * t->part_size;
  vec *out    = in + t->part_size;
  vec  energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index  = t->index + b * t->n * LANES;
    const int32_t *order  = t->order;
    const scalar  *tables = t->tables;
    const vec     *scale  = t->scale + b * t->n;

    /* One component at a time. */
    for (const int32_t *shape = t->shapes; shape < t->shapes + t->components * t->dim; shape += t->dim) {
      const count size = product(t->dim, shape);

      for (count i = 0; i < size; i++) in[i] = gather(x, index + order[i] * LANES) * scale[i];
      tables = kronecker(t, shape, shape, tables, in, out);
      for (count i = 0; i < size; i++) {
        energy += CONJ(in[i]) * out[i];
        out[i] *= scale[i];
        scatter_add(y, index + order[i] * LANES, out + i);
      }

      order += size;
      scale += size;
    }
  }
  return lane_sum(energy);
}

/* Returns the dot product of two vectors with `space` coordinates, 2 or 3. */
INLINE vec dot(int space, const vec *a, const vec *b)
{
  vec sum = a[0] * b[0] + a[1] * b[1];

  if (space == 3) sum += a[2] * b[2];
  return sum;
}

/* Computes the cross product c = a x b. */
INLINE void cross(const vec *a, const vec *b, vec *c)
{
  c[0] = a[1] * b[2] - a[2] * b[1];
  c[1] = a[2] * b[0] - a[0] * b[2];
  c[2] = a[0] * b[1] - a[1] * b[0];
}

/* Returns the volume element of the tangents j, and sets `duals` to their dual basis times that, up to its sign.
   For a surface, it first sets the third tangent to the unit normal. */
INLINE vec volume_and_duals(int dim, int space, vec j[3][3], vec duals[3][3])
{
  if (space == 2) {
    duals[0][0] = j[1][1];
    duals[0][1] = -j[1][0];
    duals[1][0] = -j[0][1];
    duals[1][1] = j[0][0];
  } else {
    cross(j[0], j[1], duals[2]);
    if (dim == 2) {
      const vec inverse = inverse_sqrt(dot(3, duals[2], duals[2]));

      UNROLL for (int g = 0; g < 3; g++) j[2][g] = duals[2][g] * inverse;
    }
    cross(j[1], j[2], duals[0]);
    cross(j[2], j[0], duals[1]);
  }

  vec volume = dot(space, j[space - 1], duals[space - 1]);
  EACH_LANE LANE(volume, l) = fabs(REAL(LANE(volume, l)));
  return volume;
}

/* Multiplies the components' values at all points by the metric and the weights. `lines` holds, for each tangent and
   coordinate, what remains to be contracted along the last axis: (dim, 3, nodes, points^(dim - 1)). */
INLINE void weigh(int dim, int space, int pullback, count nodes, const Tensor *t, const vec *lines, const vec *weights,
                  vec *values)
{
  const count q             = t->points;
  const count rest          = dim == 3 ? q * q : q;
  const count part_size     = t->part_size;
  const count weight_stride = t->weights_per_cell > 1 ? 1 : 0;
  count       p             = 0; /* the number of the point (r, a) */

  for (count r = 0; r < rest; r++) {
    for (count a = 0; a < q; a++) {
      vec j[3][3]; /* the tangents, which are the columns of the Jacobian */
      vec duals[3][3];
      vec flux[3] = {ZERO, ZERO, ZERO};

      UNROLL for (int k = 0; k < dim; k++) {
        UNROLL for (int g = 0; g < space; g++) {
          const int     derivative = k == dim - 1;
          const scalar *table      = t->geometry + (derivative * q + a) * nodes;
          const vec    *line       = lines + (3 * k + g) * nodes * rest + r;

          j[k][g] = table[0] * line[0];
          for (count i = 1; i < nodes; i++) j[k][g] += table[i] * line[i * rest];
        }
      }

      const vec volume = volume_and_duals(dim, space, j, duals);
      vec       factor = weights[weight_stride * p] * t->rule[p];
      if (pullback == IDENTITY) factor *= volume;
      else factor /= volume;

      if (pullback == IDENTITY || pullback == DENSITY) {
        for (count c = 0; c < t->components; c++) values[c * part_size + p] *= factor;
      } else {
        /* A Piola map: go to physical coordinates, and back with the transpose. */
        vec(*basis)[3] = pullback == COVARIANT ? duals : j;

        UNROLL for (int k = 0; k < dim; k++) {
          UNROLL for (int g = 0; g < space; g++) flux[g] += basis[k][g] * values[k * part_size + p];
        }
        UNROLL for (int k = 0; k < dim; k++) values[k * part_size + p] = dot(space, basis[k], flux) * factor;
      }
      p++;
    }
  }
}

/* Calls weigh() with the pullback as a constant, so that it is compiled once for each. */
INLINE void weigh_by_pullback(int dim, int space, count nodes, const Tensor *t, const vec *lines, const vec *weights,
                              vec *values)
{
  if (t->pullback == IDENTITY) weigh(dim, space, IDENTITY, nodes, t, lines, weights, values);
  else if (t->pullback == DENSITY) weigh(dim, space, DENSITY, nodes, t, lines, weights, values);
  else if (t->pullback == COVARIANT) weigh(dim, space, COVARIANT, nodes, t, lines, weights, values);
  else weigh(dim, space, CONTRAVARIANT, nodes, t, lines, weights, values);
}

/* Multiplies one batch's values at all points by the metric and the weights. `lines` is scratch. The geometry is
   evaluated again in each product, as storing it would take up to ten times the memory of a vector. */
static void weigh_batch(const Tensor *t, count batch, vec *lines, vec *values)
{
  const count dim       = t->dim;
  const count q         = t->points;
  const count r         = t->nodes;
  const count all_nodes = dim == 3 ? r * r * r : r * r;
  const vec  *weights   = t->weights + batch * t->weights_per_cell;

  /* Contract coordinate g along all axes but the last. For tangent k, axis k takes table 1, the derivatives. */
  for (count k = 0; k < dim; k++) {
    for (count g = 0; g < t->space; g++) {
      vec *line = lines + (3 * k + g) * r * (dim == 3 ? q * q : q);

      contract(r, q, all_nodes / r, t->geometry + (k == 0) * q * r, t->coordinates + (t->space * batch + g) * all_nodes,
               dim == 3 ? t->work : line);
      if (dim == 3) contract(r, q, r * q, t->geometry + (k == 1) * q * r, t->work, line);
    }
  }

  /* The dimensions are passed as constants, and so is the commonest number of nodes. */
  if (t->space == 2 && r == 2) weigh_by_pullback(2, 2, 2, t, lines, weights, values);
  else if (t->space == 2) weigh_by_pullback(2, 2, r, t, lines, weights, values);
  else if (dim == 2) weigh_by_pullback(2, 3, r, t, lines, weights, values);
  else if (r == 2) weigh_by_pullback(3, 3, 2, t, lines, weights, values);
  else weigh_by_pullback(3, 3, r, t, lines, weights, values);
}

/* Returns v with zeros in the lanes where mask[i] is zero. Without a mask it returns v. */
INLINE vec masked(vec v, const vec *mask, count i)
{
  if (mask) {
    EACH_LANE LANE(v, l) = LANE(mask[i], l) == 0 ? 0 : LANE(v, l);
  }
  return v;
}

/* Applies A_K = B^T diag(weights, metric) B, where B evaluates at the quadrature points. With a Piola map, component k
   points along axis k. The arguments and the result are those of apply_blocks().
   `work` has 4 parts, and then one for each component, and 9 for the geometry. */
double apply_tensor_mass(const Tensor *t, count first, count last, const scalar *x, scalar *y)
{
  const int32_t points[3] = {t->points, t->points, t->points};
  vec          *in        = t->work + 2 * t->part_size;
  vec          *out       = in + t->part_size;
  vec          *values    = out + t->part_size;
  vec           energy    = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index      = t->index + b * t->n * LANES;
    const vec     *mask       = t->scale ? t->scale + b * t->n : NULL;
    const scalar  *tables     = t->tables;
    const scalar  *transposes = t->transposes;
    count          offset; /* of the present component among the cell's DOFs */

    for (count i = 0; i < t->n; i++) in[i] = masked(gather(x, index + t->order[i] * LANES), mask, i);

    /* values = B in */
    offset = 0;
    for (count c = 0; c < t->components; c++) {
      tables = kronecker(t, t->shapes + c * t->dim, points, tables, in + offset, values + c * t->part_size);
      offset += product(t->dim, t->shapes + c * t->dim);
    }

    weigh_batch(t, b, values + t->components * t->part_size, values);

    /* out = B^T values */
    offset = 0;
    for (count c = 0; c < t->components; c++) {
      transposes = kronecker(t, points, t->shapes + c * t->dim, transposes, values + c * t->part_size, out + offset);
      offset += product(t->dim, t->shapes + c * t->dim);
    }

    for (count i = 0; i < t->n; i++) {
      energy += CONJ(in[i]) * out[i];
      out[i] = masked(out[i], mask, i);
      scatter_add(y, index + t->order[i] * LANES, out + i);
    }
  }
  return lane_sum(energy);
}
