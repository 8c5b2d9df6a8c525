/* Hybridisation: the inverses G_K of indefinite element matrices, and all that is made from them.

   A cell's DOFs are taken in an order that starts with the m that can have a trace, so the cell's share of
   H = C G C^T comes from the leading triangle. G_K is kept as its Hermitian and its skew-Hermitian part. */
#include "lanes.h"

/* Some batches of cells. Keep in step with CellInverses in native/cell_inverses.py.
   In `rows` and `traces`, a DOF that is dropped, or has no trace, takes another's index. */
typedef struct {
  count          n;         /* the number of DOFs in a cell */
  count          m;         /* the number of those that can have a trace */
  const int32_t *order;     /* (n): each DOF's position in the given element matrices */
  const int32_t *rows;      /* (batches, n, LANES): each DOF's index in the operator's vectors */
  const int32_t *traces;    /* (batches, m, LANES): its index in the trace vectors */
  const int8_t  *signs;     /* (batches, m, LANES): the entries of C; 0 where there is no trace */
  const uint8_t *second;    /* (n): whether a DOF is in the second field, which has no traces */
  const scalar  *factors;   /* (n): G_K inverts the element matrix with its rows times these ... */
  const scalar  *units;     /* (n): ... and its columns times these */
  const scalar  *constant;  /* (n): the function 1 in the second field */
  const vec     *weights;   /* (batches, m): each copy's share of its DOF */
  vec           *hermitian; /* (batches, TRI(n)): the Hermitian part of G_K */
  vec           *skew;      /* (batches, TRI(n)): its skew-Hermitian part, or NULL if that is zero */
} Cells;

/* Returns the larger of the two, or NaN if either is. */
INLINE double max_or_nan(double a, double b)
{
  return a > b || a != a ? a : b;
}

/* Inverts `a` in place, by Gauss-Jordan elimination with partial pivoting. Its n rows are padded to `width` entries.
   Column j of the inverse ends up in column place[j]. */
static void invert_pivoted(count n, count width, scalar *a, int32_t *place)
{
  int32_t pivots[n];

  for (count k = 0; k < n; k++) {
    /* Find the pivot. */
    count  best = k;
    double most = -1;
    for (count i = k; i < n; i++) {
      if (magnitude(a[i * width + k]) > most) {
        best = i;
        most = magnitude(a[i * width + k]);
      }
    }

    /* Swap its row with row k, and scale it. */
    const scalar inverse = 1 / a[best * width + k];
    vec         *pivot   = (vec *)(a + k * width);
    vec         *found   = (vec *)(a + best * width);
    for (count j = 0; j < width / LANES; j++) {
      const vec row = found[j];

      found[j] = pivot[j];
      pivot[j] = row * inverse;
    }

    /* Eliminate column k from the other rows. It then holds a column of the inverse. */
    for (count i = 0; i < n; i++) {
      const scalar multiple = a[i * width + k];

      if (i == k) continue;
      for (count j = 0; j < width / LANES; j++) ((vec *)(a + i * width))[j] -= multiple * pivot[j];
      a[i * width + k] = -multiple * inverse;
    }
    a[k * width + k] = inverse;
    pivots[k]        = best;
    place[k]         = k;
  }

  /* The swaps of rows permute the inverse's columns. */
  for (count k = n - 1; k >= 0; k--) {
    const int32_t swapped = place[k];

    place[k]         = place[pivots[k]];
    place[pivots[k]] = swapped;
  }
}

/* Computes the symmetric scaling that gives the first field a unit diagonal, and the second a largest coupling of 1.
   It is 0 for a dropped DOF. `dropped` is in lanes, and starts at the cell's own. */
static void equilibrate(const Cells *c, const scalar *matrix, count width, const uint8_t *dropped, PetscReal *scale)
{
  const count n = c->n;

  for (int second = 0; second < 2; second++) {
    for (count j = 0; j < n; j++) {
      if (c->second[j] != second) continue;

      double size = sqrt(magnitude(matrix[j * (width + 1)]));
      if (second) {
        for (count i = 0; i < n; i++) {
          if (!c->second[i]) size = max_or_nan(size, magnitude(matrix[i * width + j]) * scale[i]);
        }
      }

      if (dropped[j * LANES]) scale[j] = 0;
      else scale[j] = size > 0 ? 1 / size : 1;
    }
  }
}

