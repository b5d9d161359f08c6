/* Smoothed aggregation (Vanek, Mandel and Brezina). */
#include <math.h>
#include <string.h>

#include "coarsening.h"
#include "specialise.h"
#include "team.h"

/* A node's row of blocks. */
typedef struct {
    int64_t first, count, length;
    const int32_t *column;
    const double *value;
} Row;

INLINE Row row_of(const Aggregation *a, int64_t node, int block) {
    const int64_t start = a->matrix.row_start[node * block], length = a->matrix.row_start[node * block + 1] - start;
    return (Row){start / (block * block), length / block, length, a->matrix.column + start, a->matrix.value + start};
}

INLINE void find_strength(const Aggregation *a, int64_t node, int block) {
    const Row row = row_of(a, node, block);
    float *strength = a->strength + row.first, strongest = 0;
    for (int64_t k = 0; k < row.count; k++) {
        const int32_t column = row.column[k * block];
        double sum = 0, entry = 0;
        for (int i = 0; i < block; i++)
            for (int j = 0; j < block; j++) {
                entry = row.value[i * row.length + k * block + j] * a->scale[node * block + i] * a->scale[column + j];
                sum += entry * entry;
            }
        /* A positive entry does not pull two values together. */
        strength[k] = column == node * block ? 0 : (float)(block == 1 && a->threshold > 0 ? -entry : sqrt(sum));
        if (strength[k] > strongest) strongest = strength[k];
    }
    /* The smoother settles a value that is held by much more than its neighbours, as beside a Dirichlet condition. */
    double pull = 0;
    for (int64_t k = 0; k < row.count && block == 1; k++) pull += row.column[k] == node ? 0 : fmax(-row.value[k], 0);
    if (block == 1 && a->threshold > 0 && pull * a->scale[node] * a->scale[node] < 0.5) strongest = INFINITY;
    for (int64_t k = 0; k < row.count; k++)
        if (!(strength[k] >= a->threshold * strongest && strength[k] > 0)) strength[k] = 0;
}

TASK(strength_task) {
    const Aggregation a = *(Aggregation *)context;
    const int block = a.block;
    FOR_SHARE(node, a.matrix.rows / block, a.matrix.chunks) WITH_SIZE(block, find_strength(&a, node, block))
}

INLINE int32_t aggregate_greedily(const Aggregation *a, int block) {
    const int64_t nodes = a->matrix.rows / block;
    int32_t count = 0, *aggregate = a->aggregate;
    for (int64_t node = 0; node < nodes; node++) aggregate[node] = -1;
    for (int64_t node = 0; node < nodes; node++) { /* a node and its strong neighbours, where all are free */
        if (aggregate[node] >= 0) continue;
        const Row row = row_of(a, node, block);
        int is_free = 1, is_linked = 0;
        for (int64_t k = 0; k < row.count && is_free; k++)
            if (a->strength[row.first + k] > 0) is_linked = 1, is_free = aggregate[row.column[k * block] / block] < 0;
        if (!is_free || !is_linked) continue;
        for (int64_t k = 0; k < row.count; k++)
            if (a->strength[row.first + k] > 0) aggregate[row.column[k * block] / block] = count;
        aggregate[node] = count++;
    }
    for (int64_t node = 0; node < nodes; node++) { /* the rest join their strongest neighbour among those, as -2 - n */
        if (aggregate[node] >= 0) continue;
        const Row row = row_of(a, node, block);
        float strongest = 0;
        for (int64_t k = 0; k < row.count; k++) {
            const int32_t other = aggregate[row.column[k * block] / block];
            if (other >= 0 && a->strength[row.first + k] > strongest)
                strongest = a->strength[row.first + k], aggregate[node] = -2 - other;
        }
    }
    for (int64_t node = 0; node < nodes; node++)
        if (aggregate[node] < -1) aggregate[node] = -2 - aggregate[node];
    return count;
}

int32_t find_aggregates(void *team, Aggregation *a) {
    const int block = a->block;
    int32_t count;
    team_run(team, a->matrix.chunks, strength_task, a);
    WITH_SIZE(block, count = aggregate_greedily(a, block))
    return count;
}

