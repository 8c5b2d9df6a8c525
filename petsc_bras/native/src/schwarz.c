/* Dense blocks of sparse matrices, and multiplicative Schwarz sweeps.

   Sets of indices are padded with -1; sets of rows only at their end. `where` is scratch with one entry for each
   column, and holds -1 before and after. */
#include "lanes.h"

/* The three arguments that give a sparse matrix A. */
#define CSR const count *start, const int32_t *columns, const scalar *values

/* Sets where[set[j]] to j if `on`, and otherwise back to -1. */
static void mark(count size, const int32_t *set, int32_t *where, int on)
{
  for (count j = 0; j < size; j++) {
    if (set[j] >= 0) where[set[j]] = on ? j : -1;
  }
}

/* Adds A[rows[b], cols[b]] to blocks[b], for `blocks` of shape (batch, m, n). */
void extract(count batch, count m, count n, CSR, const int32_t *rows, const int32_t *cols, int32_t *where,
             scalar *blocks)
{
  for (count b = 0; b < batch; b++) {
    mark(n, cols, where, 1);
    for (count i = 0; i < m && rows[i] >= 0; i++) {
      for (count k = start[rows[i]]; k < start[rows[i] + 1]; k++) {
        if (where[columns[k]] >= 0) blocks[i * n + where[columns[k]]] += values[k];
      }
    }
    mark(n, cols, where, 0);

    rows += m;
    cols += n;
    blocks += m * n;
  }
}

/* Adds its adjoint to an n by n matrix. Tiles keep the transposition in cache. */
INLINE void add_adjoint(count n, scalar *block)
{
  enum { TILE = 16 };

  for (count top = 0; top < n; top += TILE) {
    for (count left = 0; left <= top; left += TILE) {
      for (count i = top; i < top + TILE && i < n; i++) {
        for (count j = left; j < left + TILE && j <= i; j++) {
          block[i * n + j] += CONJ(block[j * n + i]);
          block[j * n + i] = CONJ(block[i * n + j]);
        }
      }
    }
  }
}

/* Adds to blocks[b] the sum of weight[j] g_j^H g_j over the rows g_j of A that are in rows[b]. The block is on cols[b],
   which must hold all columns of those rows. */
void local_gram(count batch, count m, count n, CSR, const scalar *weight, const int32_t *rows, const int32_t *cols,
                int32_t *where, scalar *blocks)
{
  scalar strip[4][n + 1];

  for (count b = 0; b < batch; b++) {
    count first = 0;

    mark(n, cols, where, 1);
    while (first < m && rows[first] >= 0) {
      const int32_t *pattern = columns + start[rows[first]];
      const count    length  = start[rows[first] + 1] - start[rows[first]];
      count          last;

      /* Find the successive rows [first, last) that have this pattern. */
      for (last = first + 1; last < m && rows[last] >= 0; last++) {
        if (start[rows[last] + 1] - start[rows[last]] != length) break;
        if (memcmp(pattern, columns + start[rows[last]], length * sizeof(int32_t))) break;
      }

      /* Sum their products densely, four rows of the lower triangle at a time, and then add those to the block. */
      for (count i = 0; i < length; i += 4) {
        const count height = length - i < 4 ? length - i : 4;
        const count width  = i + height;

        for (int s = 0; s < 4; s++) memset(strip[s], 0, width * sizeof(scalar));
        for (count r = first; r < last; r++) {
          const scalar *restrict g = values + start[rows[r]];
          scalar a[4];

          for (int s = 0; s < 4; s++) a[s] = s < height ? weight[rows[r]] * CONJ(g[i + s]) : 0;
          for (count j = 0; j < width; j++) {
            UNROLL for (int s = 0; s < 4; s++) strip[s][j] += a[s] * g[j];
          }
        }
        for (int s = 0; s < height; s++) {
          scalar *row = blocks + where[pattern[i + s]] * n;

          for (count j = 0; j < i + s; j++) row[where[pattern[j]]] += strip[s][j];
          row[where[pattern[i + s]]] += strip[s][i + s] / 2;
        }
      }
      first = last;
    }
    mark(n, cols, where, 0);

    /* Only half of each product was added; its adjoint is the other half. */
    add_adjoint(n, blocks);

    rows += m;
    cols += n;
    blocks += n * n;
  }
}

/* In solve(): entry k of the factor in full precision, and the LANES entries from k on. */
#define ENTRY(k) (is_single ? (scalar)((const single *)factor)[k] : ((const scalar *)factor)[k])
#define ENTRIES(k) \
  (is_single ? WIDEN(*(const single_vec *)((const single *)factor + (k))) \
             : *(const vec *)((const scalar *)factor + (k)))

/* Returns the sum of the lanes. Unlike lane_sum(), it keeps the imaginary part. */
INLINE scalar total(vec v)
{
  scalar sum = 0;

  EACH_LANE sum += LANE(v, l);
  return sum;
}

