/* The numeric factorisation, straight from the cells' matrices. Each front is assembled from the cells that reach it
   first and from its children's Schur complements. BLAS does the large updates.

   The lower triangle of A and that of A^H are held as two sides, of which a Hermitian matrix needs only the first. */
#include "fronts.h"

/* Cells with n DOFs, in lanes. A DOF is -1 if there is none. */
typedef struct {
  count          cells, n;
  const int32_t *index;
  const scalar  *side[2];
} Piece;

typedef void Gemm(const char *, const char *, const int *, const int *, const int *, const scalar *, const scalar *,
                  const int *, const scalar *, const int *, const scalar *, scalar *, const int *);

/* Keep in step with factorise() in native/fronts.py. */
typedef struct {
  count          sides, pieces;
  const Piece   *piece;
  Gemm          *gemm;
  const int32_t *position, *front_of; /* of a cell's DOF in the elimination; and of that in the fronts, or -1 */
  int32_t       *head, *next;         /* lists of each front's cells; `head` holds -1 on entry */
  int32_t       *place, *waiting;     /* scratch for each DOF, and for each front */
  scalar        *dense[2], *stack[2], *factor[2];
} Work;

/* Below this many multiplications, a call of BLAS costs more than it saves. */
enum { SMALL_UPDATE = 6000, STRIP = 192 };

static void list_cells(const Work *w)
{
  for (count p = 0, id = 0; p < w->pieces; p++)
    for (count c = 0; c < w->piece[p].cells; c++, id++) {
      const int32_t *index = w->piece[p].index + c / LANES * w->piece[p].n * LANES + c % LANES;
      count          least = INT32_MAX;
      for (count i = 0; i < w->piece[p].n; i++)
        if (index[i * LANES] >= 0 && w->position[index[i * LANES]] < least) least = w->position[index[i * LANES]];
      if (least == INT32_MAX || w->front_of[least] < 0) continue;
      w->next[id] = w->head[w->front_of[least]], w->head[w->front_of[least]] = id;
    }
}

static void add_cell(const Work *w, count id, count n)
{
  const Piece *piece = w->piece;

  while (id >= piece->cells) id -= piece++->cells;
  const count    m = piece->n, last = w->sides - 1, offset = id / LANES * TRI(m) * LANES + id % LANES;
  const int32_t *index = piece->index + id / LANES * m * LANES + id % LANES;
  count          at[m];

  for (count i = 0; i < m; i++) at[i] = index[i * LANES] < 0 ? -1 : w->place[w->position[index[i * LANES]]];
  for (count side = 0; side <= last; side++) {
    const scalar *own = piece->side[side] + offset, *mirrored = piece->side[last - side] + offset;
    for (count i = 0, e = 0; i < m; i++)
      for (count j = 0; j <= i; j++, e += LANES) {
        if (at[i] < 0 || at[j] < 0) continue;
        if (at[i] >= at[j]) w->dense[side][at[j] * n + at[i]] += own[e];
        if (at[i] <= at[j] && i != j) w->dense[side][at[i] * n + at[j]] += CONJ(mirrored[e]);
      }
  }
}

static void add_child(const Fronts *f, const Work *w, count child, count n)
{
  const count size = f->row_start[child + 1] - f->row_start[child];
  int32_t     at[size + 1];

  for (count i = 0; i < size; i++) at[i] = w->place[f->rows[f->row_start[child] + i]];
  for (count side = 0; side < w->sides; side++) {
    const scalar *values = w->stack[side] + f->stack_start[child];
    for (count j = 0; j < size; j++) {
      scalar *restrict column = w->dense[side] + at[j] * n;
      for (count i = j; i < size; i++) column[at[i]] += *values++;
    }
  }
}

