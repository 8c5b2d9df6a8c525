/* Hybridisation: the inverses G_K of indefinite element matrices, and all that is made from them.

   A cell's DOFs are taken in an order that starts with the m that can have a trace, so the cell's share of
   H = C G C^T comes from the leading triangle. G_K is kept as its Hermitian and its skew-Hermitian part. */
#include "lanes.h"

/* Keep in step with CellInverses in native/hybrid.py. Index arrays are in lanes. */
typedef struct {
  count          n, m;
  const int32_t *order, *rows, *traces; /* a DOF that is dropped, or has no trace, takes another's index */
  const int8_t  *signs;           /* the entries of C; 0 where there is no trace */
  const uint8_t *second;          /* (n): whether a DOF's field has no traces */
  const scalar  *factors, *units; /* (n): G_K inverts the element matrix with its rows and its columns times these */
  const scalar  *constant;        /* (n): the function 1 in the second field */
  const vec     *weights;         /* (batches, m): each copy's share of its DOF */
  vec           *hermitian, *skew; /* the second is NULL if it is zero */
} Cells;

INLINE double magnitude(scalar value)
{
#if defined(PETSC_USE_COMPLEX)
  return sqrt(ABS2(value));
#else
  return fabs(value);
#endif
}

/* The larger of the two, or NaN if either is. */
INLINE double worse(double a, double b)
{
  return a > b || a != a ? a : b;
}

/* Gauss-Jordan elimination with partial pivoting, on rows of `width` entries. Column j of the inverse ends up in
   column `place[j]`. */
static void invert_pivoted(count n, count width, scalar *a, int32_t *place)
{
  int32_t pivots[n];

  for (count k = 0; k < n; k++) {
    count  best = k;
    double most = -1;
    for (count i = k; i < n; i++)
      if (magnitude(a[i * width + k]) > most) most = magnitude(a[(best = i) * width + k]);
    const scalar inverse = 1 / a[best * width + k];
    vec         *pivot = (vec *)(a + k * width), *found = (vec *)(a + best * width);
    for (count j = 0; j < width / LANES; j++) {
      const vec row = found[j];
      found[j] = pivot[j], pivot[j] = row * inverse;
    }
    for (count i = 0; i < n; i++) {
      const scalar multiple = a[i * width + k];
      if (i == k) continue;
      for (count j = 0; j < width / LANES; j++) ((vec *)(a + i * width))[j] -= multiple * pivot[j];
      a[i * width + k] = -multiple * inverse;
    }
    a[k * width + k] = inverse, pivots[k] = best, place[k] = k;
  }
  for (count k = n - 1; k >= 0; k--) {
    const int32_t held = place[k];
    place[k] = place[pivots[k]], place[pivots[k]] = held;
  }
}

/* The symmetric scaling that gives the first field a unit diagonal, and the second a largest coupling of 1. It is 0 for
   a dropped DOF. `dropped` is in lanes, and starts at the cell's own. */
static void equilibrate(const Cells *c, const scalar *matrix, count width, const uint8_t *dropped, PetscReal *scale)
{
  const count n = c->n;

  for (int second = 0; second < 2; second++)
    for (count j = 0; j < n; j++) {
      if (c->second[j] != second) continue;
      double size = sqrt(magnitude(matrix[j * (width + 1)]));
      for (count i = 0; second && i < n; i++)
        if (!c->second[i]) size = worse(size, magnitude(matrix[i * width + j]) * scale[i]);
      scale[j] = dropped[j * LANES] ? 0 : size > 0 ? 1 / size : 1;
    }
}

/* Copies lane l's matrix to `a`, in the cells' order and units. Meanwhile it fills in that lane of `norms` (2 n), the
   squared norms of the given columns and then of the given rows; and of modes = C A_K constant. */
static void load_cell(const Cells *c, count batch, int l, const scalar *matrix, const uint8_t *dropped, count width,
                      scalar *a, vec *norms, vec *modes)
{
  const count n = c->n, m = c->m;
  double      columns[n];

  memset(columns, 0, sizeof(columns));
  for (count i = 0; i < n; i++, a += width) {
    const scalar *given = matrix + c->order[i] * n;
    double        row   = 0;
    scalar        mode  = 0;
    for (count j = 0; j < n; j++) {
      const scalar entry = dropped[i * LANES] || dropped[j * LANES] ? 0 : given[c->order[j]];
      row += ABS2(entry), columns[j] += ABS2(entry);
      a[j] = entry * c->factors[i] * c->units[j];
    }
    for (count j = n; j < width; j++) a[j] = 0;
    LANE(norms[n + i], l) = row;
    for (count j = m; i < m && j < n; j++) mode += a[j] * c->constant[j];
    if (i < m) LANE(modes[i], l) = mode * c->signs[(batch * m + i) * LANES + l];
  }
  for (count j = 0; j < n; j++) LANE(norms[j], l) = columns[j];
}

