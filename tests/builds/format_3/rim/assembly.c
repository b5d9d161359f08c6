#include "assembly.h"

static int valid_lanes(const hc_call *call, int64_t first) {
    return call->end - first < HC_LANES ? (int)(call->end - first) : HC_LANES;
}

static const int32_t *nodes_of(const hc_call *call, int64_t item) {
    return call->group->nodes + item * call->group->nodes_per_item;
}

static void gather(const hc_call *call, int64_t first, const double *global, int first_node, vec *local) {
    const hc_group *group = call->group;
    for (int a = first_node; a < group->nodes_per_item; a++) {
        const double *from[HC_LANES];
        HC_FOR_LANES(lane) from[lane] = global + call->system->node_starts[nodes_of(call, hc_item(call, first, lane))[a]];
        const int32_t *members = group->members + group->member_starts[a];
#define VALUE(lane) from[lane][r]
        for (int r = 0; r < group->member_starts[a + 1] - group->member_starts[a]; r++) local[members[r]] = HC_EACH(VALUE);
#undef VALUE
    }
}

void hc_gather_state(const hc_call *call, int64_t first, vec *local) { gather(call, first, call->state, 0, local); }
void hc_gather_second(const hc_call *call, int64_t first, vec *local) { gather(call, first, call->second, 0, local); }

static int non_finite_lane(ptrdiff_t count, const vec *values) {
    hc_flags bad = {0};
    for (ptrdiff_t i = 0; i < count; i++) bad |= values[i] * 0 != 0;
    return hc_first(bad);
}

int hc_export(hc_call *call, int64_t first, int count, int index, int length, const vec *column) {
    for (int lane = 0; lane < valid_lanes(call, first); lane++) {
        double *out = call->exports + ((first + lane - call->begin + call->done) * count + index) * length;
        for (int i = 0; i < length; i++) out[i] = column[i][lane];
    }
    int lane = non_finite_lane(length, column);
    return lane < 0 ? HC_OK : hc_fail(call, HC_NOT_FINITE, first, lane, 0);
}

/* The kept factors are the rows of U from the diagonal on. Unless U tells them, the columns of L and the pivots follow. */
static int64_t trapezoid(const hc_group *group) {
    return (int64_t)group->condensed * group->size - (int64_t)group->condensed * (group->condensed - 1) / 2;
}

static int keeps_lower(const hc_call *call) { return call->pivoting || !call->symmetric; }

int64_t hc_factor_size(const hc_call *call) {
    return keeps_lower(call) ? 2 * trapezoid(call->group) : trapezoid(call->group);
}

static vec *factors_of(const hc_call *call, int64_t first) {
    return (vec *)call->factors + first / HC_LANES * hc_factor_size(call);
}

static void keep_factors(const hc_call *call, int64_t first, const vec *a, const vec *pivots) {
    const int n = call->group->condensed, size = call->group->size;
    vec *out = factors_of(call, first);
    for (int k = 0; k < n; k++)
        for (int j = k; j < size; j++) *out++ = a[k * size + j];
    for (int k = 0; keeps_lower(call) && k < n; k++)
        for (int i = k + 1; i < size; i++) *out++ = a[i * size + k];
    for (int k = 0; call->pivoting && k < n; k++) *out++ = pivots[k];
}

static int64_t first_to_add(const hc_call *call, const hc_rows *rows) { return rows->first_item[call->group->cells[1] != 0]; }

/* Rows that an earlier chunk also adds to wait for their turn. Pairs of cells start when all cells are done. */
static int must_wait(const hc_call *call, const hc_rows *rows) {
    return call->deferred && first_to_add(call, rows) < call->group->first_item + call->begin - call->done;
}

/* Where to put `count` numbers that will be added from `target` on. A run is a record with an odd address and the
 * count, followed by the numbers; from three on, that takes no more room than a record for each. */
HC_INLINE double *defer_run(hc_call *call, double *target, int count) {
    hc_deferred *head = call->deferred + call->deferred_count;
    *head = (hc_deferred){(double *)((uintptr_t)target | 1), count};
    call->deferred_count += 1 + (count + 1) / 2;
    return (double *)(head + 1);
}

#define DEFER(call, target, count, value_at_i)                                                        \
    if ((count) < 3) {                                                                                \
        for (int i = 0; i < (count); i++)                                                             \
            (call)->deferred[(call)->deferred_count++] = (hc_deferred){(target) + i, value_at_i};     \
    } else {                                                                                          \
        double *const run = defer_run(call, target, count);                                           \
        for (int i = 0; i < (count); i++) run[i] = value_at_i;                                        \
    }

