/* Places in a level's tree of runs. A run has a height, 0 for a leaf, and a number among those of that height. */
#pragma once
#include "level.h"
#include "specialise.h"

INLINE int run_at(int height, int number) {
    const int last_leaf = ((number + 1) << height) - 1;
    return 2 * last_leaf - __builtin_popcount((unsigned)last_leaf) + height;
}

INLINE int runs_of(const Level *level) { return (2 << level->depth) - 1; }

/* The first node of a run's subtree. */
INLINE int32_t subtree_start(const Level *level, int run) {
    int size = runs_of(level), first = 0;
    while (run != first + size - 1) {
        size /= 2;
        if (run >= first + size) first += size;
    }
    return level->run_start[first];
}

/* How many of a node's rows, from this lane on, follow each other and have the same columns. */
INLINE int rows_alike(const Csr *matrix, const int32_t *member, int lane, int block) {
    const int32_t row = member[lane];
    int count = 1;
    while (lane + count < block && member[lane + count] == row + count && matrix->repeats[row + count]) count++;
    return count;
}

/* Asks early for the columns of a node's first row, and perhaps for all its values. They lie far apart. */
INLINE void fetch_node(const Level *level, int64_t node, int block, int with_values) {
    if (node >= level->nodes || block < 3) return;
    const int64_t *start = level->matrix.row_start + level->member[node * block], length = start[1] - start[0];
    fetch(level->matrix.column + *start, 0, 4 * length + 60);
    if (with_values) fetch(level->matrix.value + *start, 0, 8 * length * block);
}

/* Loops over the groups of alike rows of a node: `count` rows from `row` on, the first in `lane`. */
#define FOR_ROWS(matrix, member, block)                                      \
    for (int lane = 0, count = 0, row; lane < (block); lane += count)        \
        if ((row = (member)[lane]) < 0)                                      \
            count = 1;                                                       \
        else if ((count = rows_alike(matrix, member, lane, block)))
