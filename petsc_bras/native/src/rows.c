/* Cells summed into a sliced sparse matrix: LANES rows to a slice, padded to the longest of them.
   Entry k of row r is at (start[r / LANES] + k) * LANES + r % LANES.
   `index` (batches, n, LANES) holds the cells' DOFs, of which a negative one is skipped. */
#include "lanes.h"

#define AHEAD 32 /* prefetch distance in entries */

/* Lists, for each row, the positions in `index` that name it. `first` has rows + 2 zeros on entry;
   on return row r has positions[first[r]:first[r + 1]]. */
void rows_transpose(count size, const int32_t *index, count rows, int32_t *first, int32_t *positions)
{
  for (count k = 0; k < size; k++) {
    if (index[k] >= 0) first[index[k] + 2]++;
  }
  for (count r = 0; r < rows; r++) first[r + 2] += first[r + 1];
  for (count k = 0; k < size; k++) {
    if (index[k] >= 0) positions[first[index[k] + 1]++] = k;
  }
}

/* Numbers the distinct columns of each row as it meets them. `slots` (batches, n, LANES, n) receives the number
   of each cell entry, modulo 256, and `lengths` each row's total. `seen` holds -1 for each row on entry. */
void rows_number(count n, const int32_t *index, count rows, const int32_t *first, const int32_t *positions, count *seen,
                 uint8_t *slots, int32_t *lengths)
{
  count next = 0; /* the number of entries so far, in all rows */

  for (count r = 0; r < rows; r++) {
    const count base = next;

    for (count p = first[r]; p < first[r + 1]; p++) {
      const uint32_t k    = positions[p];
      const int32_t *cell = index + k / (uint32_t)(n * LANES) * (n * LANES) + k % LANES;

      for (count j = 0; j < n; j++) {
        const int32_t column = cell[j * LANES];
        if (column < 0) continue;

        /* A column that is new in this row gets the next number. A branch on that would be hard to predict. */
        const count is_new = seen[column] < base;
        seen[column] += is_new * (next - seen[column]);
        next += is_new;
        slots[k * n + j] = seen[column] - base;
      }
    }
    lengths[r] = next - base;
  }
}

/* Runs `body` for entry (i, j) of each cell, which is in lane l of batch b. `at` is the entry's place in the matrix. */
#define EACH_ENTRY(body) \
  for (count b = 0; b < batches; b++) { \
    for (count i = 0; i < n; i++) { \
      for (int l = 0; l < LANES; l++) { \
        const int32_t r = index[i * LANES + l]; \
        if (r >= 0) { \
          const count row = start[r / LANES] * LANES + r % LANES; \
          for (count j = 0; j < n; j++) { \
            const count at = row + slots[j] * LANES; \
            if (index[j * LANES + l] >= 0) body; \
          } \
        } \
        slots += n; \
      } \
    } \
    index += n * LANES; \
  }

/* Fills in the matrix's column indices, given the slots from rows_number(). */
void rows_columns(count batches, count n, const int32_t *index, const uint8_t *slots, const count *start,
                  int32_t *columns){EACH_ENTRY(columns[at] = index[j * LANES + l])}

/* Returns entry (i, j) of the Hermitian matrix in lane l of batch b, whose lower triangle is in `packed`. */
INLINE scalar hermitian_entry(count n, const vec *packed, count b, int l, count i, count j)
{
  if (j <= i) return LANE(packed[b * TRI(n) + TRI(i) + j], l);
  return CONJ(LANE(packed[b * TRI(n) + TRI(j) + i], l));
}

/* Adds the cells' Hermitian matrices to the matrix's values, given the slots from rows_number(). */
void rows_add(count batches, count n, const int32_t *index, const uint8_t *slots, const count *start, const vec *packed,
              scalar *values)
{
  EACH_ENTRY(values[at] += hermitian_entry(n, packed, b, l, i, j))
}

/* Replaces the matrix A with diag(scale) A diag(scale). `scale` is padded to whole slices. */
void rows_scale(count slices, const count *start, const int32_t *columns, const vec *scale, vec *values)
{
  for (count s = 0; s < slices; s++) {
    for (count k = start[s]; k < start[s + 1]; k++) {
      values[k] *= scale[s] * gather((const scalar *)scale, columns + k * LANES);
    }
  }
}

/* A sliced sparse matrix. Keep in step with Rows in native/parts.py. */
typedef struct {
  count          is_single; /* whether the values are in single precision */
  count          rows;      /* the number of rows, which need not fill the last slice */
  const count   *start;     /* (slices + 1): each slice's first entry */
  const int32_t *columns;   /* (entries, LANES) */
  const void    *values;    /* (entries, LANES) */
} Rows;

/* Does the work of apply_rows(), for a precision that is known to the compiler. */
INLINE double apply_slices(int is_single, const Rows *A, count first, count last, const scalar *x, scalar *y)
{
  const int32_t *columns = A->columns;
  vec            energy  = ZERO;

  for (count s = first; s < last; s++) {
    const scalar *xs  = x + s * LANES;
    scalar       *ys  = y + s * LANES;
    vec           sum = ZERO;

    for (count k = A->start[s]; k < A->start[s + 1]; k++) {
      const single_vec *narrow = (const single_vec *)A->values + k;
      const vec        *wide   = (const vec *)A->values + k;

      __builtin_prefetch(is_single ? (const void *)(narrow + AHEAD) : (const void *)(wide + AHEAD));
      __builtin_prefetch(columns + (k + AHEAD) * LANES);
      sum += (is_single ? WIDEN(*narrow) : *wide) * gather(x, columns + k * LANES);
    }

    if ((s + 1) * LANES <= A->rows) {
      *(vec *)ys += sum;
      energy += CONJ(*(const vec *)xs) * sum;
    } else {
      /* The last slice reaches past the end of x and y. */
      for (int l = 0; l < A->rows % LANES; l++) {
        ys[l] += LANE(sum, l);
        LANE(energy, l) += CONJ(xs[l]) * LANE(sum, l);
      }
    }
  }
  return lane_sum(energy);
}

/* Computes y += A x on slices [first, last). Returns their share of x^H A x. */
double apply_rows(const Rows *A, count first, count last, const scalar *x, scalar *y)
{
  return A->is_single ? apply_slices(1, A, first, last, x, y) : apply_slices(0, A, first, last, x, y);
}
