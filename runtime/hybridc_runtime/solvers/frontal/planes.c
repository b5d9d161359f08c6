/* Separators from geometry: the best of many parallel planes in each of a few directions. */
#include <math.h>
#include <string.h>

#include "separators.h"

enum { MAX_PLANES = 16, NODES_PER_TASK = 8192, SAMPLES = 256 };

/* The axes and the diagonals, along which meshes of split boxes have their cheapest cuts. */
static const Quad PLANE_DIRECTIONS[1][3] = {{{1, 0, 1, 1}, {0, 1, 1, -1}}};
static const Quad SPACE_DIRECTIONS[MAX_QUADS][3] = {{{1, 0, 0, 1}, {0, 1, 0, 1}, {0, 0, 1, 1}},
                                                    {{1, 1, 0, 1}, {-1, 0, 1, -1}, {0, -1, -1, 1}},
                                                    {{1, 1, 0, 1}, {1, 0, 1, 1}, {0, 1, 1, -1}}};

void average_points(int64_t sets, const int64_t *start, const int32_t *member, int dim, const double *points,
                    double *means) {
    for (int64_t set = 0; set < sets; set++) {
        double x = 0, y = 0, z = 0;
        for (int64_t j = start[set]; j < start[set + 1]; j++) {
            const double *point = points + (int64_t)member[j] * dim;
            x += point[0], y += point[dim > 1], z += point[dim - 1];
        }
        const double share = 1.0 / (start[set + 1] - start[set]);
        means[set * dim] = x * share, means[set * dim + (dim > 1)] = y * share, means[set * dim + dim - 1] = z * share;
    }
}

typedef struct {
    const Cutter *cutter;
    const Sites *sites;
    double origin[3], scale[3];
} Caster;

/* The unit of each axis is the mean extent of a site, so that a stretched grid keeps its diagonals. */
static void choose_frame(Caster *c) {
    const Sites *s = c->sites;
    for (int axis = 0; axis < s->dim; axis++) {
        double extent = 0, sum = 0, count = 0;
        for (int32_t site = 0; site < s->sites; site++) {
            double low = INFINITY, high = -INFINITY;
            for (int64_t j = s->touch_start[site]; j < s->touch_start[site + 1]; j++) {
                if (s->touch[j] < 0) continue;
                const double x = s->coordinates[(int64_t)s->touch[j] * s->dim + axis];
                low = MIN(low, x), high = MAX(high, x);
            }
            if (low <= high) extent += high - low, sum += low, count++;
            if (site % 64 == 63) site += s->sites / 4096 * 64; /* runs of sites, spread over the mesh, are enough */
        }
        c->origin[axis] = sum / MAX(count, 1);
        c->scale[axis] = extent > 0 ? count / extent : 0;
    }
    int is_measured = 1;
    for (int axis = 0; axis < s->dim; axis++) is_measured &= c->scale[axis] > 0;
    if (is_measured) return;
    double reach = 0;
    for (int64_t i = 0; i < (int64_t)s->points * s->dim; i++)
        reach = MAX(reach, fabs(s->coordinates[i] - c->origin[i % s->dim]));
    for (int axis = 0; axis < s->dim; axis++) c->scale[axis] = reach > 0 ? 1 / reach : 1;
}

static void cast_own(void *context, int64_t task) {
    const Caster *c = context;
    const Sites s = *c->sites;
    const Graph *g = c->cutter->graph;
    const int quads = c->cutter->quads;
    const Quad(*directions)[3] = s.dim > 2 ? SPACE_DIRECTIONS : PLANE_DIRECTIONS;
    int32_t site = 0;
    for (int32_t step = 1 << 30; step; step /= 2)
        if (step < s.sites - site && s.site_start[site + step] <= g->first_row[task * NODES_PER_TASK]) site += step;
    for (int64_t node = task * NODES_PER_TASK; node < MIN(g->nodes, (task + 1) * NODES_PER_TASK); node++) {
        while (s.site_start[site + 1] <= g->first_row[node]) site++;
        Shadow *shadow = c->cutter->shadows + node * quads;
        int seen = 0;
        for (int64_t j = s.touch_start[site]; j < s.touch_start[site + 1]; j++) {
            if (s.touch[j] < 0) continue;
            float x[3] = {0};
            for (int axis = 0; axis < s.dim; axis++)
                x[axis] =
                    (float)((s.coordinates[(int64_t)s.touch[j] * s.dim + axis] - c->origin[axis]) * c->scale[axis]);
            for (int q = 0; q < quads; q++) {
                const Quad at = x[0] * directions[q][0] + x[1] * directions[q][1] + x[2] * directions[q][2];
                shadow[q] = seen ? (Shadow){lesser(shadow[q].low, at), greater(shadow[q].high, at)} : (Shadow){at, at};
            }
            seen = 1;
        }
        if (seen) continue;
        memset(shadow, 0, quads * sizeof *shadow);
        c->cutter->side[node] = PLACED; /* it is nowhere, like a global number, so it goes last */
    }
}

