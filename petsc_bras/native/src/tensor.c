/* Sum factorisation on quadrilaterals and hexahedra: y += sum over cells of P_K^T A_K P_K x, where A_K is the scaled
   inverse of the reference matrix, or a weighted mass matrix. */
#include "lanes.h"

/* Keep in step with Pullback in elements.py. */
enum { IDENTITY, DENSITY, CONTRAVARIANT, COVARIANT };

/* Keep in step with native/tensor.py. `order` lists a cell's DOFs component by component, each with its last axis
   running fastest, and `scale` follows it. `tables` has a matrix for each axis of each component, one after the other. */
typedef struct {
  count          dim, n, components, room; /* `work` has room for that many vectors in each of its parts */
  count          points, pullback, nodes, weights_per_cell; /* of M; the points and the nodes are those of one axis */
  count          space;                                     /* the number of coordinates */
  const int32_t *index, *order, *shapes;
  const scalar  *tables;
  const vec     *scale; /* of X. M takes it as a mask, or NULL if no DOF is dropped */
  vec           *work;
  const scalar  *transposes, *geometry, *rule; /* the second is (2, points, nodes): values and derivatives */
  const vec     *coordinates, *weights;        /* (batches, space, nodes^dim) and (batches, weights_per_cell) */
} Tensor;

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

/* out[r, a] = sum over k of table[a, k] in[k, r]. The first axis becomes the last, so `dim` calls restore the order. */
static void contract(count from, count to, count rest, const scalar *table, const vec *in, vec *out)
{
#define SIZE(k) \
  case k: contract_sized(k, to, rest, table, in, out); break;
  switch (from) {
    SIZE(2) SIZE(3) SIZE(4) SIZE(5) SIZE(6) SIZE(7) SIZE(8) SIZE(9) SIZE(10) SIZE(11) SIZE(12)
  default: contract_sized(from, to, rest, table, in, out);
  }
}

INLINE count product(count dim, const int32_t *shape)
{
  return shape[0] * shape[1] * (dim == 3 ? shape[2] : 1);
}

/* out = the Kronecker product of the next `dim` tables times in. It uses the first two parts of `work`. */
static const scalar *kronecker(const Tensor *t, const int32_t *from, const int32_t *to, const scalar *tables,
                               const vec *in, vec *out)
{
  count size = product(t->dim, from);

  for (count k = 0; k < t->dim; tables += from[k] * to[k], k++) {
    vec *next = k == t->dim - 1 ? out : t->work + k * t->room;
    contract(from[k], to[k], size / from[k], tables, in, next);
    size = size / from[k] * to[k], in = next;
  }
  return tables;
}

/* A_K = diag(scale) M_ref^-1 diag(scale). The arguments and the result are those of apply_blocks. */
double apply_tensor_inverse(const Tensor *t, count first, count last, const scalar *x, scalar *y)
{
  vec *in = t->work + 2 * t->room, *out = in + t->room, energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index = t->index + b * t->n * LANES, *order = t->order;
    const scalar  *tables = t->tables;
    const vec     *scale  = t->scale + b * t->n;
    for (const int32_t *shape = t->shapes; shape < t->shapes + t->components * t->dim; shape += t->dim) {
      const count size = product(t->dim, shape);
      for (count i = 0; i < size; i++) in[i] = gather(x, index + order[i] * LANES) * scale[i];
      tables = kronecker(t, shape, shape, tables, in, out);
      for (count i = 0; i < size; i++) {
        energy += CONJ(in[i]) * out[i];
        out[i] *= scale[i];
        scatter_add(y, index + order[i] * LANES, out + i);
      }
      order += size, scale += size;
    }
  }
  return lane_sum(energy);
}

INLINE vec dot(int space, const vec *a, const vec *b)
{
  vec sum = a[0] * b[0] + a[1] * b[1];

  if (space == 3) sum += a[2] * b[2];
  return sum;
}

INLINE void cross(const vec *a, const vec *b, vec *c)
{
  c[0] = a[1] * b[2] - a[2] * b[1], c[1] = a[2] * b[0] - a[0] * b[2], c[2] = a[0] * b[1] - a[1] * b[0];
}

/* The volume element of the tangents j, and their dual basis times that. A surface's third tangent is its normal. */
INLINE vec volume_and_duals(int dim, int space, vec j[3][3], vec duals[3][3])
{
  vec volume;

  if (space == 2) duals[0][0] = j[1][1], duals[0][1] = -j[1][0], duals[1][0] = -j[0][1], duals[1][1] = j[0][0];
  else {
    cross(j[0], j[1], duals[2]);
    if (dim == 2) {
      const vec inverse = inverse_sqrt(dot(3, duals[2], duals[2]));
      UNROLL for (int g = 0; g < 3; g++) j[2][g] = duals[2][g] * inverse;
    }
    cross(j[1], j[2], duals[0]), cross(j[2], j[0], duals[1]);
  }
  volume = dot(space, j[space - 1], duals[space - 1]);
  EACH_LANE LANE(volume, l) = fabs(REAL(LANE(volume, l)));
  return volume;
}

/* Multiplies the components' values at all points by the metric and the weights. `lines` holds, for each tangent and
   coordinate, what remains to be contracted along the last axis: (dim, 3, nodes, points^(dim - 1)). */
