/* Static condensation of general element matrices, by an LU factor of each interior block with row pivoting.

   A cell has m interior DOFs, which come first, and s kept ones. With P the pivoting,

       P A = [ L    0 ] [ U  U_s ]
             [ L_s  I ] [ 0  S   ].

   The Schur complement S is kept as the lower triangles of S and of S^H. */
#include "lanes.h"

/* Some batches of cells. Keep in step with EliminatedCells in native/elimination.py. */
typedef struct {
  count          m;        /* the number of interior DOFs in a cell */
  count          s;        /* the number of kept DOFs */
  count          spare;    /* the index in `rows` of a DOF that is constrained, or in a padding cell */
  const int32_t *order;    /* (m + s): each DOF's position in the given element matrices */
  const int32_t *rows;     /* (batches, m + s, LANES): its index in the operator's ghosted vectors */
  const int32_t *kept;     /* (batches, s, LANES): its index in the reduced system's ghosted vectors */
  const int32_t *interior; /* (batches, m, LANES): as `rows`, with 0 for `spare` */
  int32_t       *pivoted;  /* the same in the order of the pivots */
  vec           *lower;    /* (batches, TRI(m - 1) + s m): the rows of L without its diagonal, then those of L_s */
  vec           *upper;    /* (batches, TRI(m) + s m): the rows of [U U_s] from the last, with the diagonal inverted */
  vec           *partial;  /* (batches, m): what the forward substitution leaves for the backward one */
} Cells;

/* What the elimination reads and adds to, beside the cells. Keep in step with Totals in native/elimination.py. */
typedef struct {
  const scalar *row_scale;      /* what multiplies each row of the reduced matrix */
  const scalar *column_scale;   /* and each column */
  scalar       *diagonal;       /* the diagonal of that matrix */
  scalar       *schur_squares;  /* the sums of the cells' squares in each of its rows */
  scalar       *column_squares; /* the same in each column of the operator */
  scalar       *row_squares;    /* and in each of its rows */
} Totals;

enum { PANEL = 4 }; /* so many columns are eliminated in one pass over the rest of the matrix */

/* A row is swapped in only if its scaled entry, squared, is this many times that on the diagonal. */
static const double SWAP_GAIN = 16;

/* Copies a batch's matrices to `a`, with zeros for the spare DOFs, and adds to the operator's squared norms.
   `used` receives 0 for those DOFs and 1 for the others. */
static void load_batch(const Cells *c, const Totals *totals, const int32_t *rows, const scalar *matrices, vec *a,
                       vec *used)
{
  const count n = c->m + c->s;
  int32_t     cell[LANES]; /* the offset of each lane's matrix in its batch */
  vec         columns[n];

  EACH_LANE cell[l] = l * n * n;
  for (count i = 0; i < n; i++) {
    used[i]    = ZERO;
    columns[i] = ZERO;
    EACH_LANE LANE(used[i], l) = rows[i * LANES + l] != c->spare;
  }

  for (count i = 0; i < n; i++) {
    const scalar *given = matrices + c->order[i] * n;
    vec           row   = ZERO;

    for (count j = 0; j < n; j++) {
      const vec entry = gather(given + c->order[j], cell) * (used[i] * used[j]);

      a[i * n + j] = entry;
      row += ABS2(entry);
      columns[j] += ABS2(entry);
    }
    scatter_add(totals->row_squares, rows + i * LANES, &row);
  }
  for (count j = 0; j < n; j++) scatter_add(totals->column_squares, rows + j * LANES, columns + j);
}

/* In each lane, swaps the interior row that has the best pivot for column k with row k. */
static void pivot(count m, count n, count k, vec *a, vec *weights, int32_t *pivoted)
{
  vec squares[m];

  for (count i = k; i < m; i++) squares[i] = ABS2(a[i * n + k]) * weights[i];
  for (int l = 0; l < LANES; l++) {
    count  best = k;
    double most = SWAP_GAIN * REAL(LANE(squares[k], l));

    for (count i = k + 1; i < m; i++) {
      if (REAL(LANE(squares[i], l)) > most) {
        best = i;
        most = REAL(LANE(squares[i], l));
      }
    }
    if (best == k) continue;

    for (count j = 0; j < n; j++) {
      const scalar entry = LANE(a[k * n + j], l);

      LANE(a[k * n + j], l)    = LANE(a[best * n + j], l);
      LANE(a[best * n + j], l) = entry;
    }
    const scalar  weight = LANE(weights[k], l);
    const int32_t row    = pivoted[k * LANES + l];

    LANE(weights[k], l)       = LANE(weights[best], l);
    LANE(weights[best], l)    = weight;
    pivoted[k * LANES + l]    = pivoted[best * LANES + l];
    pivoted[best * LANES + l] = row;
  }
}

