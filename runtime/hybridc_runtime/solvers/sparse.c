/* Products and block Gauss-Seidel sweeps on a CSR matrix, read in place. */
#include "sparse.h"

#include <math.h>

#include "specialise.h"

int64_t find_nodes(const Matrix *a, int32_t *node_start) {
    int64_t nodes = 0;
    for (int64_t row = 0; row < a->rows; row++) {
        const int64_t *start = a->row_start + row, length = start[1] - start[0];
        int32_t differs = !row || length != start[0] - start[-1] || row - node_start[nodes - 1] == MAX_NODE;
        for (int64_t j = start[0]; j < start[1] && !differs; j++) differs = a->column[j] != a->column[j - length];
        if (differs) node_start[nodes++] = (int32_t)row;
    }
    node_start[nodes] = (int32_t)a->rows;
    return nodes;
}

INLINE int32_t find_root(int32_t *parent, int32_t i) {
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
}

INLINE int32_t unite(int32_t *parent, int32_t root, int32_t member) {
    if (parent[member] == root) return root;
    int32_t other = find_root(parent, member);
    if (other < root) return parent[root] = other;
    return parent[other] = root;
}

/* Number the connected components of a square matrix from 0. */
void find_pieces(const Matrix *a, int64_t nodes, int32_t *piece) {
    for (int32_t row = 0; row < a->rows; row++) piece[row] = row;
    for (int64_t node = 0; node < nodes; node++) {
        int32_t row = a->node_start[node], root = find_root(piece, row);
        for (int64_t j = a->row_start[row]; j < a->row_start[row + 1]; j++) root = unite(piece, root, a->column[j]);
        while (++row < a->node_start[node + 1]) root = unite(piece, root, row);
    }
    int32_t count = 0;
    for (int32_t row = 0; row < a->rows; row++) piece[row] = piece[row] == row ? count++ : piece[piece[row]];
}

INLINE int64_t enqueue(const Matrix *a, int32_t node, uint8_t *seen, int32_t *order, int64_t tail) {
    for (int32_t row = a->node_start[node]; row < a->node_start[node + 1]; row++) seen[order[tail++] = row] = 1;
    return tail;
}

/* All rows of a square matrix in breadth-first order, each node's kept together. `seen` starts as zero. */
void search_breadth_first(const Matrix *a, const int32_t *node_of_row, uint8_t *seen, int32_t *order) {
    for (int64_t seed = 0, head = 0, tail = 0; seed < a->rows; seed++) {
        if (!seen[seed]) tail = enqueue(a, node_of_row[seed], seen, order, tail);
        for (; head < tail; head++) {
            const int32_t row = order[head];
            if (row != a->node_start[node_of_row[row]]) continue;
            for (int64_t j = a->row_start[row]; j < a->row_start[row + 1]; j++)
                if (!seen[a->column[j]]) tail = enqueue(a, node_of_row[a->column[j]], seen, order, tail);
        }
    }
}

void link_chunks(const Matrix *a, const int16_t *chunk_of_row, int64_t chunks, uint8_t *linked, int first, int last) {
    for (int chunk = first; chunk < last; chunk++) {
        const int32_t low = a->node_start[a->chunk_start[chunk]], high = a->node_start[a->chunk_start[chunk + 1]];
        for (int32_t node = a->chunk_start[chunk]; node < a->chunk_start[chunk + 1]; node++) {
            const int64_t *start = a->row_start + a->node_start[node];
            for (int64_t j = start[0], end = start[1]; j < end; j++)
                if (a->column[j] < low || a->column[j] >= high) linked[chunk * chunks + chunk_of_row[a->column[j]]] = 1;
        }
    }
}

/* `size` is a constant at every call, so the sums stay in registers and each x is fetched once for all of them. */
INLINE void rows_times(const Matrix *a, int32_t row, int size, int absolute, const double *x, double *sums) {
    const int64_t start = a->row_start[row], length = a->row_start[row + 1] - start;
    const int32_t *column = a->column + start;
    const double *value = a->value + start;
    double even[4] = {0}, odd[4] = {0};
    int64_t j = 0;
    for (; j + 1 < length; j += 2) {
        const double x0 = x[column[j]], x1 = x[column[j + 1]];
#pragma GCC unroll 4
        for (int i = 0; i < size; i++) {
            const double *v = value + i * length + j;
            even[i] += (absolute ? fabs(v[0]) : v[0]) * x0;
            odd[i] += (absolute ? fabs(v[1]) : v[1]) * x1;
        }
    }
#pragma GCC unroll 4
    for (int i = 0; i < size; i++) {
        if (j < length) even[i] += (absolute ? fabs(value[i * length + j]) : value[i * length + j]) * x[column[j]];
        sums[i] = even[i] + odd[i];
    }
}

INLINE void node_times(const Matrix *a, int32_t row, int size, int absolute, const double *x, double *sums) {
    int i = 0;
    for (; i + 4 <= size; i += 4) rows_times(a, row + i, 4, absolute, x, sums + i);
    if (size - i == 3) rows_times(a, row + i, 3, absolute, x, sums + i);
    if (size - i == 2) rows_times(a, row + i, 2, absolute, x, sums + i);
    if (size - i == 1) rows_times(a, row + i, 1, absolute, x, sums + i);
}

