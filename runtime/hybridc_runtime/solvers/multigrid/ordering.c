/* An order of the nodes in which Gauss-Seidel runs on many threads: equal parts first, then what separates them. */
#include <string.h>

#include "team.h"
#include "tree.h"

typedef struct {
    Level *level;
    const int32_t *member, *order;
    uint8_t *part, *height;
} Ordering;

TASK(place_rows) {
    const Ordering o = *(Ordering *)context;
    const Level l = *o.level;
    FOR_SHARE(node, l.nodes, l.chunks) {
        const int32_t *rows = o.member + (int64_t)(o.order ? o.order[node] : node) * l.block;
        for (int lane = 0; lane < l.block; lane++) {
            l.member[node * l.block + lane] = rows[lane];
            if (rows[lane] >= 0) l.node_of_row[rows[lane]] = (int32_t)node, l.lane_of_row[rows[lane]] = (uint8_t)lane;
        }
    }
}

/* A node that touches an earlier part rises to the height at which the two parts meet. */
TASK(find_heights) {
    const Ordering o = *(Ordering *)context;
    const Level l = *o.level;
    FOR_SHARE(node, l.nodes, l.chunks) {
        unsigned earliest = o.part[node];
        fetch_node(&l, node + 8, l.block, 0);
        FOR_ROWS(&l.matrix, l.member + node * l.block, l.block) {
            for (int64_t j = l.matrix.row_start[row]; j < l.matrix.row_start[row + 1]; j++) {
                const int32_t other = l.node_of_row[l.matrix.column[j]];
                if (other >= 0 && o.part[other] < earliest) earliest = o.part[other];
            }
        }
        o.height[node] = earliest == o.part[node] ? 0 : (uint8_t)(32 - __builtin_clz(earliest ^ o.part[node]));
    }
}

static void search_breadth_first(const Level *l, uint8_t *seen, int32_t *order) {
    memset(seen, 0, (size_t)l->nodes);
    for (int32_t seed = 0, head = 0, tail = 0; seed < l->nodes; seed++) {
        if (!seen[seed]) seen[order[tail++] = seed] = 1;
        for (; head < tail; head++) {
            FOR_ROWS(&l->matrix, l->member + (int64_t)order[head] * l->block, l->block) {
                for (int64_t j = l->matrix.row_start[row]; j < l->matrix.row_start[row + 1]; j++) {
                    const int32_t other = l->node_of_row[l->matrix.column[j]];
                    if (other >= 0 && !seen[other]) seen[order[tail++] = other] = 1;
                }
            }
        }
    }
}

/* Cuts an order into equal parts, and counts the nodes of each height. */
static void cut(void *team, Ordering *o, const int32_t *order, int64_t *counts) {
    const Level *l = o->level;
    for (int index = 0; index < 1 << l->depth; index++)
        FOR_SHARE(i, l->nodes, 1 << l->depth) o->part[order[i]] = (uint8_t)index;
    team_run(team, l->chunks, find_heights, o);
    memset(counts, 0, (MAX_DEPTH + 1) * sizeof *counts);
    counts[0] = l->nodes;
    for (int32_t node = 0; node < l->nodes; node++)
        if (o->height[node]) counts[o->height[node]]++, counts[0]--;
}

/* `member` has the nodes in any order, and the last three are scratch: `order` has two numbers for each node.
 * level->depth may shrink. */
void order_nodes(void *team, Level *level, const int32_t *member, uint8_t *part, uint8_t *height, int32_t *order) {
    Ordering o = {level, member, NULL, part, height};
    const int32_t nodes = level->nodes;
    team_run(team, level->chunks, place_rows, &o);
    level->run_start[0] = 0, level->run_start[1] = nodes;
    if (!level->depth) return;
    int64_t counts[MAX_DEPTH + 1];
    for (int32_t node = 0; node < nodes; node++) order[node] = node;
    cut(team, &o, order, counts);
    if (counts[level->depth] > nodes / 8) { /* neighbours are far apart, which also misses the caches */
        search_breadth_first(level, height, order);
        cut(team, &o, order, counts);
    }
    int merged = 0; /* parts that are mostly surface smooth worse, so they join in pairs */
    for (int64_t inside = counts[0]; inside < 0.75 * nodes && level->depth - merged > 1;) inside += counts[++merged];
    level->depth -= merged;
    uint8_t run_of[MAX_DEPTH + 1][1 << MAX_DEPTH];
    for (int h = 0; h <= level->depth + merged; h++)
        for (int p = 0; p < 1 << (level->depth + merged); p++)
            run_of[h][p] = (uint8_t)(h > merged ? run_at(h - merged, p >> h) : run_at(0, p >> merged));
    int32_t next[2 << MAX_DEPTH] = {0}, *sorted = order + nodes;
    for (int32_t node = 0; node < nodes; node++) next[(part[node] = run_of[height[node]][part[node]]) + 1]++;
    for (int run = 0; run < runs_of(level); run++) level->run_start[run + 1] = next[run + 1] += next[run];
    for (int32_t i = 0; i < nodes; i++) sorted[next[part[order[i]]]++] = order[i];
    o.order = sorted;
    team_run(team, level->chunks, place_rows, &o);
}
