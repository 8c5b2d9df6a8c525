/* The symbolic part of a multifrontal factorisation.

   It works on a graph of supervariables: each vertex stands for several DOFs that have the same neighbours. A step
   eliminates one vertex. Arrays outside the Graph are indexed by step, unless a comment says otherwise. */
#include "lanes.h"

/* A graph and an order of elimination. Keep in step with Graph in native/fronts.py. */
typedef struct {
  count          size;     /* the number of vertices */
  count          private;  /* the number of steps that are taken; the other vertices are never eliminated */
  const int32_t *start;    /* vertex v has the neighbours adjacent[start[v]:start[v + 1]] */
  const int32_t *adjacent; /* see `start` */
  const int32_t *weight;   /* the number of DOFs of each vertex */
  const int32_t *order;    /* the vertex of each step */
  const int32_t *position; /* the step of each vertex */
} Graph;

/* Estimates the largest separator of each component of the graph, as the widest level of a breadth-first search.
   Adds the squares of these widths to sums[0], and their cubes to sums[1]. `queue` and `seen` have an entry for each
   vertex, and `seen` is zero on entry. */
void widest_levels(const Graph *g, int32_t *queue, uint8_t *seen, double *sums)
{
  count head = 0;
  count tail = 0;

  for (count root = 0; root < g->size; root++) {
    double widest = 0;

    if (!seen[root]) {
      queue[tail++] = root;
      seen[root]    = 1;
    }
    while (head < tail) {
      const count level_end = tail;
      double      width     = 0;

      for (; head < level_end; head++) {
        const count v = queue[head];

        width += g->weight[v];
        for (count p = g->start[v]; p < g->start[v + 1]; p++) {
          const int32_t neighbour = g->adjacent[p];

          if (!seen[neighbour]) {
            queue[tail++]   = neighbour;
            seen[neighbour] = 1;
          }
        }
      }
      widest = fmax(widest, width);
    }
    sums[0] += widest * widest;
    sums[1] += widest * widest * widest;
  }
}

/* Computes the elimination tree `parent`, and the number of DOFs `below` each step's own in its columns of the factor.
   Returns 0 as soon as the factor has more than `most` entries, and otherwise 1. `mark` is scratch. */
count elimination_tree(const Graph *g, double most, int32_t *parent, int32_t *below, int32_t *mark)
{
  double entries = 0;

  for (count i = 0; i < g->size && entries <= most; i++) {
    const count v       = g->order[i];
    const count weight  = g->weight[v];
    count       columns = 0;

    parent[i] = -1;
    below[i]  = 0;
    mark[i]   = i;

    /* Row i of the factor is the union of the paths from its neighbours up to i. */
    for (count p = g->start[v]; p < g->start[v + 1]; p++) {
      for (count j = g->position[g->adjacent[p]]; j < i && j < g->private && mark[j] != i; j = parent[j]) {
        if (parent[j] < 0) parent[j] = i;
        mark[j] = i;
        below[j] += weight;
        columns += g->weight[g->order[j]];
      }
    }
    entries += (double)columns * weight;
  }
  return entries <= most;
}

/* Amalgamates steps into fronts. A step joins its parent's front wherever the zeros that this stores cost less than a
   front of its own. key[j] becomes the place, in a postorder of the tree, of the last step of j's front.
   `pivots` and `size` are scratch. */
void join_fronts(const Graph *g, const int32_t *parent, const int32_t *below, int32_t *key, int32_t *pivots,
                 int32_t *size)
{
  count roots_end = g->private; /* the end of the places that are left for the roots' subtrees */

  for (count j = 0; j < g->private; j++) {
    pivots[j] = g->weight[g->order[j]]; /* the DOFs in the front that ends with step j */
    size[j]   = 1;                      /* the steps in its subtree */
    key[j]    = 0;                      /* for now, whether it joins its parent */
  }

  /* From the leaves up, decide which steps join their parents. */
  for (count j = 0; j < g->private; j++) {
    const count up = parent[j];
    if (up < 0 || up >= g->private) continue;

    const double zeros = (double)pivots[j] * (pivots[up] + below[up] - below[j]);
    size[up] += size[j];
    key[j] = zeros <= 24 + below[j] * (0.5 + 0.01 * pivots[j]);
    if (key[j]) pivots[up] += pivots[j];
  }

  /* From the roots down, give each subtree its range of places. */
  int32_t *children_end = pivots; /* the end of the places that are left below each step */
  for (count j = g->private - 1; j >= 0; j--) {
    const count up = parent[j];
    count       end;

    if (up < 0 || up >= g->private) {
      end = roots_end;
      roots_end -= size[j];
    } else {
      end = children_end[up];
      children_end[up] -= size[j];
    }
    children_end[j] = end - 1;
    key[j]          = key[j] ? key[up] : end - 1;
  }
}

/* Lists the rows below each front's pivots, in ascending order. Step i has the DOFs from first[i] on, and belongs to
   front[i]. `parent`, `next` and `mark` are indexed by front. On entry `next` holds the start of each front's list in
   `rows`, and `mark` holds -1. */
void front_rows(const Graph *g, const int32_t *first, const int32_t *front, const int32_t *parent, count *next,
                int32_t *mark, int32_t *rows)
{
  for (count i = 0; i < g->size; i++) {
    const count v = g->order[i];

    if (i < g->private) mark[front[i]] = i;
    for (count p = g->start[v]; p < g->start[v + 1]; p++) {
      const count j = g->position[g->adjacent[p]];
      if (j >= i || j >= g->private) continue;

      for (count s = front[j]; s >= 0 && mark[s] != i; s = parent[s]) {
        mark[s] = i;
        for (count k = 0; k < g->weight[v]; k++) rows[next[s]++] = first[i] + k;
      }
    }
  }
}
