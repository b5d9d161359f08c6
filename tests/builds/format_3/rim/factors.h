/* Gaussian elimination of the first n unknowns of a square matrix, in place. It leaves the multipliers below the
 * diagonal, reciprocal pivots on it, and the Schur complement in the trailing block. */
#ifndef HYBRIDC_FACTORS_H
#define HYBRIDC_FACTORS_H
#include "dense.h"

#define HC_SMALL 10 /* up to this many unknowns, a row's multipliers stay in registers */

/* Without pivoting, a row is doubtful if its pivot cancels, or if elimination swamps its own diagonal. */
HC_INLINE hc_flags hc_doubtful(vec original, vec added, vec result, int is_pivot) {
    hc_flags swamped = (original != 0) & (added > 1e5 * hc_abs(original));
    return is_pivot ? swamped | ~(hc_abs(result) > 1e-10 * (hc_abs(original) + added)) : swamped;
}

/* Whether a diagonal entry of one field may be rounding error alone. Without pivoting it would pass for a pivot in
 * small units, and ruin the result even where a multiplier determines that unknown. */
HC_INLINE int hc_has_faint_diagonal(int first, int count, int size, const vec *a) {
    vec largest = {0}, smallest = hc_splat(INFINITY);
    for (int i = first; i < first + count; i++) {
        const vec entry = hc_abs(a[i * size + i]);
        largest = hc_where(entry > largest, entry, largest);
        smallest = hc_where((entry < smallest) & (entry > 0), entry, smallest);
    }
    return hc_any(smallest < 1e-13 * largest);
}

HC_INLINE hc_flags hc_eliminate_row(int i, int count, int is_pivot, int size, int symmetric, vec *a) {
    vec l[HC_SMALL], *row = a + i * size, original = row[i], added = {0};
    HC_UNROLL(10) for (int k = 0; k < count; k++) {
        vec entry = symmetric ? a[k * size + i] : row[k];
        if (!symmetric) {
            HC_UNROLL(10) for (int j = 0; j < k; j++) entry -= l[j] * a[j * size + k];
        }
        row[k] = l[k] = entry * a[k * size + k];
        added += hc_abs(l[k] * a[k * size + i]);
    }
    for (int j = symmetric ? i : count; count && j < size; j++) {
        vec entry = row[j];
        HC_UNROLL(10) for (int k = 0; k < count; k++) entry -= l[k] * a[k * size + j];
        row[j] = entry;
    }
    hc_flags doubtful = hc_doubtful(original, added, row[i], is_pivot);
    if (is_pivot) row[i] = 1 / row[i];
    return doubtful;
}

int hc_eliminate_blocked(int n, int size, int symmetric, vec *a);

/* Without pivoting; of a symmetric matrix only the upper half is read. Returns whether the result can be trusted. */
HC_INLINE int hc_eliminate(int n, int size, int symmetric, vec *a) {
    if (n > HC_SMALL) return hc_eliminate_blocked(n, size, symmetric, a);
    hc_flags doubtful = {0};
    HC_UNROLL(10) for (int i = 0; i < n; i++) doubtful |= hc_eliminate_row(i, i, 1, size, symmetric, a);
    for (int i = n; i < size; i++) doubtful |= hc_eliminate_row(i, n, 0, size, symmetric, a);
    return hc_first(doubtful) < 0;
}

/* Each lane exchanges rows by itself: step k took row pivots[k]. Returns a singular lane, or -1.
 * `scratch` holds 2 * size vectors. */
int hc_eliminate_pivoted(int n, int size, vec *a, vec *pivots, vec *scratch);
void hc_exchange_rows(int n, const vec *pivots, int columns, vec *b);
void hc_substitute_blocked(int n, const vec *a, int columns, vec *b);

/* The factors of a local operator: the matrix, the pivots (the first is -1 without pivoting), and scratch. */
#define HC_FACTOR_SIZE(n) (2 * (n) * (n) + 3 * (n))

HC_INLINE int hc_factor(int n, int symmetric, vec *a) {
    vec *pivots = a + n * n, *copy = pivots + n;
    memcpy(copy, a, sizeof(vec) * (size_t)(n * n));
    pivots[0] = hc_splat(-1);
    if (!hc_has_faint_diagonal(0, n, n, a) && hc_eliminate(n, n, symmetric, a)) return -1;
    memcpy(a, copy, sizeof(vec) * (size_t)(n * n));
    return hc_eliminate_pivoted(n, n, a, pivots, copy);
}

/* Overwrite the n rows of b with the solution. */
HC_INLINE void hc_solve(int n, const vec *restrict a, int columns, vec *restrict b) {
    if (a[n * n][0] >= 0) hc_exchange_rows(n, a + n * n, columns, b);
    if (n > HC_SMALL) {
        hc_substitute_blocked(n, a, columns, b);
        return;
    }
    for (int j = 0; j < columns; j++) {
        vec x[HC_SMALL];
        HC_UNROLL(10) for (int i = 0; i < n; i++) {
            x[i] = b[i * columns + j];
            HC_UNROLL(10) for (int k = 0; k < i; k++) x[i] -= a[i * n + k] * x[k];
        }
        HC_UNROLL(10) for (int i = n - 1; i >= 0; i--) {
            HC_UNROLL(10) for (int k = n - 1; k > i; k--) x[i] -= a[i * n + k] * x[k];
            b[i * columns + j] = x[i] *= a[i * n + i];
        }
    }
}

#endif
