#include "factors.h"

/* c -= a b for up to three rows, all with unit column stride. */
HC_ONCE void subtract_product(int m, int n, int k, const vec *a, ptrdiff_t ar, const vec *b, ptrdiff_t br, vec *c,
                              ptrdiff_t cr) {
    const vec minus = hc_splat(-1);
    if (k <= 0) return;
    if (m == 3) hc_strip(3, 0, n, k, 1, &minus, a, ar, 1, b, br, 1, c, cr, 1);
    if (m == 2) hc_strip(2, 0, n, k, 1, &minus, a, ar, 1, b, br, 1, c, cr, 1);
    if (m == 1) hc_strip(1, 0, n, k, 1, &minus, a, ar, 1, b, br, 1, c, cr, 1);
}

static void subtract_row(int n, vec scale, const vec *restrict from, vec *restrict to) {
    for (int j = 0; j < n; j++) to[j] -= scale * from[j];
}

/* The multipliers of m rows for the pivots from `from` to `count`; earlier ones have acted on these rows already.
 * Returns the first column where any is not zero. */
static int find_multipliers(int first, int m, int from, int count, int size, int symmetric, vec *a) {
    vec *rows = a + first * size;
    if (symmetric)
        for (int k = from; k < count; k++)
            for (int r = 0; r < m; r++) rows[r * size + k] = a[k * size + first + r] * a[k * size + k];
    int start = from;
    for (; start < count; start++) {
        hc_flags nonzero = {0};
        for (int r = 0; r < m; r++) nonzero |= rows[r * size + start] != 0;
        if (hc_first(nonzero) >= 0) break;
    }
    for (int k0 = start; !symmetric && k0 < count; k0 += 4) {
        int width = hc_min_int(4, count - k0);
        subtract_product(m, width, k0 - start, rows + start, size, a + start * size + k0, size, rows + k0, size);
        for (int k = k0; k < k0 + width; k++)
            for (int r = 0; r < m; r++) {
                vec entry = rows[r * size + k];
                for (int j = k0; j < k; j++) entry -= rows[r * size + j] * a[j * size + k];
                rows[r * size + k] = entry * a[k * size + k];
            }
    }
    return start;
}

enum { BAND = 48 }; /* rows that are eliminated together, so that the rows above them are read once for all */

/* Let the first `count` pivots act on the rows from `top` to `bottom`. Leading zeros of the multipliers are skipped, so
 * strips that agree in them share a product. */
static void update_band(int top, int bottom, int count, int size, int symmetric, vec *a) {
    const int strips = (bottom - top + 2) / 3;
    int starts[BAND / 3];
    for (int s = 0; s < strips; s++)
        starts[s] = find_multipliers(top + 3 * s, hc_min_int(3, bottom - top - 3 * s), 0, count, size, symmetric, a);
    for (int s = 0, end; s < strips; s = end) {
        const int first = top + 3 * s, start = starts[s], left = symmetric ? first : count;
        for (end = s + 1; end < strips && starts[end] == start;) end++;
        vec *rows = a + first * size;
        hc_multiply(hc_min_int(top + 3 * end, bottom) - first, size - left, count - start, 1, hc_splat(-1), rows + start, size, 1,
                    a + start * size + left, size, 1, rows + left, size, 1, symmetric ? 0 : HC_FULL);
    }
}

/* Eliminate the rows from `top` to `bottom` by one another, after the pivots above them have acted. */
static void eliminate_band(int top, int bottom, int size, int symmetric, vec *a) {
    for (int first = top; first < bottom; first += 3) {
        const int m = hc_min_int(3, bottom - first), start = find_multipliers(first, m, top, first, size, symmetric, a);
        vec *rows = a + first * size;
        subtract_product(m, size - first, first - start, rows + start, size, a + start * size + first, size, rows + first, size);
        for (int i = first; i < first + m; i++) {
            vec *row = a + i * size;
            for (int k = first; k < i; k++) {
                int from = symmetric ? i : k + 1;
                row[k] = (symmetric ? a[k * size + i] : row[k]) * a[k * size + k];
                subtract_row(size - from, row[k], a + k * size + from, row + from);
            }
            row[i] = 1 / row[i];
        }
    }
}

int hc_eliminate_blocked(int n, int size, int symmetric, vec *a) {
    hc_flags doubtful = {0};
    for (int top = 0, bottom; top < size; top = bottom) {
        const int has_pivots = top < n;
        bottom = hc_min_int(top + BAND, has_pivots ? n : size);
        vec original[BAND];
        for (int i = top; i < bottom; i++) original[i - top] = a[i * size + i];
        if (top) update_band(top, bottom, hc_min_int(top, n), size, symmetric, a);
        if (has_pivots) eliminate_band(top, bottom, size, symmetric, a);
        for (int i = top; i < bottom; i++) {
            vec *row = a + i * size, added = {0};
            for (int k = 0; k < hc_min_int(i, n); k++) added += hc_abs(row[k] * a[k * size + i]);
            doubtful |= hc_doubtful(original[i - top], added, has_pivots ? 1 / row[i] : row[i], has_pivots);
        }
    }
    return hc_first(doubtful) < 0;
}