void hc_commit(const hc_deferred *deferred, int64_t count) {
    for (const hc_deferred *next = deferred; next < deferred + count; next++) {
        if (!((uintptr_t)next->target & 1)) {
            *next->target += next->value;
            continue;
        }
        const int length = (int)next->value;
        const double *run = (const double *)(next + 1);
        double *target = (double *)((uintptr_t)next->target - 1);
        for (int i = 0; i < length; i++) target[i] += run[i];
        next += (length + 1) / 2;
    }
}

/* Where every node is one unknown, and a mispredicted branch would cost more than the entry. */
HC_INLINE void scatter_row(const hc_system *system, const hc_rows *rows, int count, const int32_t *nodes,
                           const int32_t *places, const double *local) {
    static const double zero = 0;
    const int64_t free_nodes = system->free_nodes, start = rows->start[0], to_lift = rows->start[1] - start;
    double *const values = system->values;
    int32_t *const columns = system->columns;
    for (int b = 0; b < count; b++) {
        if (places[b] < 0) continue;
        const int64_t fixed = -(int64_t)(nodes[b] >= free_nodes), at = start + (to_lift & fixed) + (places[b] >> 1);
        const uintptr_t is_first = -(uintptr_t)(places[b] & 1);
        const double *old = (const double *)(((uintptr_t)&zero & is_first) | ((uintptr_t)(values + at) & ~is_first));
        values[at] = *old + local[b];
        columns[at] = (int32_t)(nodes[b] - (free_nodes & fixed));
    }
}

/* The scatter waits mostly for lines of the matrix that it is the first to touch; this takes a third off its time. */
HC_INLINE void prefetch_rows(const hc_call *call, int64_t item, int a, int height) {
    const hc_system *system = call->system;
    const hc_rows *rows = &system->rows[nodes_of(call, item)[a]];
    if (first_to_add(call, rows) != call->group->first_item + item) return;
    for (int64_t i = 0; i < (int64_t)height * rows->length[0] && i < 2048; i += 16) {
        __builtin_prefetch(system->values + rows->start[0] + i, 1);
        __builtin_prefetch(system->values + rows->start[0] + i + 8, 1);
        __builtin_prefetch(system->columns + rows->start[0] + i, 1);
    }
}

typedef double two_values __attribute__((vector_size(16), aligned(8), may_alias));
typedef int32_t two_columns __attribute__((vector_size(8), aligned(4), may_alias));

HC_INLINE void store_run(int width, const double *from, int32_t column, double *values, int32_t *columns) {
    HC_UNROLL(5) for (int c = 0; c + 1 < width; c += 2) {
        *(two_values *)(values + c) = *(const two_values *)(from + c);
        *(two_columns *)(columns + c) = (two_columns){c, c + 1} + column;
    }
    if (width & 1) values[width - 1] = from[width - 1], columns[width - 1] = column + width - 1;
}

/* With `block`, every kept node has that many unknowns. The first item to reach a block stores it and its column
 * numbers, so the global arrays need no clearing. */
HC_INLINE void scatter_item(int block, hc_call *call, int64_t item, const double *local) {
    const hc_group *group = call->group;
    const hc_system *system = call->system;
    const int count = group->kept_nodes;
    const ptrdiff_t stride = (ptrdiff_t)group->size * HC_LANES;
    const int32_t *nodes = nodes_of(call, item), *starts = group->member_starts, *members = group->members;
    const int64_t free_nodes = system->free_nodes, *node_starts = system->node_starts, free_rows = node_starts[free_nodes];
    for (int a = 0; a < count; a++) {
        if (nodes[a] >= free_nodes) continue;
        const hc_rows *rows = &system->rows[nodes[a]];
        const int32_t *places = group->places + (item * count + a) * count, *down = members + (block ? a * block : starts[a]);
        const int height = block ? block : starts[a + 1] - starts[a], waits = must_wait(call, rows);
        if (block != 1 && item + 1 < call->end) prefetch_rows(call, item + 1, a, height);
        if (block == 1 && !waits && node_starts[system->kept_nodes] == system->kept_nodes) {
            scatter_row(system, rows, count, nodes, places, local + down[0] * stride);
            continue;
        }
        for (int b = 0; b < count; b++) {
            if (places[b] < 0) continue;
            const int fixed = nodes[b] >= free_nodes, width = block ? block : starts[b + 1] - starts[b];
            const double *from = local + (block ? b * block : starts[b]);
            const ptrdiff_t step = rows->length[fixed], at = rows->start[fixed] + (places[b] >> 1);
            const int32_t column = (int32_t)(node_starts[nodes[b]] - (free_rows & -(int64_t)fixed));
            double *values = system->values + at;
            int32_t *columns = system->columns + at;
            if (places[b] & 1) {
                for (int r = 0; r < height; r++) store_run(width, from + down[r] * stride, column, values + r * step, columns + r * step);
            } else if (waits) {
                for (int r = 0; r < height; r++) DEFER(call, values + r * step, width, from[down[r] * stride + i])
            } else {
                for (int r = 0; r < height; r++)
                    HC_UNROLL(6) for (int c = 0; c < width; c++) values[r * step + c] += from[down[r] * stride + c];
            }
        }
    }
}