/* Neighbours that share no point, as in DG or across a period, are reached by stretching the lower one's shadow. */
static void stretch(void *context, int64_t task) {
    const Cutter c = *((Caster *)context)->cutter;
    for (int64_t node = task * NODES_PER_TASK; node < MIN(c.graph->nodes, (task + 1) * NODES_PER_TASK); node++)
        stretch_shadows(&c, node);
}

void cast_shadows(const Cutter *cutter, const Sites *sites) {
    const int64_t tasks = ((int64_t)cutter->graph->nodes + NODES_PER_TASK - 1) / NODES_PER_TASK;
    Caster caster = {cutter, sites, {0}, {0}};
    choose_frame(&caster);
    parallel_for(tasks, cast_own, &caster);
    parallel_for(tasks, stretch, &caster);
}

typedef struct {
    double cost;
    Cut cut;
    int quad, lane;
    float position;
} Plane;

/* Tries `planes` positions, spread round the mean of the part, in the four directions of one quad. */
INLINE void try_planes(const Cutter *c, const int32_t *part, int32_t count, int quad, int planes, Plane *best) {
    const Shadow *shadows = c->shadows + quad;
    const int64_t quads = c->quads;
    const int32_t step = 1 + count / SAMPLES / 2 * 2;
    const Quad anchor = shadows[part[0] * quads].low;
    Quad sum = {0}, squares = {0}, position[MAX_PLANES];
    float samples = 0;
    for (int32_t i = 0; i < count; i += step, samples++) {
        const Shadow s = shadows[part[i] * quads];
        const Quad middle = 0.5f * (s.low + s.high) - anchor;
        sum += middle, squares += middle * middle;
    }
    const Quad mean = sum / samples, variance = squares / samples - mean * mean;
    Quad deviation;
    for (int lane = 0; lane < 4; lane++) deviation[lane] = sqrtf(MAX(variance[lane], 0));
    const float spacing = (planes > 4 ? 0.8f : 0.9f) / planes;
    for (int p = 0; p < planes; p++) position[p] = anchor + mean + deviation * (spacing * (p - 0.5f * (planes - 1)));
    Counts left[MAX_PLANES], right[MAX_PLANES];
    for (int p = 0; p < planes; p++) left[p] = right[p] = (Counts){0};
    int32_t total = 0;
    for (int32_t i = 0; i < count; i++) {
        const Shadow s = shadows[part[i] * quads];
        const int32_t size = node_size(c->graph, part[i]);
        total += size;
#pragma GCC unroll 16
        for (int p = 0; p < planes; p++)
            left[p] += (s.high < position[p]) & size, right[p] += (s.low >= position[p]) & size;
    }
    for (int p = 0; p < planes; p++)
        for (int lane = 0; lane < 4; lane++) {
            const Cut cut = {{left[p][lane], right[p][lane], total - left[p][lane] - right[p][lane]}};
            const double cost = cut_cost(cut);
            if (cost < best->cost) *best = (Plane){cost, cut, quad, lane, position[p][lane]};
        }
}

Cut cut_by_plane(const Cutter *c, const int32_t *part, int32_t count) {
    Plane best = {.cost = INFINITY};
    for (int quad = 0; quad < c->quads; quad++) {
        if (count > (c->dim > 2 ? 256 : 4096))
            try_planes(c, part, count, quad, MAX_PLANES, &best);
        else
            try_planes(c, part, count, quad, 4, &best);
    }
    for (int32_t i = 0; i < count; i++) {
        const Shadow *s = c->shadows + (int64_t)part[i] * c->quads + best.quad;
        c->side[part[i]] = BETWEEN - 2 * (s->high[best.lane] < best.position) - (s->low[best.lane] >= best.position);
    }
    return best.cut;
}
