#include "roots.h"

#include <float.h>

/* Of the scale of an equation's terms, so that it holds in any units. One more step follows, which squares it. */
#define TOLERANCE 1e-12
/* Far from the guess the terms may grow until their rounding hides a residual that never fell. So the residual, with
 * its rounding, must also be this small beside the terms at the guess, or beside the effect of z itself. */
#define SIGNIFICANT 1e-6
/* A last step that is shorter than this share of z, or of the step before, needs no evaluation to confirm it. */
#define SHORT_STEP 1e-4
/* On an exponential law each step divides the residual by e, and the doubles span a factor of e^1418. */
#define MOST_NEWTON_EVALUATIONS 2000
/* On each side of the guess, about 50 probes cross the doubles, and 128 evaluations narrow a bracket to one. */
#define MOST_EVALUATIONS (MOST_NEWTON_EVALUATIONS + 400)
/* A smaller relative change of the merit may be rounding. */
#define LEAST_CHANGE 1e-12
/* A step is halved down to this share. Below it the overshoot is astronomical, and larger cuts save evaluations. */
#define LAST_HALVING 1e-3
/* The line search gives up when its bounds are this close. */
#define NARROWEST_BOUNDS 1.001

HC_INLINE hc_flags is_finite(vec a) { return a * 0 == 0; }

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

static hc_flags is_solved(int n, const vec *z, const vec *values, const vec *slopes, const vec *scales, const vec *first_scales) {
    hc_flags solved = ~(hc_flags){0};
    for (int i = 0; i < n; i++) {
        const vec residual = hc_abs(values[i]);
        vec reference = first_scales[i];
        for (int j = 0; j < n; j++) reference += hc_where(z[j] == 0, hc_splat(0), hc_abs(slopes[i * n + j] * z[j]));
        const hc_flags small = is_finite(scales[i]) & (residual <= TOLERANCE * scales[i]);
        const hc_flags significant = residual + DBL_EPSILON * scales[i] <= SIGNIFICANT * reference;
        const hc_flags exact = (residual == 0) & (scales[i] != scales[i]); /* an infinite slope at zero leaves no scale */
        solved &= (small & significant) | exact;
    }
    return solved;
}

/* The share of the step to try next in the lanes that have `rejected` this one. Returns those with none left to try.
 * A trial that leaves the merit as it was is too short to show: on exp(z) = 1e100, all of z < 190 does. */
static hc_flags backtrack(hc_search *search, hc_flags rejected, vec merit) {
    const vec damping = search->damping;
    const hc_flags unchanged = (merit <= (1 + LEAST_CHANGE) * search->merit) & (damping < 1);
    search->too_short = hc_where(rejected & unchanged, damping, search->too_short);
    search->too_long = hc_where(rejected & ~unchanged, damping, search->too_long);
    const vec shorter = hc_where(damping > LAST_HALVING, damping / 2, damping / 16);
    const vec between = hc_sqrt(search->too_short) * hc_sqrt(search->too_long);
    search->damping = hc_where(rejected, hc_where(search->too_short > 0, between, shorter), damping);
    return rejected & ((search->too_long < NARROWEST_BOUNDS * search->too_short) | (search->damping == 0));
}

/* The double that has as many others between it and a as between it and b. So bisection needs no scale. */
static double halfway(double a, double b) {
    if (a == 0 || b == 0 || (a < 0) == (b < 0)) {
        const double sizes[2] = {fabs(a), fabs(b)};
        uint64_t bits[2];
        double middle;
        memcpy(bits, sizes, sizeof bits);
        bits[0] = (bits[0] + bits[1]) / 2;
        memcpy(&middle, bits, sizeof middle);
        return a < 0 || b < 0 ? -middle : middle;
    }
    return 0;
}

/* The first point to try on the next side of the guess, or NaN if both sides have failed. */
static double turn_to_next_side(hc_search *search, int lane) {
    const double guess = search->guess[lane], reach = guess == 0 ? 1 : fabs(guess) / 4;
    if (search->sides_left[lane] == 0) return NAN;
    search->sides_left[lane] -= 1;
    search->reach[lane] = copysign(reach, -search->reach[lane]);
    search->near[lane] = guess, search->far[lane] = NAN, search->growth[lane] = 2;
    return guess + search->reach[lane];
}

/* The point to try after z. Where g is NaN its domain has ended, and a root may still lie before that end. */
static double next_in_bracket(hc_search *search, int lane, double z, double value, double newton_step) {
    const int is_beyond = isnan(value) || (search->first_value[lane] < 0 ? value > 0 : value < 0);
    if (is_beyond) search->far[lane] = z;
    else search->near[lane] = z;
    const double near = search->near[lane], far = search->far[lane];
    if (isnan(far)) {
        search->reach[lane] *= search->growth[lane];
        search->growth[lane] *= 2;
        const double further = search->guess[lane] + search->reach[lane];
        return isfinite(further) ? further : turn_to_next_side(search, lane);
    }
    const double middle = halfway(near, far), by_newton = z + newton_step;
    if (middle == near || middle == far) return turn_to_next_side(search, lane);
    return search->evaluations % 2 && fmin(near, far) < by_newton && by_newton < fmax(near, far) ? by_newton : middle;
}