/* Inverts batches [first, last), whose matrices are given cell by cell, into `hermitian` and into `skew`, which starts
   at the first batch as `dropped` and all other outputs do. For each cell after equilibration, measures gets the
   largest entry of A - A^H and the maximum norm of the inverse. `work` has room for n rows of whole vectors. */
void hybrid_invert(const Cells *c, count first, count last, const scalar *matrices, const uint8_t *dropped,
                   scalar *work, vec *skew, vec *norms, vec *modes, double *measures)
{
  const count n = c->n, width = (n + LANES - 1) / LANES * LANES;
  PetscReal   scale[n];
  int32_t     place[n];

  for (count b = first; b < last; b++, dropped += n * LANES, skew += TRI(n), norms += 2 * n, modes += c->m)
    for (int l = 0; l < LANES; l++, matrices += n * n, measures += 2) {
      double asymmetry = 0, norm = 0;
      load_cell(c, b, l, matrices, dropped + l, width, work, norms, modes);
      equilibrate(c, work, width, dropped + l, scale);
      for (count i = 0; i < n; i++) {
        scalar *row = work + i * width;
        for (count j = 0; j < n; j++) row[j] *= scale[i] * scale[j];
        for (count j = 0; j <= i; j++) asymmetry = worse(asymmetry, magnitude(row[j] - CONJ(work[j * width + i])));
        if (scale[i] == 0) row[i] = 1;
      }
      invert_pivoted(n, width, work, place);
      for (count i = 0, e = 0; i < n; i++) {
        double sum = 0;
        for (count j = 0; j < n; j++) sum += magnitude(work[i * width + j]);
        norm = worse(norm, sum);
        for (count j = 0; j <= i; j++, e++) {
          const scalar lower = work[i * width + place[j]], upper = CONJ(work[j * width + place[i]]);
          LANE(c->hermitian[b * TRI(n) + e], l) = (lower + upper) * (scale[i] * scale[j] / 2);
          LANE(skew[e], l)                      = (lower - upper) * (scale[i] * scale[j] / 2);
        }
      }
      measures[0] = asymmetry, measures[1] = norm;
    }
}

INLINE void load_signs(const Cells *c, count batch, vec *signs)
{
  const int8_t *given = c->signs + batch * c->m * LANES;

  for (count i = 0; i < c->m; i++) {
    vec sign = ZERO;
    EACH_LANE LANE(sign, l) = given[i * LANES + l];
    signs[i] = sign;
  }
}

/* u += below T v + above T^H v, where the diagonal of the triangle T counts only once, below. Two rows at a time halve
   the loads and stores of u. */
INLINE void triangle_product(count n, const vec *t, PetscReal below, PetscReal above, const vec *restrict v,
                             vec *restrict u)
{
  if (n % 2) u[0] += below * *t++ * v[0];
  for (count i = n % 2; i < n; t += 2 * i + 3, i += 2) {
    const vec *next = t + i + 1, own[2] = {above * v[i], above * v[i + 1]};
    vec        sums[2] = {t[i] * v[i], next[i] * v[i] + next[i + 1] * v[i + 1]};
    for (count j = 0; j < i; j++) {
      __builtin_prefetch((const char *)(t + 2 * j) + 2048);
      sums[0] += t[j] * v[j], sums[1] += next[j] * v[j];
      u[j] += CONJ(t[j]) * own[0] + CONJ(next[j]) * own[1];
    }
    u[i] += below * sums[0] + CONJ(next[i]) * own[1], u[i + 1] += below * sums[1];
  }
}

/* With u = G (f_br + C^T y), or its adjoint's product: r += C u, and x += the weighted mean of u's copies. Any of the four may
   be NULL, but x needs f. f and x are in the operator's own units. */
