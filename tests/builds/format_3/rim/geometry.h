/* The geometry of a vector of cells, computed from their vertices. */
#ifndef HYBRIDC_GEOMETRY_H
#define HYBRIDC_GEOMETRY_H
#include "lanes.h"

/* What a kernel asks hc_place_cell for. */
enum {
    HC_FACETS = 1,
    HC_FACET_FRAMES = 2,
    HC_FACET_DIAMETERS = 4,
    HC_EDGES = 8,
    HC_VERTICES = 16,
    HC_SHARED_FACET = 32,
    HC_CELL_FRAME = 64, /* these two need HC_FACETS */
    HC_CELL_DIAMETER = 128,
    HC_CELL_SIMPLICES = 256,
    HC_INCIDENCE = 512, /* between the kinds of entities that are asked for */
    HC_CURVED = 1024,
    HC_SLOPES = 2048, /* these two only tell the runtime which tables to build */
    HC_STATES = 4096
};

/* Lanes with fewer simplices than the others repeat their last with no share. With HC_CURVED each is one point of a
 * rule on the true entity: its edges are zero, but for the last, which is a facet's normal or an edge's tangent. */
typedef struct {
    vec share, corner[HC_DIM], edges[HC_DIM][HC_DIM];
} hc_simplex;

/* Polynomials are written in the coordinates frame * (x - origin), in which the entity is round. */
typedef struct {
    vec measure, diameter, orientation, normal[HC_DIM], origin[HC_DIM], frame[HC_DIM][HC_DIM];
    vec anchor[HC_DIM]; /* a corner of a shared facet; periodic twins have corresponding ones */
    vec *incidence;     /* for each of the cell's entities of one dimension less: 0, or its sign on this one's boundary */
    int32_t id[HC_LANES];
    hc_simplex *simplices;
    int simplex_count;
    int64_t row; /* of its first simplex among the chunk's samples */
} hc_entity;

typedef struct {
    hc_entity self, shared, *entities[3];
    vec *corners;
    int side, needs, counts[3];
    int64_t rows[5];
} hc_cell;

void hc_reserve_cell(const hc_call *call, int64_t *used, int side, int needs, hc_cell *cell);

/* Compiled once, so that every kernel sees the same frames to the last bit. */
void hc_place_cell(const hc_call *call, int64_t first, hc_cell *cell);

/* A simplex of dimension e in the first n coordinates of an entity's frame. */
typedef struct {
    vec corner[HC_DIM], edges[HC_DIM][HC_DIM];
} hc_local_simplex;

HC_INLINE void hc_localise(int e, const hc_simplex *simplex, int n, const hc_entity *entity, hc_local_simplex *local) {
    HC_UNROLL(3) for (int i = 0; i < n; i++) {
        vec corner = {0};
        HC_UNROLL(3) for (int j = 0; j < HC_DIM; j++) corner += entity->frame[i][j] * (simplex->corner[j] - entity->origin[j]);
        local->corner[i] = corner;
        HC_UNROLL(3) for (int k = 0; k < e; k++) {
            vec edge = {0};
            HC_UNROLL(3) for (int j = 0; j < HC_DIM; j++) edge += entity->frame[i][j] * simplex->edges[k][j];
            local->edges[k][i] = edge;
        }
    }
}

HC_INLINE vec hc_coordinate(int e, const vec *corner, const vec (*edges)[HC_DIM], const double *point, int axis) {
    vec offset = {0};
    HC_UNROLL(3) for (int k = 0; k < e; k++) offset += point[k] * edges[k][axis];
    return corner[axis] + offset;
}

HC_INLINE vec hc_determinant(const vec *a, const vec *b, const vec *c) {
#if HC_DIM == 2
    (void)c;
    return a[0] * b[1] - a[1] * b[0];
#else
    return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0]);
#endif
}

HC_INLINE vec hc_member(const uint8_t *mask, const hc_entity *entity) {
#define MEMBER(lane) mask[entity->id[lane]]
    return HC_EACH(MEMBER);
#undef MEMBER
}

HC_INLINE vec hc_constant(const hc_value *value, const hc_cell *cell, const hc_entity *entity) {
#define VALUE(lane) value->values[cell->self.id[lane] * value->cell_stride + entity->id[lane] * value->entity_stride]
    return HC_EACH(VALUE);
#undef VALUE
}

HC_INLINE vec hc_sample(const hc_samples *samples, int64_t point) {
    return hc_load(samples->values + point * HC_LANES * samples->stride);
}

/* That of the chord. */
HC_INLINE vec hc_edge_tangent(const hc_entity *edge, int axis) { return 0.5 * edge->diameter * edge->frame[0][axis]; }

/* Tangent i of an orthonormal set that depends on the facet alone. */
HC_INLINE vec hc_facet_tangent(const hc_entity *facet, int i, int axis) {
#if HC_DIM == 2
    (void)i;
    return hc_edge_tangent(facet, axis);
#else
    const vec *first = facet->frame[0], *n = facet->normal;
    const int j = (axis + 1) % 3, k = (axis + 2) % 3;
    const vec length = hc_sqrt(first[0] * first[0] + first[1] * first[1] + first[2] * first[2]);
    return (i ? facet->orientation * (n[j] * first[k] - n[k] * first[j]) : first[axis]) / length;
#endif
}

/* The derivative of a facet's normal or an edge's tangent at point s of its own rule. A lane without that point gets
 * its last. */
HC_INLINE vec hc_slope(const hc_mesh *mesh, int kind, const hc_entity *entity, int s, int component, int axis) {
    vec slope = {0};
    HC_FOR_LANES(lane) {
        const int64_t *offsets = (kind == HC_FACET ? mesh->curved_facets : mesh->curved_edges).offsets + entity->id[lane];
        const int64_t point = offsets[0] + s < offsets[1] ? offsets[0] + s : offsets[1] - 1;
        slope[lane] = mesh->slopes[kind][(point * HC_DIM + component) * HC_DIM + axis];
    }
    return slope;
}

/* Where a State keeps its `size` components at point q of simplex s. A lane without that simplex gets its last. */
HC_INLINE int64_t hc_state_place(const hc_mesh *mesh, const hc_entity *cell, int lane, int s, int points, int q, int size) {
    const int64_t *starts = mesh->state_starts + cell->id[lane], first = starts[0] + (int64_t)s * points;
    return ((first < starts[1] ? first : starts[1] - points) + q) * size;
}

HC_INLINE vec hc_recall(const double *state, const hc_mesh *mesh, const hc_entity *cell, int s, int points, int q, int size,
                        int component) {
#define VALUE(lane) state[hc_state_place(mesh, cell, lane, s, points, q, size) + component]
    return HC_EACH(VALUE);
#undef VALUE
}

/* Returns a lane where the value is not finite, or -1. */
HC_INLINE int hc_memorise(vec value, double *state, const hc_mesh *mesh, const hc_entity *cell, int s, int points, int q,
                          int size, int component) {
    HC_FOR_LANES(lane) state[hc_state_place(mesh, cell, lane, s, points, q, size) + component] = value[lane];
    return hc_first(value * 0 != 0);
}

/* Two rows that pick the ends of an edge, or of a polygon's facet, from the cell's vertices. */
void hc_ends(const hc_mesh *mesh, int kind, const hc_cell *cell, const hc_entity *edge, vec *ends);

#endif
