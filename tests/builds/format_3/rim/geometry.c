#include "geometry.h"

#define FOR_AXES(j) HC_UNROLL(3) for (int j = 0; j < HC_DIM; j++)

int hc_lanes(void) { return HC_LANES; }

HC_INLINE vec dot(const vec *a, const vec *b) {
    vec sum = a[0] * b[0];
    HC_UNROLL(3) for (int j = 1; j < HC_DIM; j++) sum += a[j] * b[j];
    return sum;
}

HC_INLINE vec larger(vec a, vec b) { return hc_where(a > b, a, b); }

/* The point that is vertex `corner` of each lane's list. */
HC_INLINE void gather_point(const hc_mesh *mesh, const int32_t *const *lists, int corner, vec *x) {
    const double *points[HC_LANES];
    HC_UNROLL(8) HC_FOR_LANES(lane) points[lane] = mesh->points + (ptrdiff_t)lists[lane][corner] * HC_DIM;
#define COORDINATE(lane) points[lane][j]
    FOR_AXES(j) x[j] = HC_EACH(COORDINATE);
#undef COORDINATE
}

/* Fills in corners and edges. Each share is 1, or 0 for padding. */
HC_INLINE void gather_simplices(const hc_mesh *mesh, int kind, int e, hc_entity *entity) {
    const hc_table *table = &mesh->simplices[kind];
    const int32_t *lists[HC_LANES];
    int counts[HC_LANES], most = 1;
    HC_UNROLL(8) HC_FOR_LANES(lane) {
        int64_t id = entity->id[lane], first = e > 1 ? table->offsets[id] : id;
        counts[lane] = e > 1 ? (int)(table->offsets[id + 1] - first) : 1;
        lists[lane] = e ? table->values + first * (e + 1) : &entity->id[lane];
        most = counts[lane] > most ? counts[lane] : most;
    }
    entity->simplex_count = most;
#define COUNT(lane) counts[lane]
    const vec count = HC_EACH(COUNT);
#undef COUNT
    for (int s = 0; s < most; s++) {
        hc_simplex *simplex = &entity->simplices[s];
        gather_point(mesh, lists, 0, simplex->corner);
        HC_UNROLL(3) for (int k = 0; k < e; k++) {
            gather_point(mesh, lists, k + 1, simplex->edges[k]);
            FOR_AXES(j) simplex->edges[k][j] -= simplex->corner[j];
        }
        simplex->share = hc_truth(count > (double)s);
        HC_UNROLL(8) HC_FOR_LANES(lane) lists[lane] += s + 1 < counts[lane] ? e + 1 : 0;
    }
}

HC_ONCE vec diameter(const hc_mesh *mesh, const hc_table *vertices, const hc_entity *entity, vec *corners) {
    const int32_t *lists[HC_LANES], *last[HC_LANES];
    int most = 0;
    HC_FOR_LANES(lane) {
        const int64_t *offsets = vertices->offsets + entity->id[lane];
        lists[lane] = vertices->values + offsets[0], last[lane] = vertices->values + offsets[1] - 1;
        if (offsets[1] - offsets[0] > most) most = (int)(offsets[1] - offsets[0]);
    }
    vec longest = {0};
    for (int i = 0; i < most; i++) {
        vec x[HC_DIM], apart[HC_DIM], from_here = {0};
        gather_point(mesh, lists, 0, x);
        HC_UNROLL(8) HC_FOR_LANES(lane) lists[lane] += lists[lane] < last[lane];
        for (int k = 0; k < i; k++) {
            FOR_AXES(j) apart[j] = x[j] - corners[k * HC_DIM + j];
            from_here = larger(from_here, dot(apart, apart));
        }
        FOR_AXES(j) corners[i * HC_DIM + j] = x[j];
        longest = larger(longest, from_here);
    }
    return hc_sqrt(longest);
}

/* A segment's coordinate runs from -1 to 1. Returns 1 / length. */
HC_INLINE vec place_segment(const hc_mesh *mesh, int kind, hc_entity *segment) {
    gather_simplices(mesh, kind, 1, segment);
    const vec *tangent = segment->simplices->edges[0];
    segment->measure = segment->diameter = hc_sqrt(dot(tangent, tangent));
    vec inverse = 1 / segment->measure;
    FOR_AXES(j) {
        segment->origin[j] = segment->simplices->corner[j] + 0.5 * tangent[j];
        segment->frame[0][j] = 2 * inverse * inverse * tangent[j];
    }
    return inverse;
}

