/* Static condensation: substitution with the Cholesky columns [C_II; C_BI] that eliminate() in factor.c left.

   A cell has m interior DOFs (I), and n on the skeleton (B). Its `columns` hold the triangle C_II, with the diagonal
   inverted, and then C_BI, both by rows. `inner` (batches, m, LANES) indexes the full vectors, and is negative for a
   DOF to skip. `outer` (batches, n, LANES) indexes the skeleton's vectors. */
#include "lanes.h"

/* Computes t = C_II^-1 b_I for one batch, whose columns start at c. Returns the address of C_BI. */
INLINE const vec *forward(count m, const vec *c, const int32_t *inner, const scalar *b, vec *t)
{
  for (count i = 0; i < m; i++) {
    vec sum = ZERO;

    EACH_LANE LANE(sum, l) = inner[i * LANES + l] < 0 ? 0 : b[inner[i * LANES + l]];
    for (count j = 0; j < i; j++) sum -= c[j] * t[j];
    t[i] = sum * c[i];
    c += i + 1;
  }
  return c;
}

/* Condenses a right-hand side onto the skeleton: r_B -= M_BI M_II^-1 b_I. */
void condense(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer,
              const scalar *b, scalar *r)
{
  vec t[m];

  for (count k = 0; k < batches; k++) {
    const vec *c = forward(m, columns, inner, b, t);

    for (count i = 0; i < n; i++) {
      vec sum = ZERO;

      for (count j = 0; j < m; j++) sum -= c[j] * t[j];
      scatter_add(r, outer + i * LANES, &sum);
      c += m;
    }

    columns += TRI(m) + n * m;
    inner += m * LANES;
    outer += n * LANES;
  }
}

/* Recovers the interior DOFs from the solution y on the skeleton: x_I += M_II^-1 (b_I - M_IB y_B). */
void recover(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer,
             const scalar *b, const scalar *y, scalar *x)
{
  vec t[m];

  for (count k = 0; k < batches; k++) {
    /* t = C_II^-1 b_I - C_BI^H y_B */
    const vec *c = forward(m, columns, inner, b, t);
    for (count i = 0; i < n; i++) {
      const vec yi = gather(y, outer + i * LANES);

      for (count j = 0; j < m; j++) t[j] -= CONJ(c[j]) * yi;
      c += m;
    }

    /* x_I += C_II^-H t */
    for (count i = m - 1; i >= 0; i--) {
      const vec xi = t[i] * columns[TRI(i) + i];

      for (count j = 0; j < i; j++) t[j] -= CONJ(columns[TRI(i) + j]) * xi;
      EACH_LANE {
        if (inner[i * LANES + l] >= 0) x[inner[i * LANES + l]] += LANE(xi, l);
      }
    }

    columns += TRI(m) + n * m;
    inner += m * LANES;
    outer += n * LANES;
  }
}

/* Multiplies by C C^H, which is what the Schur complement leaves out of M: [y_I; r_B] += C C^H [x_I; z_B].
   No system is solved, so it is as accurate in an ill-conditioned cell as in any other. */
void expand(count batches, count m, count n, const vec *columns, const int32_t *inner, const int32_t *outer,
            const scalar *x, const scalar *z, scalar *r, scalar *y)
{
  vec t[m];

  for (count k = 0; k < batches; k++) {
    const vec *below = columns + TRI(m);

    /* t = C_II^H x_I */
    for (count i = 0; i < m; i++) {
      vec xi = ZERO;

      EACH_LANE LANE(xi, l) = inner[i * LANES + l] < 0 ? 0 : x[inner[i * LANES + l]];
      for (count j = 0; j < i; j++) t[j] += CONJ(columns[TRI(i) + j]) * xi;
      t[i] = xi / columns[TRI(i) + i];
    }

    /* t += C_BI^H z_B */
    for (count i = 0; i < n; i++) {
      const vec zi = gather(z, outer + i * LANES);

      for (count j = 0; j < m; j++) t[j] += CONJ(below[i * m + j]) * zi;
    }

    /* y_I += C_II t */
    for (count i = 0; i < m; i++) {
      EACH_LANE {
        if (inner[i * LANES + l] < 0) LANE(t[i], l) = 0;
      }
      vec sum = t[i] / columns[TRI(i) + i];
      for (count j = 0; j < i; j++) sum += columns[TRI(i) + j] * t[j];
      EACH_LANE {
        if (inner[i * LANES + l] >= 0) y[inner[i * LANES + l]] += LANE(sum, l);
      }
    }

    /* r_B += C_BI t */
    for (count i = 0; i < n; i++) {
      vec sum = ZERO;

      for (count j = 0; j < m; j++) sum += below[i * m + j] * t[j];
      scatter_add(r, outer + i * LANES, &sum);
    }

    columns += TRI(m) + n * m;
    inner += m * LANES;
    outer += n * LANES;
  }
}
