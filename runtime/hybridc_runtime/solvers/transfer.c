/* Building a hierarchy: sparse matrix products, and the map from vertex values to a mesh entity's polynomials.
 * Each function returns 1 if it ran out of memory, and otherwise 0. */
#include "sparse.h"

#include <math.h>
#include <stdlib.h>

#include "specialise.h"

/* Sets repeats[row] where a row has the columns of the row before it. */
void mark_repeats(const Matrix *a, uint8_t *repeats, int first, int last) {
    for (int32_t node = a->chunk_start[first], end = a->chunk_start[last]; node < end; node++) {
        repeats[a->node_start[node]] = 0;
        for (int32_t row = a->node_start[node] + 1; row < a->node_start[node + 1]; row++) repeats[row] = 1;
    }
}

/* How many entries of A, from j on, meet rows of B that share their columns. */
INLINE int run_length(const int32_t *column, int64_t j, int64_t end, const uint8_t *repeats) {
    int run = 1;
    while (j + run < end && column[j + run] == column[j] + run && repeats[column[j + run]]) run++;
    return run;
}

/* The length of each row of A B. */
int count_product(const Matrix *left, const Matrix *right, const uint8_t *repeats, int64_t *lengths, int first,
                  int last) {
    const Matrix a = *left, b = *right;
    int32_t *seen_by = calloc((size_t)b.columns + 1, sizeof *seen_by);
    if (!seen_by) return 1;
    for (int32_t node = a.chunk_start[first], end = a.chunk_start[last]; node < end; node++) {
        const int32_t row = a.node_start[node];
        const int64_t row_end = a.row_start[row + 1];
        int64_t length = 0;
        for (int64_t j = a.row_start[row]; j < row_end; j += run_length(a.column, j, row_end, repeats)) {
            for (int64_t k = b.row_start[a.column[j]], k_end = b.row_start[a.column[j] + 1]; k < k_end; k++) {
                const int32_t target = b.column[k];
                length += seen_by[target] != node + 1;
                seen_by[target] = node + 1;
            }
        }
        for (int32_t i = row; i < a.node_start[node + 1]; i++) lengths[i] = length;
    }
    free(seen_by);
    return 0;
}

INLINE void fill_node(const Matrix *a, const Matrix *b, const uint8_t *repeats, int32_t row, int size, int64_t begin,
                      int64_t length, int64_t *place_after, int32_t *column, double *value) {
    const int64_t a_end = a->row_start[row + 1], a_length = a_end - a->row_start[row];
    int64_t filled = begin;
    for (int64_t j = a->row_start[row], run; j < a_end; j += run) {
        const int64_t b_start = b->row_start[a->column[j]], b_length = b->row_start[a->column[j] + 1] - b_start;
        run = run_length(a->column, j, a_end, repeats);
        for (int64_t k = b_start; k < b_start + b_length; k++) {
            const int32_t target = b->column[k];
            const int is_new = place_after[target] <= begin;
            filled += is_new;
            const int64_t place = (place_after[target] = is_new ? filled : place_after[target]) - 1;
            column[place] = target;
            for (int i = 0; i < size; i++) {
                const double *factors = a->value + j + i * a_length;
                double sum = factors[0] * b->value[k];
                for (int64_t r = 1; r < run; r++) sum += factors[r] * b->value[k + r * b_length];
                value[place + i * length] += sum;
            }
        }
    }
    for (int i = 1; i < size; i++)
        for (int64_t j = begin; j < filled; j++) column[j + i * length] = column[j];
}

/* The entries of A B, into zeroed values. Columns come in the order they are met, the same for all rows of a node. */
int fill_product(const Matrix *left, const Matrix *right, const uint8_t *repeats, const int64_t *row_start,
                 int32_t *column, double *value, int first, int last) {
    const Matrix a = *left, b = *right;
    int64_t *place_after = calloc((size_t)b.columns + 1, sizeof *place_after);
    if (!place_after) return 1;
    for (int32_t node = a.chunk_start[first], end = a.chunk_start[last]; node < end; node++) {
        const int32_t row = a.node_start[node], size = a.node_start[node + 1] - row;
        const int64_t begin = row_start[row], length = row_start[row + 1] - begin;
        WITH_SIZE(size, fill_node(&a, &b, repeats, row, size, begin, length, place_after, column, value))
    }
    free(place_after);
    return 0;
}