/* Sums of the size, first and second moments of simplices in n dimensions, given by `count` corners. */
typedef struct {
    vec size, first[HC_DIM], second[HC_DIM][HC_DIM];
} moments;

HC_INLINE void add_moments(int n, int count, vec (*corners)[HC_DIM], vec size, moments *sums) {
    vec total[HC_DIM];
    HC_UNROLL(3) for (int i = 0; i < n; i++) {
        total[i] = corners[0][i];
        HC_UNROLL(3) for (int k = 1; k < count; k++) total[i] += corners[k][i];
        sums->first[i] += size * total[i];
        HC_UNROLL(3) for (int j = 0; j <= i; j++) {
            vec products = total[i] * total[j];
            HC_UNROLL(3) for (int k = 0; k < count; k++) products += corners[k][i] * corners[k][j];
            sums->second[i][j] += size * products;
        }
    }
    sums->size += size;
}

/* Turns the sums into the mean and the covariance. */
HC_INLINE void centre_moments(int n, moments *sums) {
    vec inverse = 1 / ((n + 1.0) * sums->size);
    HC_UNROLL(3) for (int i = 0; i < n; i++) {
        sums->first[i] *= inverse;
        HC_UNROLL(3) for (int j = 0; j <= i; j++)
            sums->second[j][i] = sums->second[i][j] = sums->second[i][j] * inverse * (1 / (n + 2.0)) - sums->first[i] * sums->first[j];
    }
}

HC_INLINE void swap_where(hc_flags flags, vec *a, vec *b) {
    vec kept = *a;
    *a = hc_where(flags, *b, kept);
    *b = hc_where(flags, kept, *b);
}

/* Gram-Schmidt on n axes for the covariance. With `pivot`, much longer axes go first, which keeps the steep
 * gradients across a thin cell out of the functions along it. */
HC_INLINE void whiten(int n, int pivot, vec (*covariance)[HC_DIM], vec (*axes)[HC_DIM]) {
    vec floors[HC_DIM];
    HC_UNROLL(3) for (int i = 0; i < n; i++) floors[i] = 1e-15 * covariance[i][i];
    HC_UNROLL(3) for (int i = 0; i < n; i++) {
        HC_UNROLL(3) for (int k = i + 1; pivot && k < n; k++) {
            hc_flags longer = covariance[k][k] > 3.1415 * covariance[i][i];
            FOR_AXES(j) swap_where(longer, &axes[i][j], &axes[k][j]);
            FOR_AXES(j) swap_where(longer, &covariance[i][j], &covariance[k][j]);
            FOR_AXES(j) swap_where(longer, &covariance[j][i], &covariance[j][k]);
            swap_where(longer, &floors[i], &floors[k]);
        }
        vec scale = 1 / hc_sqrt(larger(covariance[i][i], floors[i]));
        FOR_AXES(j) axes[i][j] *= scale;
        HC_UNROLL(3) for (int k = i + 1; k < n; k++) {
            vec overlap = covariance[k][i] * scale;
            FOR_AXES(j) axes[k][j] -= overlap * axes[i][j];
            HC_UNROLL(3) for (int l = i + 1; l < n; l++) covariance[k][l] -= overlap * covariance[i][l] * scale;
        }
    }
}

#if HC_DIM == 2
HC_INLINE void place_facet(const hc_mesh *mesh, const hc_cell *cell, hc_entity *facet) {
    (void)cell;
    vec scale = facet->orientation * place_segment(mesh, HC_FACET, facet);
    facet->normal[0] = scale * facet->simplices->edges[0][1];
    facet->normal[1] = -scale * facet->simplices->edges[0][0];
}
#else
HC_INLINE void cross(const vec *a, const vec *b, vec *c) {
    FOR_AXES(j) c[j] = a[(j + 1) % 3] * b[(j + 2) % 3] - a[(j + 2) % 3] * b[(j + 1) % 3];
}