/* Columns [from, to) of a, from their diagonals down, -= a[:, first:from] b[:, first:from]^H. */
static void update(Gemm *gemm, count n, count first, count from, count to, scalar *a, const scalar *b)
{
  if ((from - first) * (to - from) * (n - from) > SMALL_UPDATE && from - first > 2) {
    const scalar minus = -1, one = 1;
    const int    depth = from - first, stride = n, strip = n - from > 4 * STRIP ? STRIP : STRIP / 4;
    for (count j = from; j < to; j += strip) {
      const int rows = n - j, columns = to - j < strip ? to - j : strip;
      gemm("N", "C", &rows, &columns, &depth, &minus, a + first * n + j, &stride, b + first * n + j, &stride, &one,
           a + j * n + j, &stride);
    }
    return;
  }
  for (count j = from; j < to; j++) {
    scalar *column = a + j * n;
    count   i      = j;
    for (; i + LANES <= n; i += LANES) {
      vec sum = *(vec *)(column + i);
      for (count p = first; p < from; p++) sum -= *(const vec *)(a + p * n + i) * CONJ(b[p * n + j]);
      *(vec *)(column + i) = sum;
    }
    for (; i < n; i++) {
      scalar sum = column[i];
      for (count p = first; p < from; p++) sum -= a[p * n + i] * CONJ(b[p * n + j]);
      column[i] = sum;
    }
  }
}

static void update_sides(const Work *w, count n, count first, count from, count to)
{
  for (count side = 0; side < w->sides; side++)
    update(w->gemm, n, first, from, to, w->dense[side], w->dense[w->sides - 1 - side]);
}

/* Turns columns [first, last) into those of the factors, by halves. Returns 0 at a pivot that is unusable. */
static int eliminate_columns(const Work *w, count n, count first, count last)
{
  if (last - first > 1) {
    const count middle = (first + last) / 2;
    if (!eliminate_columns(w, n, first, middle)) return 0;
    update_sides(w, n, first, middle, last);
    return eliminate_columns(w, n, middle, last);
  }
  const scalar pivot = w->dense[0][first * (n + 1)];
  const double root  = sqrt(w->sides == 1 ? REAL(pivot) : sqrt(ABS2(pivot)));
  if (!(root > 0 && root < INFINITY)) return 0;
  /* The diagonal entries are pivot / root in L, and root in V. Each side is divided by the other's conjugate. */
  const scalar inverses[2] = {w->sides == 1 ? 1 / root : root / pivot, 1 / root};
  for (count side = 0; side < w->sides; side++) {
    scalar      *column = w->dense[side] + first * n;
    const scalar scale  = CONJ(inverses[1 - side]);
    column[first]       = inverses[side];
    for (count i = first + 1; i < n; i++) column[i] *= scale;
  }
  return 1;
}

/* Returns whether all pivots were usable. The Schur complements of the roots stay on the stack. */
count factorise(const Fronts *f, const Work *w)
{
  list_cells(w);
  for (count s = 0, waiting = 0; s < f->fronts; s++) {
    const count k = f->first[s + 1] - f->first[s], n = k + f->row_start[s + 1] - f->row_start[s];

    for (count i = 0; i < n; i++) w->place[i < k ? f->first[s] + i : f->rows[f->row_start[s] + i - k]] = i;
    for (count side = 0; side < w->sides; side++)
      if (n <= 64) memset(w->dense[side], 0, n * n * sizeof(scalar));
      else
        for (count j = 0; j < n; j++) { /* BLAS also updates a strip above the diagonal */
          const count top = j > STRIP ? j - STRIP : 0;
          memset(w->dense[side] + j * n + top, 0, (n - top) * sizeof(scalar));
        }
    for (count id = w->head[s]; id >= 0; id = w->next[id]) add_cell(w, id, n);
    while (waiting && f->parent[w->waiting[waiting - 1]] == s) add_child(f, w, w->waiting[--waiting], n);
    w->waiting[waiting++] = s;

    if (!eliminate_columns(w, n, 0, k)) return 0;
    update_sides(w, n, 0, k, n);
    for (count side = 0; side < w->sides; side++) {
      scalar *target = w->factor[side] + f->value_start[s];
      for (count j = 0; j < n; target += n - j++) {
        if (j == k) target = w->stack[side] + f->stack_start[s];
        memcpy(target, w->dense[side] + j * (n + 1), (n - j) * sizeof(scalar));
      }
    }
  }
  return 1;
}