/* Computes r = (C C^H)^-1 r, for a Cholesky factor C stored by rows. */
INLINE void solve(int is_single, count n, const void *factor, scalar *r)
{
  /* r = C^-1 r */
  for (count i = 0; i < n; i++) {
    vec   even = ZERO;
    vec   odd  = ZERO;
    count j    = 0;

    for (; j + 2 * LANES <= i; j += 2 * LANES) {
      even += ENTRIES(TRI(i) + j) * *(vec *)(r + j);
      odd += ENTRIES(TRI(i) + j + LANES) * *(vec *)(r + j + LANES);
    }
    scalar sum = r[i] - total(even + odd);
    for (; j < i; j++) sum -= ENTRY(TRI(i) + j) * r[j];
    r[i] = sum / ENTRY(TRI(i) + i);
  }

  /* r = C^-H r */
  for (count i = n - 1; i >= 0; i--) {
    const scalar ri = r[i] / ENTRY(TRI(i) + i);
    count        j  = 0;

    r[i] = ri;
    for (; j + LANES <= i; j += LANES) *(vec *)(r + j) -= CONJ(ENTRIES(TRI(i) + j)) * ri;
    for (; j < i; j++) r[j] -= CONJ(ENTRY(TRI(i) + j)) * ri;
  }
}

/* Lists the entries of each row of each set that lie in columns outside the set, as a CSR matrix with one row for
   each entry of `members`. Without `out_columns` it only fills `out_start`, which starts at 0. */
void crossings(count sets, const count *set_start, const int32_t *members, CSR, int32_t *where, count *out_start,
               int32_t *out_columns, scalar *out_values)
{
  count next = 0;

  for (count s = 0; s < sets; s++) {
    mark(set_start[s + 1] - set_start[s], members + set_start[s], where, 1);
    for (count i = set_start[s]; i < set_start[s + 1]; i++) {
      for (count k = start[members[i]]; k < start[members[i] + 1]; k++) {
        if (where[columns[k]] >= 0) continue;
        if (out_columns) {
          out_columns[next] = columns[k];
          out_values[next]  = values[k];
        }
        next++;
      }
      out_start[i + 1] = next;
    }
    mark(set_start[s + 1] - set_start[s], members + set_start[s], where, 0);
  }
}

/* A set of DOFs O, and the Cholesky factor of A[O, O]. */
typedef struct {
  count       first;     /* where its DOFs start in `members`, and so its rows in the result of crossings() */
  count       size;      /* the number of its DOFs */
  count       is_single; /* whether the factor is in single precision */
  const void *factor;    /* a triangle by rows */
} Subdomain;

/* Computes x[O] = A[O, O]^-1 (b[O] - A[O, outside] x[outside]) for each subdomain O of `order` in turn. The CSR matrix
   is that from crossings(). Compared with a residual, this skips the entries inside O, which are most.
   `r` is a buffer for the largest subdomain. */
void sweep(count steps, const count *order, const Subdomain *subdomains, const int32_t *members, CSR, const scalar *b,
           scalar *x, scalar *r)
{
  for (count s = 0; s < steps; s++) {
    const Subdomain *d = subdomains + order[s];

    for (count i = 0; i < d->size; i++) {
      const count end = start[d->first + i + 1];
      count       k   = start[d->first + i];
      vec         sum = ZERO;

      for (; k + LANES <= end; k += LANES) sum += *(const vec *)(values + k) * gather(x, columns + k);
      scalar rest = b[members[d->first + i]];
      for (; k < end; k++) rest -= values[k] * x[columns[k]];
      r[i] = rest - total(sum);
    }

    if (d->is_single) solve(1, d->size, d->factor, r);
    else solve(0, d->size, d->factor, r);

    for (count i = 0; i < d->size; i++) x[members[d->first + i]] = r[i];
  }
}

/* Applies the exact adjoint of sweep() in the opposite order, whatever the rounding of the factors. It overwrites b. */
void sweep_adjoint(count steps, const count *order, const Subdomain *subdomains, const int32_t *members, CSR, scalar *b,
                   scalar *x, scalar *r)
{
  for (count s = 0; s < steps; s++) {
    const Subdomain *d = subdomains + order[s];

    for (count i = 0; i < d->size; i++) {
      r[i]                     = b[members[d->first + i]];
      b[members[d->first + i]] = 0;
    }

    if (d->is_single) solve(1, d->size, d->factor, r);
    else solve(0, d->size, d->factor, r);

    for (count i = 0; i < d->size; i++) {
      const count  end = start[d->first + i + 1];
      const scalar ri  = r[i];
      count        k   = start[d->first + i];

      x[members[d->first + i]] += ri;
      for (; k + LANES <= end; k += LANES) {
        const vec change = -CONJ(*(const vec *)(values + k)) * ri;

        scatter_add(b, columns + k, &change);
      }
      for (; k < end; k++) b[columns[k]] -= CONJ(values[k]) * ri;
    }
  }
}
