#include "bases.h"

void hc_curved_means(int e, int degree, const hc_entity *entity, vec *means) {
    static const double corner[HC_DIM] = {0};
    const int count = hc_count(e, degree);
    vec *values = means + count;
    hc_clear(count, means);
    for (const hc_simplex *point = entity->simplices; point < entity->simplices + entity->simplex_count; point++) {
        hc_local_simplex local;
        if (e == HC_DIM) {
            hc_localise(0, point, HC_DIM, entity, &local);
            hc_monomials(HC_DIM, degree, &local, 0, corner, point->share, values);
        } else if (e == 1) {
            hc_localise(0, point, 1, entity, &local);
            hc_monomials(1, degree, &local, 0, corner, point->share, values);
        } else {
            hc_localise(0, point, HC_DIM - 1, entity, &local);
            hc_monomials(HC_DIM - 1, degree, &local, 0, corner, point->share, values);
        }
        for (int i = 0; i < count; i++) means[i] += values[i];
    }
    means[0] = hc_splat(1);
}

static void measure_columns(int m, int n, const vec *a, vec *squares) {
    for (int j = 0; j < n; j++) squares[j] = hc_splat(0);
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++) squares[j] += a[i * n + j] * a[i * n + j];
}

/* The column that is longest, with a slight and growing handicap for later ones. Symmetric cells then have no ties,
 * which rounding could break one way in one kernel and the other way in the next. */
static vec longest_column(int n, const vec *squares) {
    vec best = squares[0], chosen = {0};
    double handicap = 1;
    for (int j = 1; j < n; j++) {
        const vec size = squares[j] * (handicap *= 0.993157);
        chosen = hc_where(size > best, hc_splat(j), chosen), best = hc_max(size, best);
    }
    return chosen;
}

/* Modified Gram-Schmidt. Which columns depend on the others differs from cell to cell, so each lane picks its own. */
int hc_range(int m, int n, int rank, const int *widths, vec *a, vec *basis) {
    vec *row = a + m * n;
    hc_flags poor = {0};
    measure_columns(m, n, a, row);
    for (int first = 0; first < n; first += *widths++) {
        vec largest = hc_splat(1e-300);
        for (int j = first; j < first + *widths; j++) largest = hc_max(largest, row[j]);
        const vec scale = 1 / hc_sqrt(largest);
        for (int i = 0; i < m; i++)
            for (int j = first; j < first + *widths; j++) a[i * n + j] *= scale;
    }
    for (int k = 0; k < rank; k++) {
        vec chosen = hc_splat(k), square = {0}, *column = basis + k;
        if (rank < n) measure_columns(m, n, a, row), chosen = longest_column(n, row);
        for (int i = 0; i < m; i++) {
#define ENTRY(lane) a[i * n + (int)chosen[lane]][lane]
            const vec entry = column[i * rank] = rank < n ? HC_EACH(ENTRY) : a[i * n + k];
#undef ENTRY
            square += entry * entry;
        }
        poor |= ~(square > 1e-24);
        const vec scale = 1 / hc_sqrt(square);
        for (int i = 0; i < m; i++) column[i * rank] *= scale;
        const int first = rank < n ? 0 : k + 1;
        if (k + 1 == rank) break;
        hc_multiply(1, n - first, m, 0, hc_splat(1), column, 1, rank, a + first, n, 1, row, n, 1, HC_FULL);
        hc_multiply(m, n - first, 1, 1, hc_splat(-1), column, rank, 1, row, n, 1, a + first, n, 1, HC_FULL);
    }
    return hc_first(poor);
}
