/* The block pattern of the global matrix, from the topology. */
#include "hybridc_abi.h"

/* The place of each facet in the list of its first cell. */
void hc_find_facets(const hc_mesh *mesh, int64_t count, const int32_t *facets, int32_t *places) {
    const hc_table *lists = &mesh->cell_entities[HC_FACET];
    for (int64_t i = 0; i < count; i++) {
        const int32_t *list = lists->values + lists->offsets[mesh->facet_cells[2 * (int64_t)facets[i]]];
        for (places[i] = 0; list[places[i]] != facets[i];) places[i]++;
    }
}

/* Fills the columns of the group's nodes that start at `nodes`, for the entities of one site. */
void hc_list_nodes(const hc_mesh *mesh, const hc_group *group, int kind, int side, int shared,
                   const int32_t *node_of_entity, int32_t *nodes) {
    const int count = kind == HC_CELL || shared ? 1 : group->counts[side][kind];
    for (int64_t item = 0; item < group->items; item++, nodes += group->nodes_per_item) {
        const int32_t *entities = &group->cells[side][item];
        if (kind != HC_CELL) entities = mesh->cell_entities[kind].values + mesh->cell_entities[kind].offsets[*entities];
        if (shared) entities += group->shared[side][item];
        for (int i = 0; i < count; i++) nodes[i] = node_of_entity[entities[i]];
    }
}

/* For each node, the (group, item, local node) triples that hold it, in order. They end at offsets[node + 1]. */
static void list_uses(hc_system *system, const hc_group *groups, int count, int64_t *offsets, int32_t *uses) {
    for (const hc_group *group = groups; group < groups + count; group++)
        for (int64_t item = 0; item < group->items; item++)
            for (int a = 0; a < group->kept_nodes; a++) offsets[group->nodes[item * group->nodes_per_item + a] + 2]++;
    for (int64_t node = 0; node < system->kept_nodes; node++) offsets[node + 2] += offsets[node + 1];
    for (int g = 0; g < count; g++)
        for (int64_t item = 0; item < groups[g].items; item++)
            for (int a = 0; a < groups[g].kept_nodes; a++) {
                int32_t *use = uses + 3 * offsets[groups[g].nodes[item * groups[g].nodes_per_item + a] + 1]++;
                use[0] = g, use[1] = (int32_t)item, use[2] = a;
            }
}

/* Columns are visited in order and appended to the rows they meet, so each row comes out sorted with no sort.
 * `offsets` (kept nodes + 2), `seen` (free nodes) and the system's rows start as zeros; `uses` holds three numbers
 * for each kept node of each item. `entries` takes the sizes of the two matrices. */
void hc_sparsity(hc_system *system, const hc_group *groups, int count, int64_t *offsets, int32_t *uses, int32_t *seen,
                 int64_t *entries) {
    const int64_t free_nodes = system->free_nodes, *starts = system->node_starts;
    hc_rows *rows = system->rows;
    list_uses(system, groups, count, offsets, uses);
    for (int64_t column = 0; column < system->kept_nodes; column++) {
        const int fixed = column >= free_nodes;
        const int32_t width = (int32_t)(starts[column + 1] - starts[column]), mark = (int32_t)column + 1;
        int after_pair = -1;
        for (int64_t u = offsets[column]; u < offsets[column + 1]; u++) {
            const hc_group *group = &groups[uses[3 * u]];
            const int64_t item = uses[3 * u + 1], n = group->kept_nodes, b = uses[3 * u + 2];
            const int32_t *nodes = group->nodes + item * group->nodes_per_item;
            const uint8_t *couples = group->couples + b * n;
            int32_t *places = group->places + item * n * n + b;
            const int is_pair = group->cells[1] != 0;
            if (is_pair != after_pair) rows[column].first_item[after_pair = is_pair] = group->first_item + item;
            for (int64_t a = 0; a < n; a++) {
                if (nodes[a] >= free_nodes || !couples[a]) {
                    places[a * n] = -1;
                    continue;
                }
                const int32_t is_new = seen[nodes[a]] != mark;
                seen[nodes[a]] = mark;
                places[a * n] = 2 * ((rows[nodes[a]].length[fixed] += width & -is_new) - width) + is_new;
            }
        }
    }
    int64_t total = 0;
    for (int fixed = 0; fixed < 2; fixed++) {
        for (int64_t node = 0; node < free_nodes; node++) {
            rows[node].start[fixed] = total;
            total += (starts[node + 1] - starts[node]) * rows[node].length[fixed];
        }
        entries[fixed] = total - (fixed ? entries[0] : 0);
    }
}

/* The row pointers of the free or the fixed columns, as 64-bit numbers if `wide`. */
void hc_row_pointers(const hc_system *system, int fixed, int wide, void *pointers) {
    int64_t total = 0, row = 0;
#define STORE wide ? (((int64_t *)pointers)[row] = total) : (((int32_t *)pointers)[row] = (int32_t)total)
    for (int64_t node = 0; node < system->free_nodes; node++)
        for (const int64_t end = system->node_starts[node + 1], length = system->rows[node].length[fixed]; row < end; row++) {
            STORE;
            total += length;
        }
    STORE;
#undef STORE
}
