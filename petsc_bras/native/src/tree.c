/* The symbolic part of a multifrontal factorisation, on a graph whose vertices stand for `weight` DOFs each.
   Vertex v has the neighbours adjacent[start[v]:start[v + 1]]. It is eliminated at step position[v], and order[] is the
   inverse of that. All else is indexed by step. Only the first `private` steps are taken. */
#include "lanes.h"

typedef struct {
  count          size, private;
  const int32_t *start, *adjacent, *weight, *order, *position;
} Graph;

/* The widest level of a breadth-first search is about the largest separator. This gives the sums of its square and of
   its cube over the graph's components. `seen` is zero on entry. */
void widest_levels(const Graph *g, int32_t *queue, uint8_t *seen, double *sums)
{
  for (count root = 0, head = 0, tail = 0; root < g->size; root++) {
    double widest = 0;
    if (!seen[root]) queue[tail++] = root, seen[root] = 1;
    while (head < tail) {
      double width = 0;
      for (const count end = tail; head < end; head++) {
        const count v = queue[head];
        width += g->weight[v];
        for (count p = g->start[v]; p < g->start[v + 1]; p++)
          if (!seen[g->adjacent[p]]) seen[queue[tail++] = g->adjacent[p]] = 1;
      }
      widest = fmax(widest, width);
    }
    sums[0] += widest * widest, sums[1] += widest * widest * widest;
  }
}

/* The elimination tree, and the DOFs `below` each step's own in its columns of the factor. Row i of the factor is the
   union of the paths from its neighbours up to i. Returns 0 as soon as the factor has more than `most` entries. */
count elimination_tree(const Graph *g, double most, int32_t *parent, int32_t *below, int32_t *mark)
{
  double entries = 0;

  for (count i = 0; i < g->size && entries <= most; i++) {
    const count v = g->order[i], weight = g->weight[v];
    count       columns = 0;
    parent[i] = -1, below[i] = 0, mark[i] = i;
    for (count p = g->start[v]; p < g->start[v + 1]; p++)
      for (count j = g->position[g->adjacent[p]]; j < i && j < g->private && mark[j] != i; j = parent[j]) {
        if (parent[j] < 0) parent[j] = i;
        mark[j] = i, below[j] += weight, columns += g->weight[g->order[j]];
      }
    entries += (double)columns * weight;
  }
  return entries <= most;
}

/* Joins a step to its parent's front wherever the zeros that this stores cost less than a front of its own. key[j]
   becomes the place, in a postorder of the tree, of the last step of j's front. `pivots` and `size` are scratch. */
void join_fronts(const Graph *g, const int32_t *parent, const int32_t *below, int32_t *key, int32_t *pivots,
                 int32_t *size)
{
  count roots = g->private;

  for (count j = 0; j < g->private; j++) pivots[j] = g->weight[g->order[j]], size[j] = 1, key[j] = 0;
  for (count j = 0; j < g->private; j++) {
    const count up = parent[j];
    if (up < 0 || up >= g->private) continue;
    const double zeros = (double)pivots[j] * (pivots[up] + below[up] - below[j]);
    size[up] += size[j];
    key[j] = zeros <= 24 + below[j] * (0.5 + 0.01 * pivots[j]);
    if (key[j]) pivots[up] += pivots[j];
  }
  for (count j = g->private - 1; j >= 0; j--) { /* pivots[] now holds the end of the places that are left below a step */
    const count up = parent[j], is_root = up < 0 || up >= g->private, end = is_root ? roots : pivots[up];
    if (is_root) roots -= size[j];
    else pivots[up] -= size[j];
    pivots[j] = end - 1;
    key[j]    = key[j] ? key[up] : end - 1;
  }
}

/* Lists the rows below each front's pivots, in ascending order. Step i has the DOFs from first[i] on, and belongs to
   front[i]. `next` holds the start of each list on entry, and `mark` -1. */
void front_rows(const Graph *g, const int32_t *first, const int32_t *front, const int32_t *parent, count *next,
                int32_t *mark, int32_t *rows)
{
  for (count i = 0; i < g->size; i++) {
    const count v = g->order[i];
    if (i < g->private) mark[front[i]] = i;
    for (count p = g->start[v]; p < g->start[v + 1]; p++) {
      const count j = g->position[g->adjacent[p]];
      for (count s = j < i && j < g->private ? front[j] : -1; s >= 0 && mark[s] != i; s = parent[s]) {
        mark[s] = i;
        for (count k = 0; k < g->weight[v]; k++) rows[next[s]++] = first[i] + k;
      }
    }
  }
}
