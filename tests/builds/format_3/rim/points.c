/* The quadrature points at which the runtime evaluates data, in the order in which kernels read the values. */
#include "geometry.h"

/* A function that jumps across an interior facet must be called on the cell's own side, so those points move
 * inwards by a few rounding errors. Boundary points stay exact, for tests such as x[1] == 1. */
static vec inward_step(const hc_mesh *mesh, const hc_entity *facet, const hc_simplex *simplex) {
    vec size = {0}, step;
    for (int j = 0; j < HC_DIM; j++)
        size += hc_abs(facet->normal[j]) * (hc_abs(simplex->corner[j]) + hc_abs(simplex->edges[0][j]) + hc_abs(simplex->edges[HC_DIM - 2][j]));
    step = 2e-15 * size + 1e-15 * (HC_DIM == 2 ? facet->measure : hc_sqrt(facet->measure));
    HC_FOR_LANES(lane) if (mesh->facet_cells[2 * (ptrdiff_t)facet->id[lane] + 1] < 0) step[lane] = 0;
    return step;
}

HC_INLINE void write_points(int e, const hc_simplex *simplex, const hc_rule *rule, int axis, vec shift, double *x) {
    for (int q = 0; q < rule->size; q++) {
        vec value = hc_coordinate(e, simplex->corner, simplex->edges, rule->points + q * e, axis) - shift;
        memcpy(x + q * HC_LANES, &value, sizeof value);
    }
}

/* x is [axis][row][point][lane], cells and entities are [row][lane]. They have room for `capacity` rows, and
 * `rows` counts those in use. For curved cells, 8 is added to `kind`. */
int hc_points(hc_call *call, int kind, int side, int shared, int nudge, const hc_rule *rule, int64_t capacity,
              int64_t *rows, double *x, int32_t *cells, int32_t *entities) {
    static const int needs[] = {HC_FACETS, HC_EDGES, HC_VERTICES, HC_CELL_SIMPLICES};
    const int curved = kind & 8 ? HC_CURVED : 0;
    kind &= 7;
    const int e = kind == HC_CELL ? HC_DIM : kind == HC_FACET ? HC_DIM - 1 : kind == HC_EDGE;
    int64_t used = 0;
    hc_cell cell;
    hc_reserve_cell(call, &used, side, curved | (shared ? HC_SHARED_FACET : needs[kind]), &cell);
    if (hc_lacks_workspace(call, used)) return HC_NEEDS_WORKSPACE;
    const hc_entity *list = shared ? &cell.shared : kind == HC_CELL ? &cell.self : cell.entities[kind];
    const int count = shared || kind == HC_CELL ? 1 : cell.counts[kind];
    for (int64_t first = call->begin; first < call->end; first += HC_LANES) {
        hc_place_cell(call, first, &cell);
        for (const hc_entity *entity = list; entity < list + count; entity++)
            for (int s = 0; s < entity->simplex_count; s++, ++*rows) {
                const hc_simplex *simplex = &entity->simplices[s];
                const vec step = nudge ? inward_step(call->mesh, entity, simplex) : hc_splat(0);
                memcpy(cells + *rows * HC_LANES, cell.self.id, sizeof cell.self.id);
                memcpy(entities + *rows * HC_LANES, entity->id, sizeof entity->id);
                for (int axis = 0; axis < HC_DIM; axis++) {
                    double *out = x + (axis * capacity + *rows) * rule->size * HC_LANES;
                    vec shift = nudge ? step * entity->normal[axis] : step;
                    if (e == HC_DIM) write_points(HC_DIM, simplex, rule, axis, shift, out);
                    else if (e == HC_DIM - 1) write_points(HC_DIM - 1, simplex, rule, axis, shift, out);
                    else write_points(e > 0, simplex, rule, axis, shift, out);
                }
            }
    }
    return HC_OK;
}