/* Copies lane l's matrix to `a`, in the cells' order and units. Meanwhile it fills in that lane of `norms` (2 n), the
   squared norms of the given columns and then of the given rows; and of modes = C A_K constant. */
static void load_cell(const Cells *c, count batch, int l, const scalar *matrix, const uint8_t *dropped, count width,
                      scalar *a, vec *norms, vec *modes)
{
  const count n = c->n;
  const count m = c->m;
  double      column_squares[n];

  memset(column_squares, 0, sizeof(column_squares));
  for (count i = 0; i < n; i++) {
    const scalar *given      = matrix + c->order[i] * n;
    double        row_square = 0;

    for (count j = 0; j < n; j++) {
      const scalar entry = dropped[i * LANES] || dropped[j * LANES] ? 0 : given[c->order[j]];

      row_square += ABS2(entry);
      column_squares[j] += ABS2(entry);
      a[j] = entry * c->factors[i] * c->units[j];
    }
    for (count j = n; j < width; j++) a[j] = 0;
    LANE(norms[n + i], l) = row_square;

    if (i < m) {
      scalar mode = 0;

      for (count j = m; j < n; j++) mode += a[j] * c->constant[j];
      LANE(modes[i], l) = mode * c->signs[(batch * m + i) * LANES + l];
    }
    a += width;
  }
  for (count j = 0; j < n; j++) LANE(norms[j], l) = column_squares[j];
}

/* Inverts the matrices of batches [first, last), which are given cell by cell, into c->hermitian and into `skew`.

   `skew`, `dropped` and the other outputs start at batch `first`. `norms` and `modes` are those of load_cell(). For
   each cell after equilibration, `measures` receives the largest entry of A - A^H and the maximum norm of the inverse.
   `work` is a buffer for n rows of whole vectors. */
void hybrid_invert(const Cells *c, count first, count last, const scalar *matrices, const uint8_t *dropped,
                   scalar *work, vec *skew, vec *norms, vec *modes, double *measures)
{
  const count n     = c->n;
  const count width = (n + LANES - 1) / LANES * LANES;
  PetscReal   scale[n];
  int32_t     place[n];

  for (count b = first; b < last; b++) {
    for (int l = 0; l < LANES; l++) {
      double asymmetry = 0;
      double norm      = 0;

      /* Scale the matrix. A dropped DOF gets the row and column of the identity. */
      load_cell(c, b, l, matrices, dropped + l, width, work, norms, modes);
      equilibrate(c, work, width, dropped + l, scale);
      for (count i = 0; i < n; i++) {
        scalar *row = work + i * width;

        for (count j = 0; j < n; j++) row[j] *= scale[i] * scale[j];
        for (count j = 0; j <= i; j++) asymmetry = max_or_nan(asymmetry, magnitude(row[j] - CONJ(work[j * width + i])));
        if (scale[i] == 0) row[i] = 1;
      }

      invert_pivoted(n, width, work, place);

      /* Undo the scaling, and split the inverse into its two parts. */
      count e = 0; /* the position of (i, j) in the triangle */
      for (count i = 0; i < n; i++) {
        double sum = 0;

        for (count j = 0; j < n; j++) sum += magnitude(work[i * width + j]);
        norm = max_or_nan(norm, sum);
        for (count j = 0; j <= i; j++) {
          const scalar lower = work[i * width + place[j]];
          const scalar upper = CONJ(work[j * width + place[i]]);

          LANE(c->hermitian[b * TRI(n) + e], l) = (lower + upper) * (scale[i] * scale[j] / 2);
          LANE(skew[e], l)                      = (lower - upper) * (scale[i] * scale[j] / 2);
          e++;
        }
      }
      measures[0] = asymmetry;
      measures[1] = norm;

      matrices += n * n;
      measures += 2;
    }
    dropped += n * LANES;
    skew += TRI(n);
    norms += 2 * n;
    modes += c->m;
  }
}

