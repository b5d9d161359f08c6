/* Subdivision into simplices by a fan from one vertex. Where a fan would leave its cell or facet, that one is marked
 * as failed, and the runtime subdivides it another way. */
#include <stddef.h>

#include "dimension.h"
#include "hybridc_abi.h"

/* A flat simplex may come out negative by this much of the whole. */
#define ROUNDING 1e-13

static void difference(const hc_mesh *mesh, int32_t from, int32_t to, double *edge) {
    edge[2] = 0;
    for (int j = 0; j < HC_DIM; j++)
        edge[j] = mesh->points[(ptrdiff_t)to * HC_DIM + j] - mesh->points[(ptrdiff_t)from * HC_DIM + j];
}

static void area_vector(const hc_mesh *mesh, int32_t a, int32_t b, int32_t c, double *area) {
    double u[3], v[3];
    difference(mesh, a, b, u), difference(mesh, a, c, v);
    for (int j = 0; j < 3; j++) area[j] = u[(j + 1) % 3] * v[(j + 2) % 3] - u[(j + 2) % 3] * v[(j + 1) % 3];
}

static double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

/* Fans start at the vertex with the lowest coordinates, so that rules do not depend on the numbering. */
static int comes_before(const hc_mesh *mesh, int32_t a, int32_t b) {
    const double *p = mesh->points + (ptrdiff_t)a * HC_DIM, *q = mesh->points + (ptrdiff_t)b * HC_DIM;
    return p[0] != q[0] ? p[0] < q[0] : p[1] != q[1] ? p[1] < q[1] : p[HC_DIM - 1] < q[HC_DIM - 1];
}

/* A facet of n vertices gives n - 2 triangles. Periodic twins must be cut alike, so there `by_position` is off and
 * fans start at the first vertex. `failed` starts as zeros. */
void hc_fan_facets(const hc_mesh *mesh, int64_t facets, int by_position, int32_t *triangles, uint8_t *failed) {
    for (int64_t facet = 0; facet < facets; facet++) {
        const int32_t *loop = mesh->facet_vertices.values + mesh->facet_vertices.offsets[facet];
        const int64_t n = mesh->facet_vertices.offsets[facet + 1] - mesh->facet_vertices.offsets[facet];
        int64_t start = 0;
        for (int64_t i = 1; by_position && i < n; i++) start = comes_before(mesh, loop[i], loop[start]) ? i : start;
        double first[3] = {0}, area[3];
        for (int64_t i = start + 1; i + 1 < start + n; i++, triangles += 3) {
            triangles[0] = loop[start], triangles[1] = loop[i < n ? i : i - n], triangles[2] = loop[i + 1 < n ? i + 1 : i + 1 - n];
            if (n == 3) continue;
            area_vector(mesh, triangles[0], triangles[1], triangles[2], area);
            /* Each triangle must face the same way as the sum of those before it. */
            const double overlap = dot(area, first), sum = dot(first, first), own = dot(area, area);
            failed[facet] |= overlap < -ROUNDING * (sum > own ? sum : own);
            for (int j = 0; j < 3; j++) first[j] += area[j];
        }
    }
}

static int holds(const hc_table *lists, int32_t row, int32_t value) {
    int found = 0;
    for (int64_t i = lists->offsets[row]; i < lists->offsets[row + 1]; i++) found |= lists->values[i] == value;
    return found;
}

/* Cones from one vertex of a cell over the facets without it. Flat ones are dropped: their points would lie on the
 * cell's boundary. `simplices` has room for one cone over every facet simplex. */
void hc_fan_cells(const hc_mesh *mesh, int64_t cells, int64_t *offsets, int32_t *simplices, uint8_t *failed) {
    const hc_table *facets = &mesh->cell_entities[HC_FACET], *bases = &mesh->simplices[HC_FACET];
    offsets[0] = 0;
    for (int64_t cell = 0, count = 0; cell < cells; offsets[++cell] = count) {
        int32_t apex = -1;
        for (int64_t slot = facets->offsets[cell]; slot < facets->offsets[cell + 1]; slot++) {
            const int64_t facet = facets->values[slot], first = HC_DIM == 2 ? facet : bases->offsets[facet];
            /* The first simplex of a facet holds its lowest vertex. */
            for (const int32_t *vertex = bases->values + first * HC_DIM; vertex < bases->values + (first + 1) * HC_DIM; vertex++)
                apex = apex < 0 || comes_before(mesh, *vertex, apex) ? *vertex : apex;
        }
        double total = 0, lowest = 0;
        for (int64_t slot = facets->offsets[cell]; slot < facets->offsets[cell + 1]; slot++) {
            const int32_t facet = facets->values[slot], flip = mesh->facet_signs[slot] < 0;
            if (holds(&mesh->facet_vertices, facet, apex)) continue;
            for (int64_t s = HC_DIM == 2 ? facet : bases->offsets[facet]; s < (HC_DIM == 2 ? facet + 1 : bases->offsets[facet + 1]); s++) {
                const int32_t *base = bases->values + s * HC_DIM;
                int32_t *out = simplices + count * (HC_DIM + 1);
                double area[3], height[3] = {0, 0, 1};
                out[0] = apex, out[HC_DIM] = base[HC_DIM - 1], out[1] = base[flip], out[2] = base[!flip];
                area_vector(mesh, out[HC_DIM - 2], out[HC_DIM - 1], out[HC_DIM], area);
                if (HC_DIM == 3) difference(mesh, apex, out[1], height);
                const double size = dot(area, height);
                total += size, lowest = size < lowest ? size : lowest;
                count += size > 0 && (HC_DIM == 2 || size * size > 1e-30 * dot(area, area) * dot(height, height));
            }
        }
        failed[cell] = lowest < -ROUNDING * total || count == offsets[cell];
    }
}

/* Each cell's vertices, once each. `last_cell` starts as -1 for every vertex. */
void hc_list_corners(const hc_mesh *mesh, int64_t cells, int32_t *last_cell, int64_t *offsets, int32_t *corners) {
    const hc_table *facets = &mesh->cell_entities[HC_FACET], *loops = &mesh->facet_vertices;
    offsets[0] = 0;
    for (int64_t cell = 0, count = 0; cell < cells; offsets[++cell] = count)
        for (int64_t slot = facets->offsets[cell]; slot < facets->offsets[cell + 1]; slot++)
            for (int64_t i = loops->offsets[facets->values[slot]]; i < loops->offsets[facets->values[slot] + 1]; i++) {
                corners[count] = loops->values[i];
                count += last_cell[loops->values[i]] != cell;
                last_cell[loops->values[i]] = (int32_t)cell;
            }
}
