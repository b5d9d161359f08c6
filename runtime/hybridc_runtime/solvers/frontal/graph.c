/* From the pattern of a CSR matrix to its graph of dense blocks. */
#include <string.h>

#include "tree.h"

enum { ROWS_PER_TASK = 8192 };

typedef struct {
    const Sparse *a;
    Graph *graph;
    uint8_t *starts_node;
    int32_t *node_of_row;
    int is_lopsided;
} Builder;

INLINE void mark(uint8_t *flag) {
    if (!__atomic_load_n(flag, __ATOMIC_RELAXED)) __atomic_store_n(flag, 1, __ATOMIC_RELAXED);
}

/* A node ends where a row differs from the one before it, and wherever a run of columns does. */
static void mark_starts(void *context, int64_t task) {
    const Builder *b = context;
    const Sparse a = *b->a;
    for (int64_t row = task * ROWS_PER_TASK; row < MIN(a.rows, (task + 1) * ROWS_PER_TASK); row++) {
        const int64_t *start = a.row_start + row, length = start[1] - start[0];
        const int32_t *column = a.column + start[0];
        if (row && length == start[0] - start[-1] && !memcmp(column, column - length, length * sizeof *column))
            continue;
        mark(b->starts_node + row);
        for (int64_t j = 0; j < length; j++) {
            if (!j || column[j] != column[j - 1] + 1) mark(b->starts_node + column[j]);
            if (j + 1 == length || column[j + 1] != column[j] + 1) mark(b->starts_node + column[j] + 1);
        }
    }
}

static void count_links(void *context, int64_t task) {
    const Builder *b = context;
    const Graph g = *b->graph;
    for (int64_t node = task * ROWS_PER_TASK; node < MIN(g.nodes, (task + 1) * ROWS_PER_TASK); node++) {
        const int64_t *start = b->a->row_start + g.first_row[node];
        int64_t links = 0;
        for (int64_t j = start[0]; j < start[1]; j++) links += b->starts_node[b->a->column[j]];
        g.link_start[node + 1] = links;
    }
}

/* Where `column` is in a row, or -1. */
INLINE int32_t find_column(const Sparse *a, int32_t row, int32_t column) {
    const int32_t *first = a->column + a->row_start[row], *at = first;
    int64_t length = a->row_start[row + 1] - a->row_start[row];
    if (!length) return -1;
    for (int64_t half; (half = length / 2); length -= half) at += at[half] <= column ? half : 0;
    return *at == column ? (int32_t)(at - first) : -1;
}

static void list_links(void *context, int64_t task) {
    Builder *b = context;
    const Graph g = *b->graph;
    const Sparse a = *b->a;
    for (int64_t node = task * ROWS_PER_TASK; node < MIN(g.nodes, (task + 1) * ROWS_PER_TASK); node++) {
        const int32_t row = g.first_row[node];
        int64_t link = g.link_start[node];
        for (int64_t j = a.row_start[row]; j < a.row_start[row + 1]; j++) {
            if (!b->starts_node[a.column[j]]) continue;
            g.neighbour[link] = b->node_of_row[a.column[j]];
            if ((g.mirror[link++] = find_column(&a, a.column[j], row)) < 0)
                __atomic_store_n(&b->is_lopsided, 1, __ATOMIC_RELAXED);
        }
    }
}

static int link_nodes(Builder *b) {
    Graph *g = b->graph;
    const int64_t tasks = g->nodes / ROWS_PER_TASK + 1;
    parallel_for(tasks, count_links, b);
    g->link_start[0] = 0;
    for (int32_t node = 0; node < g->nodes; node++) g->link_start[node + 1] += g->link_start[node];
    if (!(g->neighbour = allocate(2 * g->link_start[g->nodes] * sizeof(int32_t)))) return NO_MEMORY;
    g->mirror = g->neighbour + g->link_start[g->nodes];
    parallel_for(tasks, list_links, b);
    return b->is_lopsided ? LOPSIDED_PATTERN : RUNNING;
}

int build_graph(Graph *g, const Sparse *a, const Sites *sites) {
    const size_t rows = a->rows;
    Builder b = {a, g, NULL, allocate(rows * sizeof(int32_t) + rows + 1), 0};
    if (!b.node_of_row) return NO_MEMORY;
    b.starts_node = memset(b.node_of_row + rows, 0, rows + 1);
    for (int32_t site = 0; sites && site < sites->sites; site++) b.starts_node[sites->site_start[site]] = 1;
    parallel_for(rows / ROWS_PER_TASK + 1, mark_starts, &b);
    int32_t nodes = 0;
    for (size_t row = 0; row < rows; row++) b.node_of_row[row] = (nodes += b.starts_node[row]) - 1;
    int status = NO_MEMORY;
    if ((g->link_start = allocate((nodes + (size_t)1) * (sizeof(int64_t) + sizeof(int32_t))))) {
        g->nodes = nodes, g->first_row = (int32_t *)(g->link_start + nodes + 1);
        for (int32_t row = a->rows; row--;) g->first_row[b.node_of_row[row]] = row;
        g->first_row[nodes] = a->rows;
        status = link_nodes(&b);
    }
    release(b.node_of_row);
    return status;
}

void free_graph(Graph *graph) {
    release(graph->link_start);
    release(graph->neighbour);
}
