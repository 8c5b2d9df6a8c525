/* Applies, stores and scales the blocks of cells. blocks.h has the arithmetic. */
#define UNROLL_CELL
#include "blocks.h"

Apply *small_kernel(const Blocks *B); /* in apply_small.c */

/* Applies blocks of any size in the given format. */
INLINE double apply_format(int format, const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  vec xk[B->n + 1] __attribute__((aligned(64)));
  vec yk[B->n + 1] __attribute__((aligned(64)));

  return apply_batches(format, B->n, 0, B, first, last, x, y, xk, yk);
}

/* Computes y += A x for the cells of batches [first, last). Returns their share of x^H A x. */
double apply_blocks(const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  Apply *kernel = small_kernel(B);

  if (!kernel) kernel = by_format[B->format];
  return kernel(B, first, last, x, y);
}

/* Stores values[order[e]] as entry e of each of the batches [first, last), rounded if the blocks hold singles. */
void store_blocks(const Blocks *B, count first, count last, count is_single, count entries, const int32_t *order,
                  const vec *values)
{
  for (count b = first; b < last; b++) {
    char *data = (char *)B->data + b * B->data_stride;

    if (is_single) {
      for (count e = 0; e < entries; e++) ((single_vec *)data)[e] = NARROW(values[order[e]]);
    } else {
      for (count e = 0; e < entries; e++) ((vec *)data)[e] = values[order[e]];
    }
    values += entries;
  }
}

/* Sets values[order[e]] to entry e of each of the batches [first, last). This undoes store_blocks(), for the formats
   of M only. */
void unpack_blocks(const Blocks *B, count first, count last, const int32_t *order, vec *values)
{
  for (count b = first; b < last; b++) {
    const Matrices A      = {B->format, B->data + b * B->data_stride, B->shared};
    vec            factor = SPLAT(1);

    if (A.format != PACKED) factor = *(const vec *)A.data;
    for (count e = 0; e < TRI(B->n); e++) values[order[e]] = factor * entry(A, e);
    values += TRI(B->n);
  }
}

/* Multiplies entry e of each batch by scale[index[row[e]]] scale[index[column[e]]]. Row n stands for the factor 1. */
void scale_blocks(const Blocks *B, count batches, count is_single, count entries, const int32_t *row,
                  const int32_t *column, const scalar *scale)
{
  vec s[B->n + 1];

  s[B->n] = SPLAT(1);
  for (count b = 0; b < batches; b++) {
    const int32_t *index  = (const int32_t *)(B->index + b * B->index_stride);
    vec           *wide   = (vec *)(B->data + b * B->data_stride);
    single_vec    *narrow = (single_vec *)wide;

    for (count j = 0; j < B->n; j++) s[j] = gather(scale, index + j * LANES);
    if (is_single) {
      for (count e = 0; e < entries; e++) narrow[e] = NARROW(WIDEN(narrow[e]) * s[row[e]] * s[column[e]]);
    } else {
      for (count e = 0; e < entries; e++) wide[e] *= s[row[e]] * s[column[e]];
    }
  }
}

/* Returns the number of cells in a batch, for this instruction set. */
count lanes(void)
{
  return LANES;
}
