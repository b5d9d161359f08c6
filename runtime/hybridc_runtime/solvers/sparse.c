#include "sparse.h"

#include <math.h>
#include <stdatomic.h>
#include <string.h>

#include "specialise.h"
#include "team.h"

TASK(repeats_task) {
    const Csr a = *(Csr *)context;
    FOR_SHARE(row, a.rows, a.chunks) {
        const int64_t *start = a.row_start + row, length = start[1] - start[0];
        const int32_t *column = a.column + start[0];
        a.repeats[row] = row && length == start[0] - start[-1] && !memcmp(column, column - length, 4 * (size_t)length);
    }
}

void mark_repeats(void *team, Csr *a) { team_run(team, a->chunks, repeats_task, a); }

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
void find_pieces(const Csr *a, int32_t *piece) {
    for (int32_t row = 0; row < a->rows; row++) piece[row] = row;
    for (int32_t row = 0; row < a->rows; row++) {
        const int64_t start = a->row_start[row], end = a->row_start[row + 1];
        int32_t root = find_root(piece, row);
        for (int64_t j = start; j < end && (j == start || !a->repeats[row]); j++)
            root = unite(piece, root, a->column[j]);
    }
    int32_t count = 0;
    for (int32_t row = 0; row < a->rows; row++) piece[row] = piece[row] == row ? count++ : piece[piece[row]];
}

typedef struct {
    Csr a;
    int mode;
    const double *x, *b;
    double *y;
} Product;

TASK(diagonal_task) {
    const Product p = *(Product *)context;
    int64_t place = 0; /* within a dense block, a row's diagonal follows that of the row before */
    FOR_SHARE(row, p.a.rows, p.a.chunks) {
        const int64_t start = p.a.row_start[row], length = p.a.row_start[row + 1] - start;
        if (row + 32 < p.a.rows) fetch(p.a.value + p.a.row_start[row + 32] + place, 0, 1);
        if (!p.a.repeats[row] || ++place >= length || p.a.column[start + place] != row)
            for (place = 0; place < length && p.a.column[start + place] != row;) place++;
        p.y[row] = place < length ? p.a.value[start + place] : 0;
    }
}

void find_diagonal(void *team, const Csr *a, double *diagonal) {
    team_run(team, a->chunks, diagonal_task, &(Product){.a = *a, .y = diagonal});
}

/* `size` is a constant at every call, so the sums stay in registers and each x is fetched once for all of them. */
INLINE void rows_times(const Product *p, int64_t row, int size, int absolute) {
    const int64_t start = p->a.row_start[row], length = p->a.row_start[row + 1] - start;
    const int32_t *column = p->a.column + start;
    const double *value = p->a.value + start, *x = p->x;
    double even[4] = {0}, odd[4] = {0};
    int64_t j = 0;
    for (; j + 1 < length; j += 2) {
        fetch(value + j * size, AHEAD, 1);
        const double x0 = x[column[j]], x1 = x[column[j + 1]];
        UNROLL for (int i = 0; i < size && i < 4; i++) {
            const double *v = value + i * length + j;
            even[i] += (absolute ? fabs(v[0]) : v[0]) * x0;
            odd[i] += (absolute ? fabs(v[1]) : v[1]) * x1;
        }
    }
    UNROLL for (int i = 0; i < size && i < 4; i++) {
        if (j < length) even[i] += (absolute ? fabs(value[i * length + j]) : value[i * length + j]) * x[column[j]];
        const double sum = even[i] + odd[i];
        const int adds = p->mode == PRODUCT_ADD, subtracts = p->mode == PRODUCT_RESIDUAL;
        p->y[row + i] = adds ? p->b[row + i] + sum : subtracts ? p->b[row + i] - sum : sum;
    }
}

TASK(product_task) {
    const Product p = *(Product *)context;
    FOR_SHARE(row, p.a.rows, p.a.chunks) {
        int size = 1;
        while (size < 4 && row + size < row_end && p.a.repeats[row + size]) size++;
        if (p.mode == PRODUCT_ABSOLUTE)
            WITH_SIZE(size, rows_times(&p, row, size, 1))
        else
            WITH_SIZE(size, rows_times(&p, row, size, 0))
        row += size - 1;
    }
}

/* y = A x, b + A x, b - A x or |A| x. */
void product(void *team, const Csr *a, int mode, const double *x, const double *b, double *y) {
    team_run(team, a->chunks, product_task, &(Product){*a, mode, x, b, y});
}

typedef struct {
    Csr a, b;
    double *values;
    atomic_int fits;
} Sum;

TASK(sum_task) {
    Sum *sum = context;
    const Csr a = sum->a, b = sum->b;
    FOR_SHARE(row, a.rows, a.chunks) {
        const int64_t start = a.row_start[row], end = a.row_start[row + 1];
        for (int64_t j = start; j < end; j++) sum->values[j] = a.value[j];
        for (int64_t k = b.row_start[row], j; k < b.row_start[row + 1]; k++) {
            for (j = start; j < end && a.column[j] != b.column[k];) j++;
            if (j < end)
                sum->values[j] += b.value[k];
            else
                atomic_store(&sum->fits, 0);
        }
    }
}

int add_entries(void *team, const Csr *a, const Csr *b, double *values) {
    Sum sum = {*a, *b, values, 1};
    team_run(team, a->chunks, sum_task, &sum);
    return atomic_load(&sum.fits);
}

typedef struct {
    int chunks;
    int64_t size;
    double a, b;
    const double *x, *other;
    double *y;
} Vectors;

TASK(inner_task) {
    const Vectors v = *(Vectors *)context;
    const int64_t end = v.size * (index + 1) / v.chunks;
    double lanes[16] = {0}, sum = 0;
    int64_t i = v.size * index / v.chunks;
    for (; i + 16 <= end; i += 16)
        UNROLL for (int k = 0; k < 16; k++) lanes[k] += v.x[i + k] * v.other[i + k];
    for (; i < end; i++) sum += v.x[i] * v.other[i];
    for (int k = 0; k < 16; k++) sum += lanes[k];
    v.y[index] = sum;
}

double inner(void *team, int chunks, int64_t size, const double *x, const double *y) {
    double sums[MAX_CHUNKS], sum = 0;
    team_run(team, chunks, inner_task, &(Vectors){.chunks = chunks, .size = size, .x = x, .other = y, .y = sums});
    for (int chunk = 0; chunk < chunks; chunk++) sum += sums[chunk];
    return sum;
}

TASK(combine_task) {
    const Vectors v = *(Vectors *)context;
    FOR_SHARE(i, v.size, v.chunks) v.y[i] = v.a * v.x[i] + v.b * v.y[i];
}

void combine(void *team, int chunks, int64_t size, double a, const double *x, double b, double *y) {
    team_run(team, chunks, combine_task, &(Vectors){.chunks = chunks, .size = size, .a = a, .b = b, .x = x, .y = y});
}

TASK(scales_task) {
    const Vectors v = *(Vectors *)context;
    FOR_SHARE(i, v.size, v.chunks) v.y[i] = v.x[i] != 0 ? copysign(1 / sqrt(fabs(v.x[i])), v.x[i]) : 0;
}

void find_scales(void *team, int chunks, int64_t size, const double *diagonal, double *scales) {
    team_run(team, chunks, scales_task, &(Vectors){.chunks = chunks, .size = size, .x = diagonal, .y = scales});
}
