/* Cells summed into a sliced sparse matrix: LANES rows to a slice, padded to the longest of them.
   Entry k of row r is at (start[r / LANES] + k) * LANES + r % LANES. */
#include "lanes.h"

#define AHEAD 32 /* prefetch distance in entries */

/* Lists, for each row, the positions in `index` that name it. `first` has rows + 2 zeros on entry;
   on return row r has positions[first[r]:first[r + 1]]. */
void rows_transpose(count size, const int32_t *index, count rows, int32_t *first, int32_t *positions)
{
  for (count k = 0; k < size; k++)
    if (index[k] >= 0) first[index[k] + 2]++;
  for (count r = 0; r < rows; r++) first[r + 2] += first[r + 1];
  for (count k = 0; k < size; k++)
    if (index[k] >= 0) positions[first[index[k] + 1]++] = k;
}

/* Numbers the distinct columns of each row as it meets them. slots (batches, n, LANES, n) gets the number
   of each cell entry, modulo 256, and lengths the row's total. `seen` holds -1 for each row on entry. */
void rows_number(count n, const int32_t *index, count rows, const int32_t *first, const int32_t *positions, count *seen, uint8_t *slots, int32_t *lengths)
{
  count next = 0;

  for (count r = 0; r < rows; r++) {
    const count base = next;
    for (count p = first[r]; p < first[r + 1]; p++) {
      const uint32_t k    = positions[p];
      const int32_t *cell = index + k / (uint32_t)(n * LANES) * (n * LANES) + k % LANES;
      for (count j = 0; j < n; j++) {
        const int32_t column = cell[j * LANES];
        if (column < 0) continue;
        const count fresh = seen[column] < base;
        seen[column] += fresh * (next - seen[column]);
        next += fresh;
        slots[k * n + j] = seen[column] - base;
      }
    }
    lengths[r] = next - base;
  }
}

#define EACH_ENTRY(body) \
  for (count b = 0; b < batches; b++, index += n * LANES) \
    for (count i = 0; i < n; i++) \
      for (int l = 0; l < LANES; l++, slots += n) { \
        const int32_t r = index[i * LANES + l]; \
        if (r < 0) continue; \
        const count row = start[r / LANES] * LANES + r % LANES; \
        for (count j = 0; j < n; j++) { \
          const count at = row + slots[j] * LANES; \
          if (index[j * LANES + l] >= 0) body; \
        } \
      }

void rows_columns(count batches, count n, const int32_t *index, const uint8_t *slots, const count *start, int32_t *columns)
{
  EACH_ENTRY(columns[at] = index[j * LANES + l])
}

void rows_add(count batches, count n, const int32_t *index, const uint8_t *slots, const count *start, const vec *packed, scalar *values)
{
  EACH_ENTRY(values[at] += j <= i ? LANE(packed[b * TRI(n) + TRI(i) + j], l) : CONJ(LANE(packed[b * TRI(n) + TRI(j) + i], l)))
}

/* values = diag(scale) values diag(scale); `scale` is padded to whole slices. */
void rows_scale(count slices, const count *start, const int32_t *columns, const vec *scale, vec *values)
{
  for (count s = 0; s < slices; s++)
    for (count k = start[s]; k < start[s + 1]; k++) values[k] *= scale[s] * gather((const scalar *)scale, columns + k * LANES);
}

typedef struct {
  count          is_single, rows;
  const count   *start;
  const int32_t *columns;
  const void    *values;
} Rows;

INLINE double slices(int is_single, const Rows *A, count first, count last, const scalar *x, scalar *y)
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
    } else
      for (int l = 0; l < A->rows % LANES; l++) ys[l] += LANE(sum, l), LANE(energy, l) += CONJ(xs[l]) * LANE(sum, l);
  }
  return lane_sum(energy);
}

/* y += A x on slices [first, last); the arguments and result are those of apply_blocks. */
double apply_rows(const Rows *A, count first, count last, const scalar *x, scalar *y)
{
  return A->is_single ? slices(1, A, first, last, x, y) : slices(0, A, first, last, x, y);
}
