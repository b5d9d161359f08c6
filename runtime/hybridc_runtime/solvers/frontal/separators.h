/* Vertex separators: sets of nodes whose removal leaves two sides with no link between them. */
#pragma once
#include "tree.h"

/* Nodes outside the part that is being cut are always PLACED where they touch it, so parts can be cut at once. */
enum { LEFT, RIGHT, BETWEEN, PLACED };
enum { MAX_QUADS = 3 };

typedef float Quad __attribute__((vector_size(16)));
typedef int32_t Counts __attribute__((vector_size(16)));

/* A node's shadow on four directions. The shadows of neighbours overlap, so the nodes whose shadows hold a given
 * value are a separator, which is found without a look at the graph. */
typedef struct {
    Quad low, high;
} Shadow;

INLINE Quad choose(Counts flags, Quad a, Quad b) { return (Quad)((flags & (Counts)a) | (~flags & (Counts)b)); }
INLINE Quad lesser(Quad a, Quad b) { return choose(a < b, a, b); }
INLINE Quad greater(Quad a, Quad b) { return choose(a > b, a, b); }

typedef struct {
    const Graph *graph;
    int dim, quads; /* shadows for each node */
    Shadow *shadows;
    uint8_t *side;
    int32_t *gain;
} Cutter;

/* Makes a node's shadows reach those of its neighbours. */
INLINE void stretch_shadows(const Cutter *c, int64_t node) {
    const Graph *g = c->graph;
    for (int q = 0; q < c->quads; q++) {
        Quad high = c->shadows[node * c->quads + q].high;
        for (int64_t link = g->link_start[node]; link < g->link_start[node + 1]; link++)
            if (c->side[g->neighbour[link]] != PLACED)
                high = greater(high, c->shadows[(int64_t)g->neighbour[link] * c->quads + q].low);
        c->shadows[node * c->quads + q].high = high;
    }
}

typedef struct {
    double weight[3]; /* rows on each side and between them */
} Cut;

/* Small separators and equal sides are good. */
INLINE double cut_cost(Cut cut) {
    const double balance = cut.weight[LEFT] * cut.weight[RIGHT];
    return (cut.weight[BETWEEN] + 0.5) / (balance + 1e-3);
}

/* Both ignore the nodes that are PLACED. The second takes its directions from distances in a part of the graph. */
void cast_shadows(const Cutter *cutter, const Sites *sites);
void recast_shadows(const Cutter *cutter, const int32_t *part, int32_t count, int32_t *spare);

/* Each sets the side of every node of the part. `spare` has room for as many. */
Cut cut_by_plane(const Cutter *cutter, const int32_t *part, int32_t count);
Cut cut_by_distance(const Cutter *cutter, const int32_t *part, int32_t count, int32_t *spare);
Cut improve_cut(const Cutter *cutter, const int32_t *part, int32_t count, Cut cut);