/* Each kept row becomes one run of numbers for each lane, in the order of the nodes. A cell's entries then fill whole
 * cache lines, where before each had its own. */
static void separate_lanes(const hc_group *group, vec *local, vec *restrict scratch) {
    const int size = group->size, kept = size - group->condensed;
    for (int i = group->condensed; i < size; i++) {
        for (int j = 0; j < kept; j++) scratch[j] = local[i * size + group->members[j]];
        double *row = (double *)(local + i * size);
        for (int j = 0; j < kept; j++) HC_UNROLL(8) HC_FOR_LANES(lane) row[lane * kept + j] = ((const double *)scratch)[j * HC_LANES + lane];
    }
}

static void scatter_matrix(hc_call *call, int64_t first, vec *local, vec *scratch) {
    const int32_t *starts = call->group->member_starts;
    int block = call->group->kept_nodes ? starts[1] : 0;
    for (int a = 0; a < call->group->kept_nodes; a++) block *= starts[a + 1] - starts[a] == block;
    separate_lanes(call->group, local, scratch);
    for (int lane = 0; lane < valid_lanes(call, first); lane++) {
        const double *entries = (const double *)local + lane * (call->group->size - call->group->condensed);
        switch (block) {
        case 1: scatter_item(1, call, first + lane, entries); break;
        case 2: scatter_item(2, call, first + lane, entries); break;
        case 3: scatter_item(3, call, first + lane, entries); break;
        case 4: scatter_item(4, call, first + lane, entries); break;
        case 6: scatter_item(6, call, first + lane, entries); break;
        default: scatter_item(0, call, first + lane, entries);
        }
    }
}

int hc_lost_mode(int first, int count, int size, const vec *a) {
    vec diagonal = {0};
    hc_flags doubtful = {0};
    for (int i = first; i < first + count; i++) diagonal = hc_max(diagonal, hc_abs(a[i * size + i]));
    for (int i = first; i < first + count; i++) doubtful |= (a[i * size + i] != 0) & (hc_abs(a[i * size + i]) < 1e-26 * diagonal);
    if (hc_first(doubtful) < 0) return -1;
    /* Its diagonal may vanish by symmetry while another field determines it. */
    vec weakest = hc_splat(INFINITY), strongest = {0};
    for (int i = first; i < first + count; i++) {
        vec reach = {0};
        for (int j = 0; j < size; j++) reach = hc_max(reach, hc_max(hc_abs(a[i * size + j]), hc_abs(a[j * size + i])));
        weakest = hc_min(weakest, reach), strongest = hc_max(strongest, reach);
    }
    return hc_first(doubtful & (weakest < 1e-13 * strongest));
}

/* Completes the block from `from` on, and returns a lane where it is not finite, or -1. */
static int complete(int from, int size, int mirror, vec *a) {
    hc_flags bad = {0};
    for (int i = from; i < size; i++)
        for (int j = mirror ? i : from; j < size; j++) {
            bad |= a[i * size + j] * 0 != 0;
            if (mirror) a[j * size + i] = a[i * size + j];
        }
    return hc_first(bad);
}

int hc_finish_matrix(hc_call *call, int64_t first, int trusted, vec *local, vec *scratch) {
    const int n = call->group->condensed, size = call->group->size, pivots = n && call->pivoting;
    if (!trusted) return HC_NEEDS_PIVOTING;
    int lane = complete(pivots ? 0 : n, size, call->symmetric, local);
    if (lane >= 0) return hc_fail(call, HC_NOT_FINITE, first, lane, 0);
    if (pivots && (lane = hc_eliminate_pivoted(n, size, local, scratch, scratch + size)) >= 0)
        return hc_fail(call, HC_SINGULAR_BLOCK, first, lane, 0);
    if (call->exports) {
        for (int i = n; i < size; i++) hc_export(call, first, size - n, i - n, size - n, local + i * size + n);
        return HC_OK;
    }
    if (n) keep_factors(call, first, local, scratch);
    scatter_matrix(call, first, local, scratch);
    return HC_OK;
}

/* Where P A = L U, the transpose is U' L' P: the rows of U go forward, and the columns of L back. */
static int is_transposed(const hc_call *call) { return call->transposed && !call->symmetric; }

