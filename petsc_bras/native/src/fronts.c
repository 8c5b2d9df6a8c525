/* The numeric factorisation, straight from the cells' matrices. Each front is assembled from the cells that reach it
   first and from its children's Schur complements. BLAS does the large updates.

   The lower triangle of A and that of A^H are held as two sides, of which a Hermitian matrix needs only the first.
   That is factorised as L D L^H with D = diag(+-1). In a front with a negative pivot, the second side holds L D. */
#include "fronts.h"

/* The signature of BLAS's gemm. */
typedef void Gemm(const char *, const char *, const int *, const int *, const int *, const scalar *, const scalar *,
                  const int *, const scalar *, const int *, const scalar *, scalar *, const int *);

/* The inputs, buffers and outputs of one factorisation. Keep in step with factorise() in native/fronts.py. */
typedef struct {
  count          sides;     /* 1 if the matrix is Hermitian, and otherwise 2 */
  count          pieces;    /* the length of `piece` */
  const Piece   *piece;     /* the cells, which are numbered through all pieces */
  Gemm          *gemm;      /* for PETSc's kind of scalar */
  const int32_t *position;  /* the place in the elimination of each of the cells' DOFs */
  const int32_t *front_of;  /* the front that eliminates each such place, or -1 */
  int32_t       *head;      /* the first cell in each front's list; -1 on entry */
  int32_t       *next;      /* the cell after each cell in its list, or -1 */
  int32_t       *place;     /* scratch: each DOF's row in the present front */
  int32_t       *waiting;   /* scratch: the fronts whose Schur complements are on the stack */
  int8_t        *sign;      /* D; 1 on entry */
  scalar        *dense[2];  /* for each side, the present front, by columns */
  scalar        *stack[2];  /* for each side, the Schur complements that await their parents */
  scalar        *factor[2]; /* L and V */
} Work;

/* The state of the present front. */
typedef struct {
  count   n;         /* its rows */
  int8_t *sign;      /* D on its pivots */
  int     is_signed; /* whether one of its pivots so far is negative */
} Front;

enum {
  SMALL_UPDATE = 6000, /* below this many multiplications, a call of BLAS costs more than it saves */
  STRIP        = 192   /* the most columns that one call of BLAS updates */
};

/* Puts each cell in the list of the front that eliminates the first of its DOFs. */
static void list_cells(const Work *w)
{
  count id = 0;

  for (count p = 0; p < w->pieces; p++) {
    const Piece *piece = w->piece + p;

    for (count c = 0; c < piece->cells; c++) {
      const int32_t *index = piece->index + c / LANES * piece->n * LANES + c % LANES;
      count          least = INT32_MAX;

      for (count i = 0; i < piece->n; i++) {
        const int32_t dof = index[i * LANES];

        if (dof >= 0 && w->position[dof] < least) least = w->position[dof];
      }
      if (least != INT32_MAX && w->front_of[least] >= 0) {
        w->next[id]                 = w->head[w->front_of[least]];
        w->head[w->front_of[least]] = id;
      }
      id++;
    }
  }
}

/* Adds a cell's matrix to the present front, which has n rows. */
static void add_cell(const Work *w, count id, count n)
{
  const Piece *piece = w->piece;

  while (id >= piece->cells) {
    id -= piece->cells;
    piece++;
  }

  const count    m      = piece->n;
  const count    last   = w->sides - 1;
  const count    offset = id / LANES * TRI(m) * LANES + id % LANES;
  const int32_t *index  = piece->index + id / LANES * m * LANES + id % LANES;
  count          at[m]; /* each DOF's row in the front, or -1 */

  for (count i = 0; i < m; i++) at[i] = index[i * LANES] < 0 ? -1 : w->place[w->position[index[i * LANES]]];

  for (count side = 0; side <= last; side++) {
    const scalar *own      = piece->side[side] + offset;
    const scalar *mirrored = piece->side[last - side] + offset;
    count         e        = 0; /* the position of (i, j) in the triangle */

    for (count i = 0; i < m; i++) {
      for (count j = 0; j <= i; j++) {
        if (at[i] >= 0 && at[j] >= 0) {
          if (at[i] >= at[j]) w->dense[side][at[j] * n + at[i]] += own[e];
          if (at[i] <= at[j] && i != j) w->dense[side][at[i] * n + at[j]] += CONJ(mirrored[e]);
        }
        e += LANES;
      }
    }
  }
}

/* Adds a child's Schur complement to the present front, which has n rows. */
static void add_child(const Fronts *f, const Work *w, count child, count n)
{
  const count size = f->row_start[child + 1] - f->row_start[child];
  int32_t     at[size + 1]; /* each of the child's rows in the front */

  for (count i = 0; i < size; i++) at[i] = w->place[f->rows[f->row_start[child] + i]];

  for (count side = 0; side < w->sides; side++) {
    const scalar *values = w->stack[side] + f->stack_start[child];

    for (count j = 0; j < size; j++) {
      scalar *restrict column = w->dense[side] + at[j] * n;

      for (count i = j; i < size; i++) column[at[i]] += *values++;
    }
  }
}

