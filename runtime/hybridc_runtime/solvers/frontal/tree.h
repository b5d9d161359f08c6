/* The analysis of a sparsity pattern: its graph of dense blocks, and the tree of fronts that eliminates them. */
#pragma once
#include "frontal.h"
#include "memory.h"
#include "specialise.h"
#include "tasks.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { TILE = 8, MAX_CHILDREN = 8 };

INLINE int has_ended(const Control *control) { return __atomic_load_n(&control->status, __ATOMIC_RELAXED) != RUNNING; }

INLINE void end_with(Control *control, int status) {
    int running = RUNNING;
    __atomic_compare_exchange_n(&control->status, &running, status, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
}

/* A node is a run of rows, and of the same columns, such that the matrix consists of full blocks. A node's links
 * are in the order of its blocks, and include itself if it has a diagonal block. */
typedef struct {
    int32_t nodes;
    int32_t *first_row;
    int64_t *link_start;
    int32_t *neighbour;
    int32_t *mirror; /* for each link, where the node's columns start in the neighbour's rows */
} Graph;

INLINE int32_t node_size(const Graph *graph, int32_t node) {
    return graph->first_row[node + 1] - graph->first_row[node];
}

int build_graph(Graph *graph, const Sparse *a, const Sites *sites);
void free_graph(Graph *graph);

/* A dense matrix that eliminates its own nodes, and hands its parent a Schur complement on the others. */
typedef struct Front {
    int32_t *ranks; /* of its nodes in the order of elimination, rising; its own come first */
    int32_t *sizes; /* of those nodes */
    int32_t nodes, own_nodes, rows, own_rows, children;
    int32_t fronts;       /* in its subtree, as are the next two */
    double entries, work; /* work counts multiplications */
    struct Front *child[MAX_CHILDREN];
} Front;

struct Tree {
    Graph graph;
    int32_t *order, *rank; /* order[rank[node]] == node */
    Front *root;
    int32_t largest_front;
    Arena arenas[MAX_THREADS];
};

/* Both are for a front of that many rows, of which `pivots` are eliminated. */
INLINE double front_entries(double rows, double pivots) { return pivots * (rows - pivots / 2 + TILE - 1); }

INLINE double front_work(double rows, double pivots) {
    const double rest = rows - pivots;
    return (rows * rows * rows - rest * rest * rest) / 6;
}