static void substitute_forward(const hc_call *call, int64_t first, vec *restrict local) {
    const int n = call->group->condensed, size = call->group->size, own = keeps_lower(call);
    const vec *upper = factors_of(call, first), *lower = own ? upper + trapezoid(call->group) : upper + 1;
    if (is_transposed(call)) {
        for (int k = 0; k < n; upper += size - k++) {
            const vec value = local[k] *= upper[0];
            for (int i = k + 1; i < size; i++) local[i] -= upper[i - k] * value;
        }
        return;
    }
    if (call->pivoting) hc_exchange_rows(n, lower + trapezoid(call->group) - n, 1, local);
    for (int k = 0; k < n; k++) {
        const vec value = own ? local[k] : local[k] * lower[-1];
        for (int i = k + 1; i < size; i++) local[i] -= lower[i - k - 1] * value;
        lower += size - k - own;
    }
}

/* They arrive while other work goes on. */
static void prefetch_next_factors(const hc_call *call, int64_t first) {
    const int64_t bytes = hc_factor_size(call) * (int64_t)sizeof(vec);
    const char *next = (const char *)factors_of(call, first) + bytes;
    for (int64_t i = 0; i < bytes && i < 16384; i += 64) __builtin_prefetch(next + i, 0, 2);
}

int hc_finish_vector(hc_call *call, int64_t first, vec *local) {
    const hc_group *group = call->group;
    if (call->exports) return HC_OK;
    int lane = non_finite_lane(group->size, local);
    if (lane >= 0) return hc_fail(call, HC_NOT_FINITE, first, lane, 0);
    if (call->factors) {
        substitute_forward(call, first, local);
        prefetch_next_factors(call, first);
    }
    const hc_system *system = call->system;
    const int lanes = valid_lanes(call, first);
    for (int a = 0; a < group->nodes_per_item; a++) {
        const int32_t *members = group->members + group->member_starts[a];
        const int count = group->member_starts[a + 1] - group->member_starts[a];
        for (lane = 0; lane < lanes; lane++) {
            const int32_t node = nodes_of(call, first + lane)[a];
            const double *from = (const double *)local + lane;
            double *out = system->vector + system->node_starts[node];
            if (a >= group->kept_nodes) {
                for (int i = 0; i < count; i++) out[i] = from[members[i] * HC_LANES];
            } else if (must_wait(call, &system->rows[node])) {
                DEFER(call, out, count, from[members[i] * HC_LANES])
            } else {
                for (int i = 0; i < count; i++) out[i] += from[members[i] * HC_LANES];
            }
        }
    }
    return HC_OK;
}

/* Takes the entries of the condensed unknowns from `state`, a global load, and adds their effect to the vector. */
int hc_condense_vector(hc_call *call) {
    int64_t used = 0;
    vec *local = hc_reserve(call, &used, call->group->size);
    if (hc_lacks_workspace(call, used)) return HC_NEEDS_WORKSPACE;
    for (int64_t first = call->begin; first < call->end; first += HC_LANES) {
        hc_clear(call->group->size, local);
        gather(call, first, call->state, call->group->kept_nodes, local);
        int status = hc_finish_vector(call, first, local);
        if (status) return status;
    }
    return HC_OK;
}

static void substitute_back(const hc_call *call, int64_t first, vec *restrict local) {
    const int n = call->group->condensed, size = call->group->size, transposed = is_transposed(call);
    const vec *row = factors_of(call, first) + (transposed ? 2 * trapezoid(call->group) - n : trapezoid(call->group));
    const vec *const pivots = row;
    for (int k = n - 1; k >= 0; k--) {
        row -= size - k - transposed;
        vec value = local[k];
        for (int j = size - 1; j > k; j--) value -= row[j - k - transposed] * local[j];
        local[k] = transposed ? value : value * row[0];
    }
    for (int k = n - 1; transposed && call->pivoting && k >= 0; k--)
        HC_FOR_LANES(lane) {
            const int other = (int)pivots[k][lane];
            const double kept = local[k][lane];
            local[k][lane] = local[other][lane], local[other][lane] = kept;
        }
}

/* The vector holds the solution at kept unknowns, and the condensed load at the others, which it overwrites. */
int hc_recover(hc_call *call) {
    const hc_group *group = call->group;
    int64_t used = 0;
    vec *local = hc_reserve(call, &used, group->size);
    if (hc_lacks_workspace(call, used)) return HC_NEEDS_WORKSPACE;
    for (int64_t first = call->begin; first < call->end; first += HC_LANES) {
        gather(call, first, call->system->vector, 0, local);
        substitute_back(call, first, local);
        prefetch_next_factors(call, first);
        for (int lane = 0; lane < valid_lanes(call, first); lane++)
            for (int a = group->kept_nodes; a < group->nodes_per_item; a++) {
                double *out = call->system->vector + call->system->node_starts[nodes_of(call, first + lane)[a]];
                for (int i = group->member_starts[a]; i < group->member_starts[a + 1]; i++) *out++ = local[group->members[i]][lane];
            }
    }
    return HC_OK;
}
