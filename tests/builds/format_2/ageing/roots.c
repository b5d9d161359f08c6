#include "roots.h"

/* Of the scale of an equation's terms, so that it holds in any units. One more step follows, which squares it. */
#define TOLERANCE 1e-12
#define MOST_EVALUATIONS 200
#define LEAST_DAMPING 1e-12

static void exchange(hc_flags flags, int count, int stride, vec *a, vec *b) {
    for (int i = 0; i < count * stride; i += stride) {
        const vec kept = a[i];
        a[i] = hc_where(flags, b[i], kept), b[i] = hc_where(flags, kept, b[i]);
    }
}

/* Gauss-Jordan elimination. Pivots are compared with the largest entry of their row, whatever each equation's units. */
void hc_invert(int n, vec *a) {
    vec sizes[HC_MOST_VARIABLES], pivots[HC_MOST_VARIABLES];
    for (int i = 0; i < n; i++) {
        sizes[i] = hc_splat(0);
        for (int j = 0; j < n; j++) sizes[i] = hc_max(sizes[i], hc_abs(a[i * n + j]));
    }
    for (int k = 0; k < n; k++) {
        vec *row = a + k * n, best = hc_abs(row[k]) / sizes[k];
        pivots[k] = hc_splat(k);
        for (int i = k + 1; i < n; i++) {
            const vec candidate = hc_abs(a[i * n + k]) / sizes[i];
            pivots[k] = hc_where(candidate > best, hc_splat(i), pivots[k]), best = hc_max(best, candidate);
        }
        for (int i = k + 1; i < n; i++) {
            const hc_flags chosen = pivots[k] == (double)i;
            if (hc_any(chosen)) exchange(chosen, n, 1, row, a + i * n), exchange(chosen, 1, 1, sizes + k, sizes + i);
        }
        const vec inverse = 1 / row[k];
        row[k] = hc_splat(1);
        for (int j = 0; j < n; j++) row[j] *= inverse;
        for (int i = 0; i < n; i++) {
            if (i == k) continue;
            const vec multiplier = a[i * n + k];
            a[i * n + k] = hc_splat(0);
            for (int j = 0; j < n; j++) a[i * n + j] -= multiplier * row[j];
        }
    }
    for (int k = n - 2; k >= 0; k--)
        for (int i = k + 1; i < n; i++) exchange(pivots[k] == (double)i, n, n, a + k, a + i);
}

/* A step is halved until it lowers the residual, each equation weighted by the scale of its terms. */
int hc_find_root(int n, hc_search *search, vec *z, const vec *values, vec *slopes, const vec *scales) {
    vec *accepted = z + n, *step = z + 2 * n, *weights = z + 3 * n, merit = {0}, own_merit = {0};
    const hc_flags none = {0};
    hc_flags solved = ~none, finite = ~none;
    for (int i = 0; i < n; i++) {
        solved &= hc_abs(values[i]) <= TOLERANCE * scales[i];
        finite &= values[i] * 0 == 0;
        merit += hc_abs(values[i] * weights[i]);
    }
    solved &= finite;
    const hc_flags accept = ~search->done & (search->iteration ? solved | (merit < search->merit) : ~none);
    if (n == 1) slopes[0] = 1 / slopes[0];
    else hc_invert(n, slopes);
    for (int i = 0; i < n; i++) {
        vec change = {0};
        for (int j = 0; j < n; j++) change -= slopes[i * n + j] * values[j];
        const hc_flags is_number = change * 0 == 0;
        finite &= is_number | ~accept | solved;
        accepted[i] = hc_where(accept, z[i], accepted[i]);
        step[i] = hc_where(accept, hc_where(is_number, change, hc_splat(0)), step[i]);
        weights[i] = hc_where(accept, hc_where(scales[i] > 0, 1 / scales[i], hc_splat(0)), weights[i]);
        own_merit += hc_abs(values[i] * weights[i]);
    }
    search->merit = hc_where(accept, own_merit, search->merit);
    search->damping = hc_where(accept, hc_splat(1), 0.5 * search->damping);
    hc_flags failed = ~solved & ((accept & ~finite) | (search->damping < LEAST_DAMPING));
    if (++search->iteration == MOST_EVALUATIONS) failed = ~solved;
    for (int i = 0; i < n; i++)
        z[i] = hc_where(search->done, z[i], hc_where(failed, hc_splat(NAN), accepted[i] + search->damping * step[i]));
    search->done |= solved | failed;
    return !hc_any(~search->done);
}