/* For one equation. Moves z in the lanes that go on bracketing or `start` to, and returns those that have failed. */
static hc_flags bracket(hc_search *search, hc_flags going_on, hc_flags start, vec *z, vec value, vec newton_step) {
    HC_FOR_LANES(lane) {
        if (going_on[lane]) (*z)[lane] = next_in_bracket(search, lane, (*z)[lane], value[lane], newton_step[lane]);
        if (start[lane]) (*z)[lane] = isnan(search->first_value[lane]) ? NAN : turn_to_next_side(search, lane);
    }
    search->bracketing = going_on | start;
    return search->bracketing & (*z != *z);
}

int hc_find_root(int n, hc_search *search, vec *z, const vec *values, vec *slopes, const vec *scales) {
    vec *accepted = z + n, *step = z + 2 * n, *weights = z + 3 * n, *first_scales = z + 4 * n;
    const hc_flags none = {0}, all = ~none;
    const int is_first = search->evaluations++ == 0;
    if (is_first) {
        for (int i = 0; i < n; i++) first_scales[i] = hc_where(scales[i] == scales[i], scales[i], hc_abs(values[i]));
        search->guess = z[0], search->first_value = values[0], search->sides_left = hc_splat(2);
        /* Each turn reverses the reach, so Newton's side comes first. */
        search->reach = hc_where(hc_sign(values[0]) * slopes[0] > 0, hc_splat(1), hc_splat(-1));
    }

    hc_flags solved = is_solved(n, z, values, slopes, scales, first_scales);
    /* Before a change of sign is found, a zero may be one that underflowed, as that of exp(z) does. */
    solved &= ~search->bracketing | (search->far == search->far) | (scales[0] > DBL_MIN);
    vec merit = {0};
    for (int i = 0; i < n; i++) merit += hc_abs(values[i] * weights[i]);
    const hc_flags searching = ~(search->done | search->confirming);
    const hc_flags by_newton = searching & ~search->bracketing;
    const hc_flags fell = is_first ? all : merit < (1 - LEAST_CHANGE) * search->merit;
    const hc_flags accept = (searching & solved) | (by_newton & fell);

    if (n == 1) slopes[0] = 1 / slopes[0];
    else hc_invert(n, slopes);
    hc_flags is_short = all, is_number = all, moves = none;
    vec change = {0}, own_merit = {0};
    for (int i = 0; i < n; i++) {
        change = hc_splat(0);
        for (int j = 0; j < n; j++) change -= slopes[i * n + j] * values[j];
        is_number &= is_finite(change);
        moves |= change != 0;
        change = hc_where(is_finite(change), change, hc_splat(0));
        const vec last_step = hc_where(by_newton, hc_abs(search->damping * step[i]), hc_splat(0));
        is_short &= hc_abs(change) <= SHORT_STEP * hc_max(hc_abs(z[i]), last_step);
        const vec scale = hc_where(is_finite(scales[i]), scales[i], hc_abs(values[i]));
        accepted[i] = hc_where(accept, z[i], accepted[i]);
        step[i] = hc_where(accept, change, step[i]);
        weights[i] = hc_where(accept, hc_where(scale > DBL_MIN, 1 / scale, hc_splat(0)), weights[i]);
        own_merit += hc_abs(values[i] * weights[i]);
    }
    search->merit = hc_where(accept, own_merit, search->merit);
    search->damping = hc_where(accept, hc_splat(1), search->damping);
    search->too_short = hc_where(accept, hc_splat(0), search->too_short);

    hc_flags failed = accept & ~(is_number & moves);
    if (hc_any(by_newton & ~accept)) failed |= backtrack(search, by_newton & ~accept, merit);
    if (n == 1) failed |= by_newton & (hc_abs(values[0]) < DBL_MIN); /* it is about to underflow */
    if (search->evaluations >= MOST_NEWTON_EVALUATIONS) failed = by_newton;
    failed &= ~solved;

    /* A last step that spoils the solution, as it may at a double root, is taken back. */
    const hc_flags spoiled = search->confirming & ~solved, stepping = accept | by_newton;
    for (int i = 0; i < n; i++)
        z[i] = hc_where(spoiled, accepted[i], hc_where(stepping, accepted[i] + search->damping * step[i], z[i]));
    if (n == 1 && hc_any(failed | search->bracketing))
        failed = bracket(search, search->bracketing & searching & ~solved, failed, z, values[0], change);
    if (search->evaluations >= MOST_EVALUATIONS) failed = searching & ~solved;
    for (int i = 0; i < n; i++) z[i] = hc_where(failed, hc_splat(NAN), z[i]);

    search->done |= search->confirming | failed | (searching & solved & is_short);
    search->confirming = searching & solved & ~is_short;
    return !hc_any(~search->done);
}
