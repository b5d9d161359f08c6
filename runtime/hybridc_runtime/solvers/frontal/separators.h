/* Vertex separators: sets of nodes whose removal leaves two sides with no link between them. */
#pragma once
#include "tree.h"

/* Nodes outside the part that is being cut are always PLACED where they touch it, so parts can be cut at once. */
enum { LEFT, RIGHT, BETWEEN, PLACED };

typedef float Quad __attribute__((vector_size(16)));

/* A node's shadow on four directions. The shadows of neighbours overlap, so the nodes whose shadows hold a given
 * value are a separator, which is found without a look at the graph. */
typedef struct {
    Quad low, high;
} Shadow;

typedef struct {
    const Graph *graph;
    int dim, quads;  /* shadows for each node; 0 without geometry */
    Shadow *shadows;
    uint8_t *side;
    int32_t *gain;
} Cutter;

typedef struct {
    double weight[3]; /* rows on each side and between them */
} Cut;

/* Small separators and equal sides are good. */
INLINE double cut_cost(Cut cut) {
    const double balance = cut.weight[LEFT] * cut.weight[RIGHT];
    return (cut.weight[BETWEEN] + 0.5) / (balance + 1e-3);
}

/* Ignores the nodes that are PLACED. Returns 0 if memory runs out. */
int cast_shadows(Cutter *cutter, const Sites *sites);

/* Each sets the side of every node of the part. `spare` has room for as many. */
Cut cut_by_plane(const Cutter *cutter, const int32_t *part, int32_t count);
Cut cut_by_distance(const Cutter *cutter, const int32_t *part, int32_t count, int32_t *spare);
Cut improve_cut(const Cutter *cutter, const int32_t *part, int32_t count, Cut cut);