/* Converts one batch's entries of C to m vectors. */
INLINE void load_signs(const Cells *c, count batch, vec *signs)
{
  const int8_t *given = c->signs + batch * c->m * LANES;

  for (count i = 0; i < c->m; i++) {
    vec sign = ZERO;

    EACH_LANE LANE(sign, l) = given[i * LANES + l];
    signs[i] = sign;
  }
}

/* Computes u += below T v + above T^H v, where the diagonal of the triangle T counts only in the first term.
   Taking two rows at a time halves the loads and stores of u. */
INLINE void triangle_product(count n, const vec *t, PetscReal below, PetscReal above, const vec *restrict v,
                             vec *restrict u)
{
  if (n % 2) {
    u[0] += below * t[0] * v[0];
    t++;
  }
  for (count i = n % 2; i < n; i += 2) {
    const vec *next    = t + i + 1; /* row i + 1, as t is row i */
    const vec  own[2]  = {above * v[i], above * v[i + 1]};
    vec        sums[2] = {t[i] * v[i], next[i] * v[i] + next[i + 1] * v[i + 1]};

    for (count j = 0; j < i; j++) {
      __builtin_prefetch((const char *)(t + 2 * j) + 2048);
      sums[0] += t[j] * v[j];
      sums[1] += next[j] * v[j];
      u[j] += CONJ(t[j]) * own[0] + CONJ(next[j]) * own[1];
    }
    u[i] += below * sums[0] + CONJ(next[i]) * own[1];
    u[i + 1] += below * sums[1];
    t += 2 * i + 3;
  }
}

/* Solves the cells' systems, u = G (f_br + C^T y), or their adjoints. Then it adds C u to r, and the weighted mean of
   u's copies to x. f_br is f with each entry split among the DOF's copies, by the same weights.
   Any of f, y, r and x may be NULL, but x needs f. Both f and x are in the operator's own units. */
void hybrid_apply(const Cells *c, count batches, count adjoint, const scalar *f, const scalar *y, scalar *r, scalar *x)
{
  const count   n         = c->n;
  const count   m         = c->m;
  const count   used      = f ? n : m;
  const scalar *in_scale  = adjoint ? c->units : c->factors;
  const scalar *out_scale = adjoint ? c->factors : c->units;
  vec           u[n];
  vec           v[n];
  vec           signs[m];

  for (count b = 0; b < batches; b++) {
    const int32_t *rows    = c->rows + b * n * LANES;
    const int32_t *traces  = c->traces + b * m * LANES;
    const vec     *weights = c->weights + b * m;

    /* v = f_br + C^T y */
    load_signs(c, b, signs);
    for (count i = 0; i < used; i++) {
      v[i] = ZERO;
      u[i] = ZERO;
      if (f) v[i] = gather(f, rows + i * LANES) * in_scale[i];
      if (i < m) v[i] *= weights[i];
      if (i < m && y) v[i] += signs[i] * gather(y, traces + i * LANES);
    }

    /* u = G v */
    triangle_product(used, c->hermitian + b * TRI(n), 1, 1, v, u);
    if (c->skew) triangle_product(used, c->skew + b * TRI(n), adjoint ? -1 : 1, adjoint ? 1 : -1, v, u);

    /* From here on, v is scratch. */
    if (r) {
      for (count i = 0; i < m; i++) {
        v[i] = signs[i] * u[i];
        scatter_add(r, traces + i * LANES, v + i);
      }
    }
    if (x) {
      for (count i = 0; i < n; i++) {
        v[i] = u[i] * out_scale[i];
        if (i < m) v[i] *= weights[i];
        scatter_add(x, rows + i * LANES, v + i);
      }
    }
  }
}

/* Computes `shares`, the Hermitian parts of the cells' shares of H, for batches [first, last).

   It also adds to row t of `sums` (traces, 2 + width): first, for the side with the sign +1 and for that with -1, its
   mode times its share of the diagonal; and then H's entries on the facet whose first trace is facet[t]. */