/* Subtracts a[:, first:from] b[:, first:from]^H from columns [from, to) of a, from their diagonals down. */
static void update(Gemm *gemm, count n, count first, count from, count to, scalar *a, const scalar *b)
{
  if ((from - first) * (to - from) * (n - from) > SMALL_UPDATE && from - first > 2) {
    const scalar minus_one = -1;
    const scalar one       = 1;
    const int    depth     = from - first;
    const int    stride    = n;
    const int    strip     = n - from > 4 * STRIP ? STRIP : STRIP / 4;

    for (count j = from; j < to; j += strip) {
      const int rows    = n - j;
      const int columns = to - j < strip ? to - j : strip;

      gemm("N", "C", &rows, &columns, &depth, &minus_one, a + first * n + j, &stride, b + first * n + j, &stride, &one,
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

/* Updates columns [from, to) of each side of the present front with the factors' columns [first, from). */
static void update_sides(const Work *w, const Front *front, count first, count from, count to)
{
  for (count side = 0; side < w->sides; side++) {
    const count other = front->is_signed ? 1 : w->sides - 1 - side;

    update(w->gemm, front->n, first, from, to, w->dense[side], w->dense[other]);
  }
}

/* Copies column j of L D to the second side. At the front's first negative pivot, it also copies the earlier ones. */
static void keep_signed_column(const Work *w, Front *front, count j)
{
  const count n = front->n;

  if (!front->is_signed) memcpy(w->dense[1], w->dense[0], j * n * sizeof(scalar));
  front->is_signed = 1;
  for (count i = j; i < n; i++) w->dense[1][j * n + i] = front->sign[j] * w->dense[0][j * n + i];
}

/* Turns columns [first, last) of the present front into those of the factors, by recursive halving. Returns whether all
   their pivots were usable. */
static int eliminate_columns(const Work *w, Front *front, count first, count last)
{
  const count n = front->n;

  if (last - first > 1) {
    const count middle = (first + last) / 2;
    const int   usable = eliminate_columns(w, front, first, middle);

    if (!usable) return 0;
    update_sides(w, front, first, middle, last);
    return eliminate_columns(w, front, middle, last);
  }

  const scalar pivot = w->dense[0][first * (n + 1)];
  const double root  = sqrt(w->sides == 1 ? fabs(REAL(pivot)) : sqrt(ABS2(pivot)));
  if (!(root > 0 && root < INFINITY)) return 0;
  if (w->sides == 1 && REAL(pivot) < 0) front->sign[first] = -1;

  /* The diagonal entries are pivot / root in L, and root in V. Each side is divided by the other's conjugate. */
  const scalar inverses[2] = {w->sides == 1 ? 1 / root : root / pivot, 1 / root};
  for (count side = 0; side < w->sides; side++) {
    scalar      *column = w->dense[side] + first * n;
    const scalar scale  = front->sign[first] * CONJ(inverses[1 - side]);

    column[first] = inverses[side];
    for (count i = first + 1; i < n; i++) column[i] *= scale;
  }
  if (front->is_signed || front->sign[first] < 0) keep_signed_column(w, front, first);
  return 1;
}

/* Clears as much of the present front, which has n rows, as the factorisation touches. */
INLINE void clear_front(const Work *w, count n)
{
  for (count side = 0; side < w->sides; side++) {
    if (n <= 64) {
      memset(w->dense[side], 0, n * n * sizeof(scalar));
    } else {
      for (count j = 0; j < n; j++) {
        const count top = j > STRIP ? j - STRIP : 0; /* BLAS also updates a strip above the diagonal */

        memset(w->dense[side] + j * n + top, 0, (n - top) * sizeof(scalar));
      }
    }
  }
}

/* Copies the first k columns of front s to the factors, and its other n - k, the Schur complement, to the stack. */
INLINE void store_front(const Fronts *f, const Work *w, count s, count k, count n)
{
  for (count side = 0; side < w->sides; side++) {
    scalar *target = w->factor[side] + f->value_start[s];

    for (count j = 0; j < n; j++) {
      if (j == k) target = w->stack[side] + f->stack_start[s];
      memcpy(target, w->dense[side] + j * (n + 1), (n - j) * sizeof(scalar));
      target += n - j;
    }
  }
}

/* Factorises the matrix, and returns whether all pivots were usable. The roots' Schur complements stay on the stack. */
count factorise(const Fronts *f, const Work *w)
{
  count waiting = 0; /* the number of Schur complements on the stack */

  list_cells(w);
  for (count s = 0; s < f->fronts; s++) {
    const count k = f->first[s + 1] - f->first[s];             /* pivots */
    const count n = k + f->row_start[s + 1] - f->row_start[s]; /* all rows */

    /* Assemble the front. */
    for (count i = 0; i < n; i++) {
      const count dof = i < k ? f->first[s] + i : f->rows[f->row_start[s] + i - k];

      w->place[dof] = i;
    }
    clear_front(w, n);
    for (count id = w->head[s]; id >= 0; id = w->next[id]) add_cell(w, id, n);
    while (waiting && f->parent[w->waiting[waiting - 1]] == s) {
      waiting--;
      add_child(f, w, w->waiting[waiting], n);
    }
    w->waiting[waiting++] = s;

    /* Eliminate its pivots. */
    Front     front  = {n, w->sign + f->first[s], 0};
    const int usable = eliminate_columns(w, &front, 0, k);
    if (!usable) return 0;
    update_sides(w, &front, 0, k, n);
    store_front(f, w, s, k, n);
  }
  return 1;
}
