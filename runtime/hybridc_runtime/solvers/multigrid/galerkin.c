/* The coarse matrix P' (I + L + U) P, from P, L P and U' P. */
#include <stdatomic.h>
#include <stdlib.h>

#include "blocks.h"

/* Numbers the coarse nodes as the fine ones meet them, which keeps neighbours close and drops those that nothing
 * uses, and lists the uses of each. `new_number` starts as -1 and use_start as 0. */
void index_uses(Level *level, int32_t *new_number, int32_t *old_number) {
    const Level l = *level;
    int32_t count = 0, *next = l.use_start + 1;
    for (int32_t k = 0; k < l.transfer_start[l.nodes]; k++) {
        const int32_t old = l.transfer_node[k];
        if (new_number[old] < 0) old_number[new_number[old] = count++] = old;
        next[(l.transfer_node[k] = new_number[old]) + 1]++;
    }
    for (int32_t coarse = 0; coarse < count; coarse++) next[coarse + 1] += next[coarse];
    for (int32_t node = 0; node < l.nodes; node++)
        for (int32_t k = l.transfer_start[node], end = l.transfer_start[node + 1]; k < end; k++)
            l.use[next[l.transfer_node[k]]++] = (Use){node, k};
    level->coarse_nodes = count;
}

typedef struct {
    const Level *level;
    int64_t *blocks;
    int32_t *column;
    double *value;
    atomic_int failed;
} Coarse;

TASK(count_task) {
    const Coarse *c = context;
    const Level l = *c->level;
    FOR_SHARE(coarse, l.coarse_nodes, l.chunks) {
        Set set = empty_set(&l, worker, NULL);
        for (int32_t u = l.use_start[coarse]; u < l.use_start[coarse + 1]; u++) {
            const int32_t node = l.use[u].node, first = l.transfer_start[node];
            const int32_t own_end = first + l.spread_start[node + 1] - l.spread_start[node];
            const int32_t end = l.use[u].block < own_end ? l.transfer_start[node + 1] : own_end;
            for (int32_t k = first; k < end; k++) place_in(&set, l.transfer_node[k]);
        }
        c->blocks[coarse] = set.size;
    }
}

void count_coarse(void *team, Level *level, int64_t *lengths) {
    team_run(team, level->chunks, count_task, &(Coarse){.level = level, .blocks = lengths});
}

/* The lanes of an inner product are summed only when all of its terms are in. */
typedef vec Sums[COARSE_BLOCK][COARSE_BLOCK];

INLINE void add_products(Sums sums, const Node *left, const real *right) {
    for (int j = 0; j < COARSE_BLOCK; j++)
        FOR_PIECES(p) {
            const vec piece = load(right + j * BLOCK + p * LANES);
            UNROLL for (int i = 0; i < COARSE_BLOCK; i++) sums[i][j] += left[i].piece[p] * piece;
        }
}

INLINE void load_columns(Node *columns, const real *block) {
    for (int i = 0; i < COARSE_BLOCK; i++) {
        FOR_PIECES(p) columns[i].piece[p] = load(block + i * BLOCK + p * LANES);
        mask(columns + i);
    }
}

/* What one fine node gives to a coarse row: (P + U' P)' P, and P' (L P) if P links the two. */
INLINE void add_use(const Level *l, Use use, Set *set, Sums *sums) {
    const int64_t first = l->transfer_start[use.node], spread = l->spread_start[use.node];
    const int64_t own = l->spread_start[use.node + 1] - spread;
    Node left[COARSE_BLOCK], direct[COARSE_BLOCK];
    load_columns(left, (real *)l->side[1].transfer + (int64_t)use.block * OBLONG);
    if (use.block - first < own) {
        load_columns(direct, (real *)l->side[1].spread + (spread + use.block - first) * OBLONG);
        for (int64_t k = first; k < l->transfer_start[use.node + 1]; k++)
            add_products(sums[place_in(set, l->transfer_node[k])], direct, (real *)l->side[0].transfer + k * OBLONG);
        for (int i = 0; i < COARSE_BLOCK; i++)
            FOR_PIECES(p) left[i].piece[p] += (real)(1 + l->shift) * direct[i].piece[p];
    }
    for (int64_t k = 0; k < own; k++)
        add_products(sums[place_in(set, l->transfer_node[first + k])], left,
                     (real *)l->side[0].spread + (spread + k) * OBLONG);
}

TASK(fill_task) {
    Coarse *c = context;
    const Level l = *c->level;
    int64_t longest = 1;
    FOR_SHARE(coarse, l.coarse_nodes, l.chunks)
        if (c->blocks[coarse + 1] - c->blocks[coarse] > longest) longest = c->blocks[coarse + 1] - c->blocks[coarse];
    void *memory;
    if (posix_memalign(&memory, 64, (size_t)longest * sizeof(Sums))) {
        atomic_store(&c->failed, 1);
        return;
    }
    Sums *sums = memory;
    FOR_SHARE(coarse, l.coarse_nodes, l.chunks) {
        const int64_t count = c->blocks[coarse + 1] - c->blocks[coarse];
        memset(sums, 0, (size_t)count * sizeof(Sums));
        Set set = empty_set(&l, worker, NULL);
        for (int32_t u = l.use_start[coarse]; u < l.use_start[coarse + 1]; u++) add_use(&l, l.use[u], &set, sums);
        int64_t place = c->blocks[coarse] * COARSE_BLOCK * COARSE_BLOCK;
        for (int i = 0; i < COARSE_BLOCK; i++)
            for (int32_t k = 0; k < count; k++)
                for (int j = 0; j < COARSE_BLOCK; j++, place++) {
                    /* The diagonal grows too, because P may have dependent columns. */
                    const int is_diagonal = set.list[k] == coarse && i == j;
                    c->column[place] = set.list[k] * COARSE_BLOCK + j;
                    c->value[place] = total(sums[k][i][j]) * (is_diagonal ? 1 + l.shift : 1);
                }
    }
    free(memory);
}

/* CSR with dense blocks; `starts` counts blocks. Returns 1 if it ran out of memory. */
int fill_coarse(void *team, Level *level, const int64_t *starts, int32_t *column, double *value) {
    Coarse coarse = {level, (int64_t *)starts, column, value, 0};
    team_run(team, level->chunks, fill_task, &coarse);
    return atomic_load(&coarse.failed);
}