/* The first axis is normal to the first edge. It depends on the facet alone, so both cells see one basis. */
HC_INLINE void frame_facet(const hc_mesh *mesh, hc_entity *facet) {
    const int32_t *lists[HC_LANES];
    vec anchor[3], edge[3], offset[3], corners[3][3], normal[3];
    HC_UNROLL(8) HC_FOR_LANES(lane) lists[lane] = mesh->facet_vertices.values + mesh->facet_vertices.offsets[facet->id[lane]];
    gather_point(mesh, lists, 0, anchor);
    gather_point(mesh, lists, 1, edge);
    FOR_AXES(j) edge[j] -= anchor[j], normal[j] = facet->normal[j] * facet->orientation;
    cross(normal, edge, facet->frame[0]);
    vec scale = 1 / hc_sqrt(dot(facet->frame[0], facet->frame[0]));
    FOR_AXES(j) facet->frame[0][j] *= scale;
    cross(facet->frame[0], normal, facet->frame[1]);
    moments sums = {0};
    for (int s = 0; s < facet->simplex_count; s++) {
        const hc_simplex *simplex = &facet->simplices[s];
        FOR_AXES(j) offset[j] = simplex->corner[j] - anchor[j];
        HC_UNROLL(2) for (int i = 0; i < 2; i++) {
            corners[2][i] = dot(facet->frame[i], offset);
            HC_UNROLL(2) for (int k = 0; k < 2; k++) corners[k][i] = corners[2][i] + dot(facet->frame[i], simplex->edges[k]);
        }
        add_moments(2, 3, corners, simplex->share, &sums);
    }
    centre_moments(2, &sums);
    FOR_AXES(j) facet->origin[j] = anchor[j] + (sums.first[0] * facet->frame[0][j] + sums.first[1] * facet->frame[1][j]);
    whiten(2, 0, sums.second, facet->frame);
}

HC_INLINE void place_facet(const hc_mesh *mesh, const hc_cell *cell, hc_entity *facet) {
    gather_simplices(mesh, HC_FACET, 2, facet);
    vec total[3] = {{0}};
    for (int s = 0; s < facet->simplex_count; s++) {
        hc_simplex *simplex = &facet->simplices[s];
        vec *area = simplex->edges[2]; /* a triangle has no third edge, so its place is free */
        cross(simplex->edges[0], simplex->edges[1], area);
        FOR_AXES(j) total[j] += area[j] *= simplex->share;
    }
    vec length = hc_sqrt(dot(total, total)), inverse = 1 / length;
    facet->measure = 0.5 * length;
    FOR_AXES(j) total[j] *= inverse, facet->normal[j] = total[j] * facet->orientation;
    for (int s = 0; s < facet->simplex_count; s++)
        facet->simplices[s].share = dot(facet->simplices[s].edges[2], total) * inverse;
    if (cell->needs & HC_FACET_FRAMES) frame_facet(mesh, facet);
    if (cell->needs & HC_FACET_DIAMETERS) facet->diameter = diameter(mesh, &mesh->facet_vertices, facet, cell->corners);
}
#endif

static void take_rows(hc_entity *entity, int64_t *cursor) {
    entity->row = *cursor;
    *cursor += entity->simplex_count;
}

/* The facet at each lane's slot of the mesh's list of cell facets. */
HC_ONCE void place_facet_at(const hc_mesh *mesh, const hc_cell *cell, const int64_t *slots, hc_entity *facet) {
    HC_UNROLL(8) HC_FOR_LANES(lane) facet->id[lane] = mesh->cell_entities[HC_FACET].values[slots[lane]];
#define SIGN(lane) mesh->facet_signs[slots[lane]]
    facet->orientation = HC_EACH(SIGN);
#undef SIGN
    place_facet(mesh, cell, facet);
}

