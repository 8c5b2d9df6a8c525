/* Substitution with the columns [C_II; C_BI] that `eliminate` left: m interior DOFs, n on the skeleton.
   `inner` indexes the full vectors, and is negative for a DOF to skip; `outer` indexes the skeleton's. */
#include "lanes.h"

/* t = C_II^-1 b_I; returns C_BI. */
INLINE const vec *forward(count m, const vec *c, const int32_t *inner, const scalar *b, vec *t)
{
  for (count i = 0; i < m; c += ++i) {
    vec sum = ZERO;
    EACH_LANE LANE(sum, l) = inner[i * LANES + l] < 0 ? 0 : b[inner[i * LANES + l]];
    for (count j = 0; j < i; j++) sum -= c[j] * t[j];
    t[i] = sum * c[i];
  }
  return c;
}

/* r_B -= M_BI M_II^-1 b_I */
void condense(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer, const scalar *b, scalar *r)
{
  vec t[m];

  for (count k = 0; k < batches; k++, columns += TRI(m) + n * m, inner += m * LANES, outer += n * LANES) {
    const vec *c = forward(m, columns, inner, b, t);
    for (count i = 0; i < n; i++, c += m) {
      vec sum = ZERO;
      for (count j = 0; j < m; j++) sum -= c[j] * t[j];
      scatter_add(r, outer + i * LANES, &sum);
    }
  }
}

/* x_I += M_II^-1 (b_I - M_IB y_B) */
void recover(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer, const scalar *b, const scalar *y, scalar *x)
{
  vec t[m];

  for (count k = 0; k < batches; k++, columns += TRI(m) + n * m, inner += m * LANES, outer += n * LANES) {
    const vec *c = forward(m, columns, inner, b, t);
    for (count i = 0; i < n; i++, c += m) {
      const vec yi = gather(y, outer + i * LANES);
      for (count j = 0; j < m; j++) t[j] -= CONJ(c[j]) * yi;
    }
    for (count i = m - 1; i >= 0; i--) {
      const vec xi = t[i] * columns[TRI(i) + i];
      for (count j = 0; j < i; j++) t[j] -= CONJ(columns[TRI(i) + j]) * xi;
      EACH_LANE if (inner[i * LANES + l] >= 0) x[inner[i * LANES + l]] += LANE(xi, l);
    }
  }
}

/* The product with what the Schur complement leaves out of M, which is C C^H: y_I and r_B receive it, from x_I and y_B
   given as x and z. No system is solved, so it is as accurate in an ill-conditioned cell as in any other. */
void expand(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer,
            const scalar *x, const scalar *z, scalar *r, scalar *y)
{
  vec t[m];

  for (count k = 0; k < batches; k++, columns += TRI(m) + n * m, inner += m * LANES, outer += n * LANES) {
    const vec *below = columns + TRI(m);
    for (count i = 0; i < m; i++) {
      vec xi = ZERO;
      EACH_LANE LANE(xi, l) = inner[i * LANES + l] < 0 ? 0 : x[inner[i * LANES + l]];
      for (count j = 0; j < i; j++) t[j] += CONJ(columns[TRI(i) + j]) * xi;
      t[i] = xi / columns[TRI(i) + i];
    }
    for (count i = 0; i < n; i++) {
      const vec zi = gather(z, outer + i * LANES);
      for (count j = 0; j < m; j++) t[j] += CONJ(below[i * m + j]) * zi;
    }
    for (count i = 0; i < m; i++) {
      EACH_LANE if (inner[i * LANES + l] < 0) LANE(t[i], l) = 0;
      vec sum = t[i] / columns[TRI(i) + i];
      for (count j = 0; j < i; j++) sum += columns[TRI(i) + j] * t[j];
      EACH_LANE if (inner[i * LANES + l] >= 0) y[inner[i * LANES + l]] += LANE(sum, l);
    }
    for (count i = 0; i < n; i++) {
      vec sum = ZERO;
      for (count j = 0; j < m; j++) sum += below[i * m + j] * t[j];
      scatter_add(r, outer + i * LANES, &sum);
    }
  }
}