void hybrid_shares(const Cells *c, count first, count last, const vec *modes, const int32_t *facet, count width,
                   vec *shares, scalar *sums)
{
  const count m = c->m;
  vec         signs[m];

  for (count b = first; b < last; b++) {
    count e = 0; /* the position of (i, j) in the triangle */

    load_signs(c, b, signs);
    for (count i = 0; i < m; i++) {
      for (count j = 0; j <= i; j++) {
        shares[e] = c->hermitian[b * TRI(c->n) + e] * signs[i] * signs[j];
        e++;
      }
    }

    for (int l = 0; l < LANES; l++) {
      const int32_t *traces = c->traces + b * m * LANES + l;

      for (count i = 0; i < m; i++) {
        const count t     = traces[i * LANES];
        const count start = facet[t];
        if (LANE(signs[i], l) == 0) continue;

        const int side = LANE(signs[i], l) != 1;
        sums[t * (2 + width) + side] += LANE(modes[i], l) * LANE(shares[TRI(i) + i], l);
        for (count j = 0; j <= i; j++) {
          const count s = traces[j * LANES];

          if (LANE(signs[j], l) == 0 || facet[s] != start) continue;
          sums[t * (2 + width) + 2 + s - start] += LANE(shares[TRI(i) + j], l);
          if (j < i) sums[s * (2 + width) + 2 + t - start] += CONJ(LANE(shares[TRI(i) + j], l));
        }
      }
    }

    shares += TRI(m);
    modes += m;
  }
}

/* Computes each cell's share of the Galerkin product Z^H H Z.

   `traces` and `signs` are (batches, m, LANES), and the batches' `triangles` are `stride` vectors apart. Those are the
   cells' shares of H if `has_signs`, and otherwise give them once their rows and columns are multiplied by the signs.
   Row t of Z holds z[2 t] and z[2 t + 1], in the columns `cells` of the sides with the signs +1 and -1. On entry,
   `columns` (cells, size) holds -1 and `blocks` (cells, size, size) zeros. `size` must exceed the number of a cell's
   neighbours. */
void trace_galerkin(count batches, count m, const int32_t *traces, const int8_t *signs, const vec *triangles,
                    count stride, count has_signs, const scalar *z, const PetscInt *cells, count size,
                    PetscInt *columns, scalar *blocks)
{
  scalar own[m];           /* each row's entry of C^T Z in the cell's own column, which is its first */
  scalar other[m];         /* that in the neighbour's column */
  scalar product[m][size]; /* G_K C^T Z */
  count  slot[m];          /* the place of the neighbour's column in `columns` */

  for (count b = 0; b < batches; b++) {
    for (int l = 0; l < LANES; l++) {
      const vec *g = triangles + b * stride;

      /* Find the cell's rows of C^T Z, and list their columns. */
      memset(product, 0, sizeof(product));
      for (count i = 0; i < m; i++) {
        const count at   = (b * m + i) * LANES + l;
        const count sign = signs[at];
        const count side = 2 * (count)traces[at] + (sign < 0);

        slot[i]  = 0;
        other[i] = 0;
        own[i]   = 0;
        if (!sign) continue;

        own[i]     = (has_signs ? 1 : sign) * z[side];
        other[i]   = (has_signs ? 1 : sign) * z[side ^ 1];
        columns[0] = cells[side];
        while (columns[slot[i]] >= 0 && columns[slot[i]] != cells[side ^ 1]) slot[i]++;
        columns[slot[i]] = cells[side ^ 1];
      }

      /* Multiply them by G_K. */
      for (count i = 0; i < m; i++) {
        for (count j = 0; j < m; j++) {
          const scalar entry = j <= i ? LANE(g[TRI(i) + j], l) : CONJ(LANE(g[TRI(j) + i], l));

          product[j][0] += CONJ(entry) * own[i];
          product[j][slot[i]] += CONJ(entry) * other[i];
        }
      }

      /* Multiply that by their adjoint. */
      for (count i = 0; i < m; i++) {
        for (count k = 0; k < size; k++) {
          blocks[k] += CONJ(own[i]) * product[i][k];
          blocks[slot[i] * size + k] += CONJ(other[i]) * product[i][k];
        }
      }

      columns += size;
      blocks += size * size;
    }
  }
}