/* Subtracts from columns [from, n) of `row` its multiples of the `depth` rows of U that start with row `first`. */
INLINE void update_row(count n, count first, count depth, count from, const vec *a, vec *row)
{
  vec multiples[PANEL];

  for (count p = 0; p < depth; p++) multiples[p] = row[first + p];
  for (count j = from; j < n; j++) {
    vec entry = row[j];

    for (count p = 0; p < depth; p++) entry -= multiples[p] * a[(first + p) * n + j];
    row[j] = entry;
  }
}

/* Eliminates the first m columns of `a` in place, and leaves the pivots inverted. */
static void factorise_batch(count m, count n, vec *a, vec *weights, int32_t *pivoted)
{
  for (count first = 0; first < m; first += PANEL) {
    const count last = first + PANEL < m ? first + PANEL : m;

    for (count k = first; k < last; k++) {
      pivot(m, n, k, a, weights, pivoted);
      const vec inverse = 1 / a[k * n + k];

      a[k * n + k] = inverse;
      for (count i = k + 1; i < n; i++) {
        const vec multiple = a[i * n + k] * inverse;

        a[i * n + k] = multiple;
        for (count j = k + 1; j < last; j++) a[i * n + j] -= multiple * a[k * n + j];
      }
    }

    for (count i = first + 1; i < n; i++) {
      const count depth = (i < last ? i : last) - first;

      if (depth == PANEL) update_row(n, first, PANEL, last, a, a + i * n); /* which the compiler unrolls */
      else update_row(n, first, depth, last, a, a + i * n);
    }
  }
}

/* Copies the factors of batch b from `a`. A spare DOF gets 0 as its inverse pivot, so that its solution is 0. */
static void store_factors(const Cells *c, count b, const vec *a, const vec *used)
{
  const count m     = c->m;
  const count n     = m + c->s;
  vec        *lower = c->lower + b * (TRI(m - 1) + c->s * m);
  vec        *upper = c->upper + b * (TRI(m) + c->s * m);

  for (count i = 0; i < n; i++) {
    for (count j = 0; j < i && j < m; j++) *lower++ = a[i * n + j];
  }
  for (count i = m - 1; i >= 0; i--) {
    *upper++ = a[i * n + i] * used[i];
    for (count j = i + 1; j < n; j++) *upper++ = a[i * n + j];
  }
}

/* Scales the Schur complement, whose rows in `a` are n apart, into its two triangles, and adds to the totals.
   `squares` receives the squared Frobenius norms of the lower triangle of S - S^H, and of S. */
static void store_schur(count s, count n, const Totals *totals, const int32_t *kept, const vec *a, vec *schur,
                        vec *adjoint, vec *squares)
{
  vec left[s + 1];
  vec right[s + 1];
  vec rows[s + 1];
  vec skew = ZERO;
  vec all  = ZERO;

  for (count i = 0; i < s; i++) {
    left[i]  = gather(totals->row_scale, kept + i * LANES);
    right[i] = gather(totals->column_scale, kept + i * LANES);
    rows[i]  = ZERO;
    for (count j = 0; j <= i; j++) {
      const vec below = a[i * n + j] * left[i] * right[j];
      const vec above = CONJ(a[j * n + i]) * left[j] * right[i];

      *schur++   = below;
      *adjoint++ = above;
      skew += ABS2(below - above);
      rows[i] += ABS2(below);
      if (j < i) rows[j] += ABS2(above);
    }
    scatter_add(totals->diagonal, kept + i * LANES, schur - 1);
  }
  for (count i = 0; i < s; i++) {
    scatter_add(totals->schur_squares, kept + i * LANES, rows + i);
    all += rows[i];
  }
  squares[0] = skew;
  squares[1] = all;
}

/* Condenses the matrices of batches [first, last), which are given cell by cell. `a` is a buffer for one batch.

   Pivots are compared after the columns are multiplied by `units` (m + s), and the rows scaled to length 1.
   The outputs start at batch `first`. For each batch, `measures` receives the two squares of store_schur(), and then
   the sum of the scaled pivots' inverse squares. */
void eliminate_cells(const Cells *c, const Totals *totals, count first, count last, const scalar *matrices,
                     const scalar *units, vec *a, vec *schur, vec *adjoint, vec *measures)
{
  const count m = c->m;
  const count s = c->s;
  const count n = m + s;
  vec         used[n];
  vec         weights[m + 1]; /* the inverse squared length of each interior row */

  for (count b = first; b < last; b++) {
    int32_t *pivoted = c->pivoted + b * m * LANES;

    load_batch(c, totals, c->rows + b * n * LANES, matrices, a, used);
    for (count i = 0; i < m; i++) {
      vec square = ZERO;

      a[i * n + i] += 1 - used[i];
      for (count j = 0; j < n; j++) square += ABS2(a[i * n + j] * units[j]);
      weights[i] = 1 / square;
    }

    memcpy(pivoted, c->interior + b * m * LANES, m * LANES * sizeof(int32_t));
    factorise_batch(m, n, a, weights, pivoted);
    store_factors(c, b, a, used);
    store_schur(s, n, totals, c->kept + b * s * LANES, a + m * n + m, schur, adjoint, measures);

    measures[2] = ZERO;
    for (count i = 0; i < m; i++) measures[2] += ABS2(a[i * n + i] / units[i]) / weights[i];

    matrices += LANES * n * n;
    schur += TRI(s);
    adjoint += TRI(s);
    measures += 3;
  }
}