/* Replaces the simplices by the points of the true entity. The frame stays, so a straight neighbour sees the same basis. */
HC_ONCE void take_points(const hc_point_table *table, int has_direction, hc_entity *entity) {
    const int width = has_direction ? 2 * HC_DIM + 1 : HC_DIM + 1;
    vec total = {0}, centroid[HC_DIM] = {{0}};
    entity->simplex_count = 0;
    HC_FOR_LANES(lane) {
        const int count = (int)(table->offsets[entity->id[lane] + 1] - table->offsets[entity->id[lane]]);
        if (count > entity->simplex_count) entity->simplex_count = count;
    }
    memset(entity->simplices, 0, sizeof(hc_simplex) * (size_t)entity->simplex_count);
    for (int s = 0; s < entity->simplex_count; s++) {
        hc_simplex *point = &entity->simplices[s];
        HC_FOR_LANES(lane) {
            const int64_t *offsets = table->offsets + entity->id[lane];
            const int is_own = offsets[0] + s < offsets[1];
            const double *row = table->values + (is_own ? offsets[0] + s : offsets[1] - 1) * width;
            point->share[lane] = is_own ? row[HC_DIM] : 0;
            for (int j = 0; j < HC_DIM; j++) point->corner[j][lane] = row[j];
            for (int j = 0; has_direction && j < HC_DIM; j++) point->edges[HC_DIM - 1][j][lane] = row[HC_DIM + 1 + j];
        }
        total += point->share;
        FOR_AXES(j) centroid[j] += point->share * (point->corner[j] - entity->simplices->corner[j]);
    }
    entity->measure = total;
    for (int s = 0; s < entity->simplex_count; s++) entity->simplices[s].share /= total;
    FOR_AXES(j) if (!has_direction) entity->origin[j] = entity->simplices->corner[j] + centroid[j] / total;
}

/* From signed cones over the facets, which is exact on non-convex cells too. */
HC_ONCE void frame_cell(hc_cell *cell) {
    hc_entity *self = &cell->self;
    const vec *anchor = cell->entities[HC_FACET]->simplices->corner;
    moments sums = {0};
    for (const hc_entity *facet = cell->entities[HC_FACET]; facet < cell->entities[HC_FACET] + cell->counts[HC_FACET]; facet++)
        for (const hc_simplex *simplex = facet->simplices; simplex < facet->simplices + facet->simplex_count; simplex++) {
            vec corners[HC_DIM][HC_DIM];
            FOR_AXES(j) {
                corners[0][j] = simplex->corner[j] - anchor[j];
                HC_UNROLL(2) for (int k = 1; k < HC_DIM; k++) corners[k][j] = corners[0][j] + simplex->edges[k - 1][j];
            }
            vec size = hc_determinant(corners[0], simplex->edges[0], simplex->edges[HC_DIM - 2]);
            add_moments(HC_DIM, HC_DIM, corners, hc_conditional(simplex->share, size * facet->orientation, hc_splat(0)), &sums);
        }
    self->measure = sums.size * (HC_DIM == 2 ? 0.5 : 1.0 / 6);
    centre_moments(HC_DIM, &sums);
    FOR_AXES(i) {
        self->origin[i] = anchor[i] + sums.first[i];
        FOR_AXES(j) self->frame[i][j] = hc_splat(i == j);
    }
    whiten(HC_DIM, 1, sums.second, self->frame);
}

HC_ONCE void subdivide_cell(const hc_mesh *mesh, hc_entity *self) {
    gather_simplices(mesh, HC_CELL, HC_DIM, self);
    vec total = {0};
    for (hc_simplex *simplex = self->simplices; simplex < self->simplices + self->simplex_count; simplex++)
        total += simplex->share *= hc_determinant(simplex->edges[0], simplex->edges[1], simplex->edges[HC_DIM - 1]);
    total = 1 / total;
    for (int s = 0; s < self->simplex_count; s++) self->simplices[s].share *= total;
}

HC_ONCE void place_lower_entities(const hc_mesh *mesh, int kind, hc_cell *cell) {
    const hc_table *table = &mesh->cell_entities[kind];
    for (int i = 0; i < cell->counts[kind]; i++) {
        hc_entity *entity = &cell->entities[kind][i];
        HC_FOR_LANES(lane) entity->id[lane] = table->values[table->offsets[cell->self.id[lane]] + i];
        if (kind == HC_EDGE) {
            place_segment(mesh, kind, entity);
            if (cell->needs & HC_CURVED) take_points(&mesh->curved_edges, 1, entity);
        } else {
            gather_simplices(mesh, kind, 0, entity);
            FOR_AXES(j) entity->origin[j] = entity->simplices->corner[j];
        }
        take_rows(entity, &cell->rows[kind]);
    }
}