INLINE void node_product(const Matrix *a, int32_t row, int size, int mode, const double *x, const double *b,
                         double *y) {
    double sums[MAX_NODE];
    node_times(a, row, size, 0, x, sums);
    for (int i = 0; i < size; i++)
        y[row + i] = mode == PRODUCT_SET ? sums[i] : mode == PRODUCT_ADD ? b[row + i] + sums[i] : b[row + i] - sums[i];
}

/* y = A x, b + A x, b - A x or |A| x. */
void product(const Matrix *matrix, int mode, const double *x, const double *b, double *y, int first, int last) {
    const Matrix a = *matrix;
    for (int32_t node = a.chunk_start[first], end = a.chunk_start[last]; node < end; node++) {
        const int32_t row = a.node_start[node], size = a.node_start[node + 1] - row;
        if (mode == PRODUCT_ABSOLUTE)
            node_times(&a, row, size, 1, x, y + row);
        else
            WITH_SIZE(size, node_product(&a, row, size, mode, x, b, y))
    }
}

/* Gauss-Jordan on the diagonal, which no scaling upsets. An unknown whose pivot vanishes is left out. */
INLINE void invert(int size, double *block, double *original) {
    for (int i = 0; i < size; i++) original[i] = block[i * size + i];
    for (int k = 0; k < size; k++) {
        double *pivot_row = block + k * size;
        const double scale = fabs(pivot_row[k]) > 1e-14 * fabs(original[k]) ? 1 / pivot_row[k] : 0;
        pivot_row[k] = 1;
        for (int j = 0; j < size; j++) pivot_row[j] *= scale;
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            const double factor = block[i * size + k];
            block[i * size + k] = 0;
            for (int j = 0; j < size; j++) block[i * size + j] -= factor * pivot_row[j];
        }
    }
}

/* `inverse` starts as zero and receives the inverse of each node's diagonal block; `diagonal` receives A's. */
void invert_nodes(const Matrix *a, const int64_t *inverse_start, double *inverse, double *diagonal, int first,
                  int last) {
    for (int32_t node = a->chunk_start[first]; node < a->chunk_start[last]; node++) {
        const int32_t row = a->node_start[node], size = a->node_start[node + 1] - row;
        const int64_t start = a->row_start[row], length = a->row_start[row + 1] - start;
        double *block = inverse + inverse_start[node];
        for (int64_t j = start; j < start + length; j++) {
            const int32_t k = a->column[j] - row;
            if (k >= 0 && k < size)
                for (int i = 0; i < size; i++) block[i * size + k] += a->value[j + i * length];
        }
        WITH_SIZE(size, invert(size, block, diagonal + row))
    }
}

INLINE void relax(const Matrix *a, int32_t row, int size, const double *inverse, const double *b, double *x) {
    double residual[MAX_NODE];
    node_times(a, row, size, 0, x, residual);
    for (int i = 0; i < size; i++) residual[i] = b[row + i] - residual[i];
    for (int i = 0; i < size; i++) {
        double sum = x[row + i];
        for (int j = 0; j < size; j++) sum += inverse[i * size + j] * residual[j];
        x[row + i] = sum;
    }
}

/* Gauss-Seidel on the chunks order[first..last), which do not touch each other. */
void sweep(const Matrix *matrix, const int64_t *inverse_start, const double *inverse, const int32_t *order,
           int backward, const double *b, double *x, int first, int last) {
    const Matrix a = *matrix;
    for (int k = first; k < last; k++) {
        const int32_t low = a.chunk_start[order[k]], count = a.chunk_start[order[k] + 1] - low;
        for (int32_t i = 0; i < count; i++) {
            const int32_t node = low + (backward ? count - 1 - i : i);
            const int32_t row = a.node_start[node], size = a.node_start[node + 1] - row;
            WITH_SIZE(size, relax(&a, row, size, inverse + inverse_start[node], b, x))
        }
    }
}

void inner(int64_t size, int64_t step, const double *x, const double *y, double *sums, int first, int last) {
    for (int chunk = first; chunk < last; chunk++) {
        const int64_t end = (chunk + 1) * step < size ? (chunk + 1) * step : size;
        double lanes[8] = {0}, sum = 0;
        int64_t i = chunk * step;
        for (; i + 8 <= end; i += 8)
            for (int k = 0; k < 8; k++) lanes[k] += x[i + k] * y[i + k];
        for (; i < end; i++) sum += x[i] * y[i];
        for (int k = 0; k < 8; k++) sum += lanes[k];
        sums[chunk] = sum;
    }
}

/* y = a x + b y. The loop restarts at each chunk, so that vector lanes fall alike for any number of threads. */
void combine(int64_t size, int64_t step, double a, const double *x, double b, double *y, int first, int last) {
    for (int chunk = first; chunk < last; chunk++) {
        const int64_t end = (chunk + 1) * step < size ? (chunk + 1) * step : size;
        for (int64_t i = chunk * step; i < end; i++) y[i] = a * x[i] + b * y[i];
    }
}