/* Returns the sum of row[j] v[j]. Two partial sums hide the latency of the additions. */
INLINE vec row_product(count size, const vec *row, const vec *v)
{
  vec even = ZERO;
  vec odd  = ZERO;

  if (size % 2) even = row[size - 1] * v[size - 1];
  for (count j = 0; j + 1 < size; j += 2) {
    __builtin_prefetch((const char *)(row + j) + 2048);
    even += row[j] * v[j];
    odd += row[j + 1] * v[j + 1];
  }
  return even + odd;
}

/* Substitutes forward for the load f on the interior DOFs, and adds what that leaves on the kept ones to r. */
void condense_load(const Cells *c, count batches, count adjoint, const scalar *f, scalar *r)
{
  const count m = c->m;
  const count s = c->s;
  const count n = m + s;
  vec         z[n];

  for (count b = 0; b < batches; b++) {
    const int32_t *rows = (adjoint ? c->interior : c->pivoted) + b * m * LANES;

    for (count i = 0; i < n; i++) z[i] = i < m ? gather(f, rows + i * LANES) : ZERO;
    if (adjoint) {
      const vec *row = c->upper + (b + 1) * (TRI(m) + s * m);

      for (count i = 0; i < m; i++) {
        row -= n - i;
        z[i] *= CONJ(row[0]);
        for (count j = i + 1; j < n; j++) z[j] -= CONJ(row[j - i]) * z[i];
      }
    } else {
      const vec *row = c->lower + b * (TRI(m - 1) + s * m);

      for (count i = 1; i < n; i++) {
        const count size = i < m ? i : m;

        z[i] -= row_product(size, row, z);
        row += size;
      }
    }

    for (count i = 0; i < m; i++) c->partial[b * m + i] = z[i];
    for (count i = 0; i < s; i++) scatter_add(r, c->kept + (b * s + i) * LANES, z + m + i);
  }
}

/* Substitutes backward after condense_load(), given the solution y on the kept DOFs. Adds the interior ones to x. */
void recover_interior(const Cells *c, count batches, count adjoint, const scalar *y, scalar *x)
{
  const count m = c->m;
  const count s = c->s;
  const count n = m + s;
  vec         z[n];

  for (count b = 0; b < batches; b++) {
    const int32_t *rows = (adjoint ? c->pivoted : c->interior) + b * m * LANES;

    for (count i = 0; i < m; i++) z[i] = c->partial[b * m + i];
    for (count i = 0; i < s; i++) z[m + i] = gather(y, c->kept + (b * s + i) * LANES);
    if (adjoint) {
      const vec *row = c->lower + (b + 1) * (TRI(m - 1) + s * m);

      for (count i = n - 1; i > 0; i--) {
        const count size = i < m ? i : m;

        row -= size;
        for (count j = 0; j < size; j++) z[j] -= CONJ(row[j]) * z[i];
      }
    } else {
      const vec *row = c->upper + b * (TRI(m) + s * m);

      for (count i = m - 1; i >= 0; i--) {
        z[i] = (z[i] - row_product(n - i - 1, row + 1, z + i + 1)) * row[0];
        row += n - i;
      }
    }

    for (count i = 0; i < m; i++) scatter_add(x, rows + i * LANES, z + i);
  }
}

/* Computes y += S x, where S is the sum of matrices with the lower triangles `below`, whose adjoints have `above`. */
void apply_triangles(count batches, count s, const int32_t *index, const vec *below, const vec *above, const scalar *x,
                     scalar *y)
{
  vec u[s + 1];
  vec v[s + 1];

  for (count b = 0; b < batches; b++) {
    for (count i = 0; i < s; i++) {
      const vec own = gather(x, index + i * LANES);
      vec       sum = below[i] * own;

      for (count j = 0; j < i; j++) {
        __builtin_prefetch((const char *)(below + j) + 2048);
        sum += below[j] * v[j];
        u[j] += CONJ(above[j]) * own;
      }
      v[i] = own;
      u[i] = sum;
      below += i + 1;
      above += i + 1;
    }
    for (count i = 0; i < s; i++) scatter_add(y, index + i * LANES, u + i);
    index += s * LANES;
  }
}