/* The numbers of an edge's two vertices, or twice that of a vertex. As doubles, they compare in all lanes at once. */
HC_INLINE void vertices_of(const hc_mesh *mesh, int kind, const hc_entity *entity, vec *ends) {
#define END(lane) kind == HC_VERTEX ? entity->id[lane] : mesh->simplices[kind].values[2 * (ptrdiff_t)entity->id[lane] + end]
    for (int end = 0; end < 2; end++) ends[end] = HC_EACH(END);
#undef END
}

/* `numbers` has those of the cell's vertices. */
static void find_ends(const hc_mesh *mesh, int kind, int count, const vec *numbers, hc_entity *edge) {
    vec ends[2];
    vertices_of(mesh, kind, edge, ends);
    for (int v = 0; v < count; v++) edge->incidence[v] = hc_eq(numbers[2 * v], ends[1]) - hc_eq(numbers[2 * v], ends[0]);
}

/* `numbers` has those of the cell's entities of dimension HC_DIM - 2. */
static void find_boundary(const hc_mesh *mesh, int count, const vec *numbers, hc_entity *facet) {
    if (HC_DIM == 2) {
        find_ends(mesh, HC_FACET, count, numbers, facet);
        return;
    }
    const hc_table *loops = &mesh->facet_vertices;
    for (int e = 0; e < count; e++) facet->incidence[e] = hc_splat(0);
    for (int i = 0;; i++) {
        vec from = hc_splat(-1), to = from;
        HC_FOR_LANES(lane) {
            const int64_t *offsets = loops->offsets + facet->id[lane], at = offsets[0] + i;
            if (at < offsets[1]) from[lane] = loops->values[at], to[lane] = loops->values[at + 1 < offsets[1] ? at + 1 : offsets[0]];
        }
        if (!hc_any(from >= 0)) return;
        for (int e = 0; e < count; e++) {
            const vec start = numbers[2 * e], end = numbers[2 * e + 1];
            facet->incidence[e] += hc_truth((start == from) & (end == to)) - hc_truth((start == to) & (end == from));
        }
    }
}

HC_ONCE void find_incidences(const hc_mesh *mesh, hc_cell *cell) {
    vec *numbers = cell->corners;
    for (int kind = HC_EDGE; kind <= HC_VERTEX; kind++) {
        const int count = cell->needs & (kind == HC_EDGE ? HC_EDGES : HC_VERTICES) ? cell->counts[kind] : 0;
        for (int i = 0; i < count; i++) vertices_of(mesh, kind, &cell->entities[kind][i], numbers + 2 * i);
        if (count && kind == (HC_DIM == 3 ? HC_EDGE : HC_VERTEX)) {
            for (int f = 0; cell->needs & HC_FACETS && f < cell->counts[HC_FACET]; f++)
                find_boundary(mesh, count, numbers, &cell->entities[HC_FACET][f]);
            if (cell->needs & HC_SHARED_FACET) find_boundary(mesh, count, numbers, &cell->shared);
        } else if (count && cell->needs & HC_EDGES) {
            for (int e = 0; e < cell->counts[HC_EDGE]; e++) find_ends(mesh, HC_EDGE, count, numbers, &cell->entities[HC_EDGE][e]);
        }
    }
}