static double dot(int64_t count, const double *x, const double *y) {
    double sum = 0;
    for (int64_t i = 0; i < count; i++) sum += x[i] * y[i];
    return sum;
}

/* Pivoted Gram-Schmidt on the centred coordinates of `count` vertices, each followed by its own row of the identity.
 * The first `rank` become orthonormal linear functions: their vertex values, then their gradients. */
static void orthonormalise(int64_t count, int dim, int rank, double **axis) {
    for (int k = 0; k < rank; k++) {
        double longest = 0;
        for (int d = k; d < dim; d++) {
            const double length = dot(count, axis[d], axis[d]);
            if (length > longest) {
                double *other = axis[k];
                axis[k] = axis[d], axis[d] = other, longest = length;
            }
        }
        const double scale = longest > 0 ? 1 / sqrt(longest) : 0;
        for (int64_t v = 0; v < count + dim; v++) axis[k][v] *= scale;
        for (int d = k + 1; d < dim && k + 1 < rank; d++) {
            const double overlap = dot(count, axis[k], axis[d]);
            for (int64_t v = 0; v < count + dim; v++) axis[d][v] -= overlap * axis[k][v];
        }
    }
}

/* For each row with room, the weights that give its coefficient in the least-squares linear fit of the values at its
 * entity's vertices. `linear` holds the row's coefficients of 1 and of the coordinates in `points`; dim <= 3. */
int fit_vertices(int64_t nodes, const int64_t *node_start, const int64_t *node_end, const int64_t *entity,
                 int entity_dim, const int64_t *vertex_start, const int32_t *vertex, int dim, const double *points,
                 const double *linear, const int32_t *component, int components, const int64_t *row_start,
                 int32_t *column, double *value) {
    int64_t room = 0;
    double *work = NULL;
    for (int64_t node = 0; node < nodes; node++) {
        const int32_t *corners = vertex + vertex_start[entity[node]];
        const int64_t count = vertex_start[entity[node] + 1] - vertex_start[entity[node]];
        if (count + 3 > room) {
            free(work);
            room = 2 * (count + 3);
            if (!(work = malloc(3 * (size_t)room * sizeof *work))) return 1;
        }
        double centre[3] = {0}, *axis[3] = {work, work + room, work + 2 * room};
        const double share = 1.0 / (double)count;
        for (int d = 0; d < dim; d++) {
            for (int64_t v = 0; v < count; v++) axis[d][v] = points[(int64_t)corners[v] * dim + d];
            for (int64_t v = 0; v < count; v++) centre[d] += share * axis[d][v];
            for (int64_t v = 0; v < count; v++) axis[d][v] -= centre[d];
            for (int e = 0; e < dim; e++) axis[d][count + e] = d == e;
        }
        orthonormalise(count, dim, entity_dim, axis);
        for (int64_t row = node_start[node]; row < node_end[node]; row++) {
            if (row_start[row] == row_start[row + 1]) continue;
            const double *moments = linear + row * (dim + 1);
            double slopes[3] = {0};
            for (int k = 0; k < entity_dim; k++)
                for (int d = 0; d < dim; d++)
                    slopes[k] += axis[k][count + d] * (moments[1 + d] - moments[0] * centre[d]);
            for (int64_t v = 0; v < count; v++) {
                double weight = moments[0] * share;
                for (int k = 0; k < entity_dim; k++) weight += slopes[k] * axis[k][v];
                column[row_start[row] + v] = corners[v] * components + component[row];
                value[row_start[row] + v] = weight;
            }
        }
    }
    free(work);
    return 0;
}