INLINE void weigh(int dim, int space, int pullback, count nodes, const Tensor *t, const vec *lines, const vec *weights,
                  vec *values)
{
  const count q = t->points, rest = dim == 3 ? q * q : q, room = t->room, step = t->weights_per_cell > 1;

  for (count r = 0, p = 0; r < rest; r++)
    for (count a = 0; a < q; a++, p++) {
      vec j[3][3], duals[3][3], flux[3] = {ZERO, ZERO, ZERO};
      UNROLL for (int k = 0; k < dim; k++) UNROLL for (int g = 0; g < space; g++) {
        const scalar *table = t->geometry + ((k == dim - 1) * q + a) * nodes;
        const vec    *line  = lines + (3 * k + g) * nodes * rest + r;
        j[k][g] = table[0] * line[0];
        for (count i = 1; i < nodes; i++) j[k][g] += table[i] * line[i * rest];
      }
      const vec volume = volume_and_duals(dim, space, j, duals);
      vec       factor = weights[step * p] * t->rule[p];
      if (pullback == IDENTITY) factor *= volume;
      else factor /= volume;
      if (pullback == IDENTITY || pullback == DENSITY) {
        for (count c = 0; c < t->components; c++) values[c * room + p] *= factor;
        continue;
      }
      vec(*basis)[3] = pullback == COVARIANT ? duals : j;
      UNROLL for (int k = 0; k < dim; k++) UNROLL for (int g = 0; g < space; g++)
        flux[g] += basis[k][g] * values[k * room + p];
      UNROLL for (int k = 0; k < dim; k++) values[k * room + p] = dot(space, basis[k], flux) * factor;
    }
}

INLINE void weigh_in(int dim, int space, count nodes, const Tensor *t, const vec *lines, const vec *weights, vec *values)
{
  if (t->pullback == IDENTITY) weigh(dim, space, IDENTITY, nodes, t, lines, weights, values);
  else if (t->pullback == DENSITY) weigh(dim, space, DENSITY, nodes, t, lines, weights, values);
  else if (t->pullback == COVARIANT) weigh(dim, space, COVARIANT, nodes, t, lines, weights, values);
  else weigh(dim, space, CONTRAVARIANT, nodes, t, lines, weights, values);
}

/* The geometry is evaluated again in each product, as storing it would take up to ten times the room of a vector. */
static void weigh_batch(const Tensor *t, count batch, vec *lines, vec *values)
{
  const count dim = t->dim, q = t->points, r = t->nodes, all = dim == 3 ? r * r * r : r * r;
  const vec  *weights = t->weights + batch * t->weights_per_cell;

  for (count k = 0; k < dim; k++)
    for (count g = 0; g < t->space; g++) {
      vec *line = lines + (3 * k + g) * r * (dim == 3 ? q * q : q);
      contract(r, q, all / r, t->geometry + (k == 0) * q * r, t->coordinates + (t->space * batch + g) * all,
               dim == 3 ? t->work : line);
      if (dim == 3) contract(r, q, r * q, t->geometry + (k == 1) * q * r, t->work, line);
    }
  if (t->space == 2 && r == 2) weigh_in(2, 2, 2, t, lines, weights, values);
  else if (t->space == 2) weigh_in(2, 2, r, t, lines, weights, values);
  else if (dim == 2) weigh_in(2, 3, r, t, lines, weights, values);
  else if (r == 2) weigh_in(3, 3, 2, t, lines, weights, values);
  else weigh_in(3, 3, r, t, lines, weights, values);
}

INLINE vec masked(vec v, const vec *scale, count i)
{
  if (scale) EACH_LANE LANE(v, l) = LANE(scale[i], l) == 0 ? 0 : LANE(v, l);
  return v;
}

/* A_K = B^T diag(weights, metric) B. With a Piola map, component k points along axis k. `work` has 4 parts, and then
   one for each component, and 9 for the geometry. */
double apply_tensor_mass(const Tensor *t, count first, count last, const scalar *x, scalar *y)
{
  const int32_t points[3] = {t->points, t->points, t->points};
  vec          *in = t->work + 2 * t->room, *out = in + t->room, *values = out + t->room, energy = ZERO;

  for (count b = first; b < last; b++) {
    const int32_t *index = t->index + b * t->n * LANES;
    const vec     *scale = t->scale ? t->scale + b * t->n : NULL;
    const scalar  *tables = t->tables, *transposes = t->transposes;
    for (count i = 0; i < t->n; i++) in[i] = masked(gather(x, index + t->order[i] * LANES), scale, i);
    for (count c = 0, i = 0; c < t->components; i += product(t->dim, t->shapes + c++ * t->dim))
      tables = kronecker(t, t->shapes + c * t->dim, points, tables, in + i, values + c * t->room);
    weigh_batch(t, b, values + t->components * t->room, values);
    for (count c = 0, i = 0; c < t->components; i += product(t->dim, t->shapes + c++ * t->dim))
      transposes = kronecker(t, points, t->shapes + c * t->dim, transposes, values + c * t->room, out + i);
    for (count i = 0; i < t->n; i++) {
      energy += CONJ(in[i]) * out[i];
      out[i] = masked(out[i], scale, i);
      scatter_add(y, index + t->order[i] * LANES, out + i);
    }
  }
  return lane_sum(energy);
}