void hc_place_cell(const hc_call *call, int64_t first, hc_cell *cell) {
    const hc_mesh *mesh = call->mesh;
    const int curved = cell->needs & HC_CURVED;
    int64_t starts[HC_LANES], slots[HC_LANES];
    HC_FOR_LANES(lane) {
        cell->self.id[lane] = call->group->cells[cell->side][hc_item(call, first, lane)];
        starts[lane] = mesh->cell_entities[HC_FACET].offsets[cell->self.id[lane]];
    }
    for (int i = 0; cell->needs & HC_FACETS && i < cell->counts[HC_FACET]; i++) {
        HC_FOR_LANES(lane) slots[lane] = starts[lane] + i;
        place_facet_at(mesh, cell, slots, &cell->entities[HC_FACET][i]);
        if (!curved) take_rows(&cell->entities[HC_FACET][i], &cell->rows[HC_FACET]);
    }
    if (cell->needs & HC_SHARED_FACET) {
        HC_FOR_LANES(lane) slots[lane] = starts[lane] + call->group->shared[cell->side][hc_item(call, first, lane)];
        place_facet_at(mesh, cell, slots, &cell->shared);
        FOR_AXES(j) cell->shared.anchor[j] = cell->shared.simplices->corner[j];
        if (curved) take_points(&mesh->curved_facets, 1, &cell->shared);
        take_rows(&cell->shared, &cell->rows[4]);
    }
    if (cell->needs & HC_EDGES) place_lower_entities(mesh, HC_EDGE, cell);
    if (cell->needs & HC_VERTICES) place_lower_entities(mesh, HC_VERTEX, cell);
    if (cell->needs & HC_CELL_FRAME) frame_cell(cell);
    if (cell->needs & HC_CELL_DIAMETER) cell->self.diameter = diameter(mesh, &mesh->corners, &cell->self, cell->corners);
    if (cell->needs & HC_INCIDENCE) find_incidences(mesh, cell);
    for (int i = 0; curved && cell->needs & HC_FACETS && i < cell->counts[HC_FACET]; i++) {
        take_points(&mesh->curved_facets, 1, &cell->entities[HC_FACET][i]);
        take_rows(&cell->entities[HC_FACET][i], &cell->rows[HC_FACET]);
    }
    if (cell->needs & (curved ? HC_CELL_SIMPLICES | HC_CELL_FRAME : HC_CELL_SIMPLICES)) {
        if (curved) take_points(&mesh->curved_cells, 0, &cell->self);
        else subdivide_cell(mesh, &cell->self);
        take_rows(&cell->self, &cell->rows[HC_CELL]);
    }
}

static void *reserve(const hc_call *call, int64_t *used, int64_t count, size_t bytes) {
    return hc_reserve(call, used, count * (int64_t)(bytes / sizeof(vec)));
}

void hc_reserve_cell(const hc_call *call, int64_t *used, int side, int needs, hc_cell *cell) {
    const hc_group *group = call->group;
    memset(cell, 0, sizeof *cell);
    cell->side = side, cell->needs = needs;
    for (int kind = HC_FACET; kind <= HC_VERTEX; kind++) {
        const int count = cell->counts[kind] = group->counts[side][kind];
        const int each = kind == HC_FACET ? group->facet_simplices : kind == HC_EDGE && group->edge_points ? group->edge_points : 1;
        cell->entities[kind] = reserve(call, used, count, sizeof(hc_entity));
        hc_simplex *simplices = reserve(call, used, (int64_t)count * each, sizeof(hc_simplex));
        const int below = kind == HC_VERTEX || !(needs & HC_INCIDENCE) ? 0 : group->counts[side][HC_DIM == 2 ? HC_VERTEX : kind + 1];
        vec *incidence = hc_reserve(call, used, (int64_t)(count + 1) * below);
        if (kind == HC_FACET) cell->shared.incidence = incidence + (ptrdiff_t)count * below;
        for (int i = 0; *used <= call->workspace_size && i < count; i++) {
            cell->entities[kind][i].simplices = simplices + (ptrdiff_t)i * each;
            cell->entities[kind][i].incidence = incidence + (ptrdiff_t)i * below;
        }
    }
    cell->self.simplices = reserve(call, used, group->cell_simplices, sizeof(hc_simplex));
    cell->shared.simplices = reserve(call, used, group->facet_simplices, sizeof(hc_simplex));
    const int64_t corners = (int64_t)(cell->counts[HC_FACET] + 1) * (group->facet_simplices + 2);
    cell->corners = hc_reserve(call, used, HC_DIM * corners + 2 * (cell->counts[HC_EDGE] + cell->counts[HC_VERTEX]));
}

void hc_ends(const hc_mesh *mesh, int kind, const hc_cell *cell, const hc_entity *edge, vec *ends) {
    const int count = cell->counts[HC_VERTEX];
    vec own[2], vertex[2];
    vertices_of(mesh, kind, edge, own);
    for (int v = 0; v < count; v++) {
        vertices_of(mesh, HC_VERTEX, &cell->entities[HC_VERTEX][v], vertex);
        ends[v] = hc_eq(own[0], vertex[0]), ends[count + v] = hc_eq(own[1], vertex[0]);
    }
}