void hc_substitute_blocked(int n, const vec *a, int columns, vec *b) {
    for (int first = 0; first < n; first += 3) {
        int m = hc_min_int(3, n - first);
        subtract_product(m, columns, first, a + first * n, n, b, columns, b + first * columns, columns);
        for (int i = first + 1; i < first + m; i++)
            for (int k = first; k < i; k++) subtract_row(columns, a[i * n + k], b + k * columns, b + i * columns);
    }
    for (int end = n; end > 0; end -= 3) {
        int m = hc_min_int(3, end), first = end - m;
        subtract_product(m, columns, n - end, a + first * n + end, n, b + end * columns, columns, b + first * columns, columns);
        for (int i = end - 1; i >= first; i--) {
            for (int k = i + 1; k < end; k++) subtract_row(columns, a[i * n + k], b + k * columns, b + i * columns);
            for (int j = 0; j < columns; j++) b[i * columns + j] *= a[i * n + i];
        }
    }
}

static void exchange(int k, vec pivot, int columns, vec *b) {
    HC_FOR_LANES(lane) {
        int other = (int)pivot[lane];
        for (int j = 0; other != k && j < columns; j++) {
            double kept = b[k * columns + j][lane];
            b[k * columns + j][lane] = b[other * columns + j][lane];
            b[other * columns + j][lane] = kept;
        }
    }
}

void hc_exchange_rows(int n, const vec *pivots, int columns, vec *b) {
    for (int k = 0; k < n; k++) exchange(k, pivots[k], columns, b);
}

/* Weights that bring the largest entry of every row and column near 1, so that pivots compare whatever the fields'
 * units. Small entries play no part, as they may be rounding errors. */
static void equilibrate(int size, const vec *a, vec *rows, vec *columns) {
    /* Constraints, which have no diagonal, start no larger than the rest: large ones would hide it for good. */
    vec diagonal = {0}, border = {0};
    for (int i = 0; i < size; i++) {
        diagonal = hc_max(diagonal, hc_abs(a[i * size + i]));
        for (int j = 0; j < size; j++) border = hc_max(border, hc_abs(a[i * size + j]) * hc_not(a[i * size + i]));
    }
    const vec weight = hc_where((diagonal > 0) & (border > diagonal), diagonal / border, hc_splat(1));
    for (int i = 0; i < size; i++) rows[i] = columns[i] = hc_conditional(a[i * size + i], hc_splat(1), weight);
    for (int sweep = 0; sweep < 6; sweep++)
        for (int i = 0; i < size; i++) {
            vec in_row = {0}, in_column = {0};
            for (int j = 0; j < size; j++) {
                in_row = hc_max(in_row, hc_abs(a[i * size + j]) * columns[j]);
                in_column = hc_max(in_column, hc_abs(a[j * size + i]) * rows[j]);
            }
            rows[i] = hc_where(in_row > 0, hc_sqrt(rows[i] / in_row), rows[i]);
            columns[i] = hc_where(in_column > 0, hc_sqrt(columns[i] / in_column), columns[i]);
        }
}

int hc_eliminate_pivoted(int n, int size, vec *a, vec *pivots, vec *scratch) {
    vec *rows = scratch, *columns = scratch + size;
    equilibrate(size, a, rows, columns);
    for (int k = 0; k < n; k++) {
        /* The diagonal is favoured, because exchanges are slow. */
        vec best = 4 * hc_abs(a[k * size + k]) * rows[k], subtracted = {0};
        pivots[k] = hc_splat(k);
        for (int i = k + 1; i < n; i++) {
            vec candidate = hc_abs(a[i * size + k]) * rows[i];
            pivots[k] = hc_where(candidate > best, hc_splat(i), pivots[k]);
            best = hc_max(best, candidate);
        }
        exchange(k, pivots[k], size, a);
        exchange(k, pivots[k], 1, rows);
        for (int j = 0; j < k; j++) subtracted += hc_abs(a[k * size + j] * a[j * size + k]);
        int singular = hc_first(~((best * columns[k] > 4e-15) & (hc_abs(a[k * size + k]) > 2e-13 * subtracted)));
        if (singular >= 0) return singular;
        a[k * size + k] = 1 / a[k * size + k];
        for (int i = k + 1; i < size; i++) {
            vec multiplier = a[i * size + k] *= a[k * size + k];
            if (hc_first(multiplier != 0) >= 0)
                subtract_row(size - k - 1, multiplier, a + k * size + k + 1, a + i * size + k + 1);
        }
    }
    return -1;
}