void hybrid_apply(const Cells *c, count batches, count adjoint, const scalar *f, const scalar *y, scalar *r, scalar *x)
{
  const count   n = c->n, m = c->m, used = f ? n : m;
  const scalar *in = adjoint ? c->units : c->factors, *out = adjoint ? c->factors : c->units;
  vec           u[n], v[n], signs[m];

  for (count b = 0; b < batches; b++) {
    const int32_t *rows = c->rows + b * n * LANES, *traces = c->traces + b * m * LANES;
    const vec     *weights = c->weights + b * m;
    load_signs(c, b, signs);
    for (count i = 0; i < used; i++) {
      u[i] = v[i] = ZERO;
      if (f) v[i] = gather(f, rows + i * LANES) * in[i];
      if (i < m) v[i] *= weights[i];
      if (i < m && y) v[i] += signs[i] * gather(y, traces + i * LANES);
    }
    triangle_product(used, c->hermitian + b * TRI(n), 1, 1, v, u);
    if (c->skew) triangle_product(used, c->skew + b * TRI(n), adjoint ? -1 : 1, adjoint ? 1 : -1, v, u);
    for (count i = 0; r && i < m; i++) v[i] = signs[i] * u[i], scatter_add(r, traces + i * LANES, v + i);
    for (count i = 0; x && i < n; i++) {
      v[i] = u[i] * out[i];
      if (i < m) v[i] *= weights[i];
      scatter_add(x, rows + i * LANES, v + i);
    }
  }
}

/* For batches [first, last): shares = the Hermitian parts of the cells' shares of H. Row t of `sums` (traces, 2 + width)
   receives each side's mode times its share of the diagonal, and then H's entries on the facet that starts at
   facet[t]. */
void hybrid_shares(const Cells *c, count first, count last, const vec *modes, const int32_t *facet, count width,
                   vec *shares, scalar *sums)
{
  const count m = c->m;
  vec         signs[m];

  for (count b = first; b < last; b++, shares += TRI(m), modes += m) {
    load_signs(c, b, signs);
    for (count i = 0, e = 0; i < m; i++)
      for (count j = 0; j <= i; j++, e++) shares[e] = c->hermitian[b * TRI(c->n) + e] * signs[i] * signs[j];
    for (int l = 0; l < LANES; l++) {
      const int32_t *traces = c->traces + b * m * LANES + l;
      for (count i = 0; i < m; i++) {
        const count t = traces[i * LANES], start = facet[t];
        if (LANE(signs[i], l) == 0) continue;
        sums[t * (2 + width) + (LANE(signs[i], l) != 1)] += LANE(modes[i], l) * LANE(shares[TRI(i) + i], l);
        for (count j = 0; j <= i; j++) {
          const count s = traces[j * LANES];
          if (LANE(signs[j], l) == 0 || facet[s] != start) continue;
          sums[t * (2 + width) + 2 + s - start] += LANE(shares[TRI(i) + j], l);
          if (j < i) sums[s * (2 + width) + 2 + t - start] += CONJ(LANE(shares[TRI(i) + j], l));
        }
      }
    }
  }
}

/* Each cell's share of Z^H H Z, for batches [first, last). Row t of Z holds z[2 t] and z[2 t + 1], in the columns
   `cells` of the side with +1 and with -1. On entry, `columns` (cells, size) holds -1 and `blocks` (cells, size, size)
   zeros; size must exceed the number of a cell's neighbours. */
void hybrid_galerkin(const Cells *c, count first, count last, const scalar *z, const PetscInt *cells, count size,
                     PetscInt *columns, scalar *blocks)
{
  const count m = c->m;
  scalar      own[m], other[m], product[m][size];
  count       slot[m];

  for (count b = first; b < last; b++)
    for (int l = 0; l < LANES; l++, columns += size, blocks += size * size) {
      const vec *g = c->hermitian + b * TRI(c->n);
      memset(product, 0, sizeof(product));
      for (count i = 0; i < m; i++) {
        const count at = (b * m + i) * LANES + l, sign = c->signs[at], side = 2 * (count)c->traces[at] + (sign < 0);
        own[i] = other[i] = slot[i] = 0;
        if (!sign) continue;
        own[i] = sign * z[side], other[i] = sign * z[side ^ 1], columns[0] = cells[side];
        while (columns[slot[i]] >= 0 && columns[slot[i]] != cells[side ^ 1]) slot[i]++;
        columns[slot[i]] = cells[side ^ 1];
      }
      for (count i = 0; i < m; i++)
        for (count j = 0; j < m; j++) {
          const scalar entry = j <= i ? LANE(g[TRI(i) + j], l) : CONJ(LANE(g[TRI(j) + i], l));
          product[j][0] += CONJ(entry) * own[i], product[j][slot[i]] += CONJ(entry) * other[i];
        }
      for (count i = 0; i < m; i++)
        for (count k = 0; k < size; k++)
          blocks[k] += CONJ(own[i]) * product[i][k], blocks[slot[i] * size + k] += CONJ(other[i]) * product[i][k];
    }
}