#define FOR_AGGREGATED(a)                                                     \
    for (int64_t node = 0, nodes = a.matrix.rows / a.block; node < nodes; node++) \
        for (int64_t row = node * a.block, own = a.aggregate[node]; own >= 0 && row < (node + 1) * a.block; row++)

/* Gram-Schmidt on each aggregate. `coarse_modes` starts as zero and receives the triangular factors. A mode that
 * depends on the earlier ones there becomes zero. `lengths` is scratch. */
void orthonormalise_modes(Aggregation *aggregation, int32_t aggregates, double *coarse_modes, double *lengths) {
    const Aggregation a = *aggregation;
    const int m = a.modes;
    double *t = a.tentative;
    for (int k = 0; k < m; k++) {
        for (int j = 0; j <= k; j++) {
            FOR_AGGREGATED(a) coarse_modes[(own * m + j) * m + k] += t[row * m + j] * t[row * m + k];
            if (j < k) FOR_AGGREGATED(a) t[row * m + k] -= coarse_modes[(own * m + j) * m + k] * t[row * m + j];
        }
        for (int64_t own = 0; own < aggregates; own++) {
            double *column = coarse_modes + own * m * m + k, removed = 0;
            for (int j = 0; j < k; j++) removed += column[j * m] * column[j * m];
            column[k * m] = column[k * m] > 1e-20 * removed ? sqrt(column[k * m]) : 0;
            lengths[own] = column[k * m] > 0 ? 1 / column[k * m] : 0;
        }
        FOR_AGGREGATED(a) t[row * m + k] *= lengths[own];
    }
}

INLINE int64_t count_aggregates(const Aggregation *a, int64_t node, int block) {
    const Row row = row_of(a, node, block);
    int64_t count = 0;
    for (int64_t k = 0; k < row.count; k++) {
        const int32_t own = a->aggregate[row.column[k * block] / block];
        int64_t earlier = k - 1;
        while (earlier >= 0 && a->aggregate[row.column[earlier * block] / block] != own) earlier--;
        count += own >= 0 && earlier < 0;
    }
    return count;
}

TASK(count_task) {
    const Aggregation a = *(Aggregation *)context;
    const int block = a.block;
    FOR_SHARE(node, a.matrix.rows / block, a.matrix.chunks)
        WITH_SIZE(block, a.starts[node + 1] = count_aggregates(&a, node, block))
}

void count_smoothed(void *team, Aggregation *a) { team_run(team, a->matrix.chunks, count_task, a); }

/* A node's rows of (I - damping D^-1 A) times the tentative prolongation. */
INLINE void smooth(const Aggregation *a, int64_t node, int block, int m) {
    const Row row = row_of(a, node, block);
    const int64_t length = (a->starts[node + 1] - a->starts[node]) * m;
    int32_t *column = a->column + a->starts[node] * block * m;
    double *value = a->value + a->starts[node] * block * m;
    memset(value, 0, (size_t)(length * block) * sizeof *value);
    for (int64_t k = 0, filled = 0; k < row.count; k++) {
        const int64_t other = row.column[k * block];
        const int32_t own = a->aggregate[other / block];
        if (own < 0) continue;
        int64_t place = 0;
        while (place < filled && column[place] != own * m) place += m;
        for (int i = 0; i < block; i++) {
            const double diagonal = a->scale[node * block + i] * fabs(a->scale[node * block + i]);
            if (place == filled)
                for (int c = 0; c < m; c++) column[i * length + place + c] = own * m + c;
            for (int j = 0; j < block; j++) {
                const double weight =
                    (other + j == node * block + i) - a->damping * diagonal * row.value[i * row.length + k * block + j];
                for (int c = 0; c < m; c++) value[i * length + place + c] += weight * a->tentative[(other + j) * m + c];
            }
        }
        if (place == filled) filled += m;
    }
}

TASK(fill_task) {
    const Aggregation a = *(Aggregation *)context;
    FOR_SHARE(node, a.matrix.rows / a.block, a.matrix.chunks) {
        if (a.block == 1 && a.modes == 1)
            smooth(&a, node, 1, 1);
        else
            smooth(&a, node, a.block, a.modes);
    }
}

void fill_smoothed(void *team, Aggregation *a) { team_run(team, a->matrix.chunks, fill_task, a); }
