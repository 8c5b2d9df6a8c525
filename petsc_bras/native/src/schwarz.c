/* Dense blocks of sparse matrices, and multiplicative Schwarz sweeps. Sets of indices are padded with -1, rows at the end.
   `where` has one entry for each column, and holds -1 before and after. */
#include "lanes.h"

#define CSR const count *start, const int32_t *columns, const scalar *values

static void mark(count size, const int32_t *set, int32_t *where, int on)
{
  for (count j = 0; j < size; j++)
    if (set[j] >= 0) where[set[j]] = on ? j : -1;
}

/* blocks[b] += A[rows[b], cols[b]], of shape (batch, m, n). */
void extract(count batch, count m, count n, CSR, const int32_t *rows, const int32_t *cols, int32_t *where, scalar *blocks)
{
  for (count b = 0; b < batch; b++, rows += m, cols += n, blocks += m * n) {
    mark(n, cols, where, 1);
    for (count i = 0; i < m && rows[i] >= 0; i++)
      for (count k = start[rows[i]]; k < start[rows[i] + 1]; k++)
        if (where[columns[k]] >= 0) blocks[i * n + where[columns[k]]] += values[k];
    mark(n, cols, where, 0);
  }
}

/* blocks[b] += sum over j in rows[b] of weight[j] g_j^H g_j, on cols[b], which must hold all columns of those rows.
   Successive rows with one pattern are summed densely first, a strip of the product at a time. */
void local_gram(count batch, count m, count n, CSR, const scalar *weight, const int32_t *rows, const int32_t *cols, int32_t *where, scalar *blocks)
{
  scalar strip[4][n + 1];

  for (count b = 0; b < batch; b++, rows += m, cols += n, blocks += n * n) {
    mark(n, cols, where, 1);
    for (count first = 0, last; first < m && rows[first] >= 0; first = last) {
      const int32_t *pattern = columns + start[rows[first]];
      const count    length  = start[rows[first] + 1] - start[rows[first]];
      for (last = first + 1; last < m && rows[last] >= 0; last++)
        if (start[rows[last] + 1] - start[rows[last]] != length || memcmp(pattern, columns + start[rows[last]], length * sizeof(int32_t))) break;
      for (count i = 0; i < length; i += 4) {
        const count height = length - i < 4 ? length - i : 4, width = i + height;
        for (int s = 0; s < 4; s++) memset(strip[s], 0, width * sizeof(scalar));
        for (count r = first; r < last; r++) {
          const scalar *restrict g = values + start[rows[r]];
          scalar a[4];
          for (int s = 0; s < 4; s++) a[s] = s < height ? weight[rows[r]] * CONJ(g[i + s]) : 0;
          for (count j = 0; j < width; j++) UNROLL for (int s = 0; s < 4; s++) strip[s][j] += a[s] * g[j];
        }
        for (int s = 0; s < height; s++) {
          scalar *row = blocks + where[pattern[i + s]] * n;
          for (count j = 0; j < i + s; j++) row[where[pattern[j]]] += strip[s][j];
          row[where[pattern[i + s]]] += strip[s][i + s] / 2;
        }
      }
    }
    mark(n, cols, where, 0);
    /* Only half of each product was added; its adjoint is the other half. Tiles keep the transposition in cache. */
    for (count top = 0; top < n; top += 16)
      for (count left = 0; left <= top; left += 16)
        for (count i = top; i < top + 16 && i < n; i++)
          for (count j = left; j < left + 16 && j <= i; j++) {
            blocks[i * n + j] += CONJ(blocks[j * n + i]);
            blocks[j * n + i] = CONJ(blocks[i * n + j]);
          }
  }
}

#define ONE(k)  (is_single ? (scalar)((const single *)factor)[k] : ((const scalar *)factor)[k])
#define MANY(k) (is_single ? WIDEN(*(const single_vec *)((const single *)factor + (k))) : *(const vec *)((const scalar *)factor + (k)))

INLINE scalar total(vec v)
{
  scalar sum = 0;
  EACH_LANE sum += LANE(v, l);
  return sum;
}

/* r = (C C^H)^-1 r, for a Cholesky factor stored by rows. */
INLINE void solve(int is_single, count n, const void *factor, scalar *r)
{
  for (count i = 0; i < n; i++) {
    vec   even = ZERO, odd = ZERO;
    count j = 0;
    for (; j + 2 * LANES <= i; j += 2 * LANES) even += MANY(TRI(i) + j) * *(vec *)(r + j), odd += MANY(TRI(i) + j + LANES) * *(vec *)(r + j + LANES);
    scalar sum = r[i] - total(even + odd);
    for (; j < i; j++) sum -= ONE(TRI(i) + j) * r[j];
    r[i] = sum / ONE(TRI(i) + i);
  }
  for (count i = n - 1; i >= 0; i--) {
    const scalar ri = r[i] /= ONE(TRI(i) + i);
    count        j  = 0;
    for (; j + LANES <= i; j += LANES) *(vec *)(r + j) -= CONJ(MANY(TRI(i) + j)) * ri;
    for (; j < i; j++) r[j] -= CONJ(ONE(TRI(i) + j)) * ri;
  }
}

/* Lists the entries of each row of each set that lie in columns outside the set, as a CSR matrix with one row for
   each entry of `members`. Without `out_columns` it only fills `out_start`, which starts at 0. */
void crossings(count sets, const count *set_start, const int32_t *members, CSR, int32_t *where, count *out_start, int32_t *out_columns, scalar *out_values)
{
  count next = 0;

  for (count s = 0; s < sets; s++) {
    mark(set_start[s + 1] - set_start[s], members + set_start[s], where, 1);
    for (count i = set_start[s]; i < set_start[s + 1]; out_start[++i] = next)
      for (count k = start[members[i]]; k < start[members[i] + 1]; k++) {
        if (where[columns[k]] >= 0) continue;
        if (out_columns) out_columns[next] = columns[k], out_values[next] = values[k];
        next++;
      }
    mark(set_start[s + 1] - set_start[s], members + set_start[s], where, 0);
  }
}

typedef struct {
  count       first, size; /* its part of `members`, and so its rows of the crossings */
  count       is_single;
  const void *factor;
} Subdomain;

/* For each listed subdomain O in turn, x[O] = A[O, O]^-1 (b[O] - A[O, outside] x[outside]). Compared with a
   residual, this skips the entries inside O, which are most. `r` has room for the largest subdomain. */
void sweep(count steps, const count *order, const Subdomain *subdomains, const int32_t *members, CSR, const scalar *b, scalar *x, scalar *r)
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

/* The exact adjoint of `sweep` in the opposite order, whatever the rounding of the factors. b is used up. */
void sweep_adjoint(count steps, const count *order, const Subdomain *subdomains, const int32_t *members, CSR, scalar *b, scalar *x, scalar *r)
{
  for (count s = 0; s < steps; s++) {
    const Subdomain *d = subdomains + order[s];
    for (count i = 0; i < d->size; i++) r[i] = b[members[d->first + i]], b[members[d->first + i]] = 0;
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
