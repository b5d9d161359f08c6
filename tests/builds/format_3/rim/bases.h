/* Hierarchical bases, orthonormal for the mean, from the monomials 1, x, y, xx, xy, yy, ... of an entity's frame. */
#ifndef HYBRIDC_BASES_H
#define HYBRIDC_BASES_H
#include "dense.h"
#include "geometry.h"

/* Short lists of monomials are kept where the compiler can hold them in registers. */
#define HC_SHORT_LIST 16

/* products[i * stride + j] is the index of monomial i times monomial j; powers[i * dimension + axis] an exponent. */
typedef struct {
    int stride;
    const uint16_t *products;
    const uint8_t *powers;
} hc_monomial_table;

HC_INLINE int hc_count(int e, int degree) {
    if (degree < 0) return 0;
    return e == 0 ? 1 : e == 1 ? degree + 1 : (degree + 1) * (degree + 2) / 2 * (e == 2 ? 3 : degree + 3) / 3;
}

/* Each degree is the one before times x, then its part without x times y, then its last times z. */
HC_INLINE void hc_monomials(int e, int degree, const hc_local_simplex *simplex, int simplex_dimension,
                            const double *point, vec first, vec *restrict values) {
    vec xi[HC_DIM];
    HC_UNROLL(3) for (int i = 0; degree && i < e; i++) xi[i] = hc_coordinate(simplex_dimension, simplex->corner, simplex->edges, point, i);
    values[0] = first;
    HC_UNROLL(10) for (int t = 1; e && t <= degree; t++) {
        int end = hc_count(e, t - 1), next = end;
        HC_UNROLL(3) for (int axis = 0; axis < e; axis++) {
            int length = hc_count(e - 1 - axis, t - 1);
            HC_UNROLL(28) for (int i = 0; i < length; i++) values[next + i] = xi[axis] * values[end - length + i];
            next += length;
        }
    }
}

HC_INLINE void hc_accumulate(int n, vec weight, const vec *restrict values, vec *restrict sums) {
    HC_UNROLL(16) for (int i = 0; i < n; i++) sums[i] += weight * values[i];
}

HC_INLINE vec hc_evaluate(int n, const vec *values, const vec *coefficients, ptrdiff_t stride) {
    vec sum = {0};
    HC_UNROLL(16) for (int i = 0; i < n; i++) sum += values[i] * coefficients[i * stride];
    return sum;
}

/* The means of the monomials up to a degree, over a cell or over a facet of a polyhedron. */
void hc_cell_means(int degree, const hc_cell *cell, const hc_rule *rule, vec *means);
void hc_facet_means(int degree, const hc_entity *facet, const hc_rule *rule, vec *means);

/* The same over an entity of dimension e that brings its own rule, from its points. `means` has room for as many again. */
void hc_curved_means(int e, int degree, const hc_entity *entity, vec *means);

/* An orthonormal basis of the range of the m by n matrix `a`, as the m by `rank` matrix `basis`. The columns come in runs
 * of the given widths, each in its own units. `a` has room for one more row, and is destroyed. Returns a lane where
 * the rank is less, or -1. */
int hc_range(int m, int n, int rank, const int *widths, vec *a, vec *basis);

/* to[j] = scale * (to[j] - sum over k of column[k * n] * rows[k * n + j]) for `width` values of j at once, so that
 * the sums do not wait for each other. */
HC_INLINE void hc_reduce_row(int width, int first, int end, int n, vec scale, const vec *column, const vec *rows, vec *to) {
    vec sums[4];
    HC_UNROLL(4) for (int j = 0; j < width; j++) sums[j] = to[j];
    for (int k = first; k < end; k++)
        HC_UNROLL(4) for (int j = 0; j < width; j++) sums[j] -= column[k * n] * rows[k * n + j];
    HC_UNROLL(4) for (int j = 0; j < width; j++) to[j] = scale * sums[j];
}

HC_INLINE void hc_reduce_rows(int count, int first, int slope, int end, int n, vec scale, const vec *column,
                              const vec *rows, vec *to) {
    int j = 0;
    for (; j + 4 <= count; j += 4) hc_reduce_row(4, first + slope * j, end, n, scale, column, rows + j, to + j);
    if (count & 2) hc_reduce_row(2, first + slope * j, end, n, scale, column, rows + j, to + j), j += 2;
    if (count & 1) hc_reduce_row(1, first + slope * j, end, n, scale, column, rows + j, to + j);
}

/* The inverse Cholesky factor of the monomials' Gram matrix. Returns a lane where it is too ill-conditioned, or -1.
 * `upper` is scratch for n * n vectors. */
HC_INLINE int hc_orthonormalise(int n, const hc_monomial_table *table, const vec *restrict means, vec *restrict upper,
                                vec *restrict basis) {
    hc_flags poor = {0};
    hc_clear(n * n, basis);
    basis[0] = hc_splat(1);
    for (int j = 0; j < n; j++) upper[j] = means[j];
    for (int i = 1; i < n; i++) {
        vec *row = upper + i * n, *result = basis + i * n;
        for (int j = i; j < n; j++) row[j] = means[table->products[i * table->stride + j]];
        const vec square = row[i];
        hc_reduce_rows(n - i, 0, 0, i, n, hc_splat(1), upper + i, upper + i, row + i);
        const vec inverse = result[i] = 1 / hc_sqrt(row[i]);
        vec amplification = inverse * inverse * square;
        for (int j = i + 1; j < n; j++) row[j] *= inverse;
        hc_reduce_rows(i, 0, 1, i, n, inverse, upper + i, basis, result);
        for (int j = 0; j < i; j++) amplification += result[j] * result[j] * means[table->products[j * table->stride + j]];
        poor |= ~(amplification < 1e15);
    }
    return hc_first(poor);
}

/* Column j is the derivative of basis function j along a physical axis, within an entity of dimension e. It has lower
 * degree, so it is found in the leading part of the basis by back substitution. `basis` has row stride `stride`. */
HC_INLINE void hc_derivative(int e, int degree, const hc_monomial_table *table, const hc_entity *entity, int axis,
                             const vec *restrict basis, int stride, vec *restrict result) {
    const int n = hc_count(e, degree), m = hc_count(e, degree - 1);
    for (int t = degree - 1; t >= 0; t--)
        for (int i = hc_count(e, t) - 1; i >= hc_count(e, t - 1); i--) {
            const vec inverse = 1 / basis[i * stride + i];
            vec slopes[HC_DIM];
            HC_UNROLL(3) for (int a = 0; a < e; a++) slopes[a] = entity->frame[a][axis] * (table->powers[i * e + a] + 1.0);
            int j = 0;
            for (; j < hc_count(e, t); j++) result[i * n + j] = hc_splat(0);
            for (int u = t + 1; u <= degree; u++)
                for (const int end = hc_count(e, u), below = hc_min_int(hc_count(e, u - 1), m); j < end; j++) {
                    vec entry = {0};
                    HC_UNROLL(3) for (int a = 0; a < e; a++) entry += slopes[a] * basis[j * stride + table->products[i * table->stride + 1 + a]];
                    for (int k = i + 1; k < below; k++) entry -= basis[k * stride + i] * result[k * n + j];
                    result[i * n + j] = entry * inverse;
                }
        }
}

/* Column j is basis function j of `home`, which has dimension h, in the basis of an entity of dimension e on its
 * boundary. Points are taken `batch` at a time; `scratch` holds m * n + (batch + 1) * (m + n) vectors, for m rows and
 * n columns. */
HC_INLINE void hc_trace(int e, int q, int h, int p, int batch, int is_flat, const hc_entity *home, const hc_entity *entity,
                        const hc_rule *rule,
                        const vec *restrict own_basis, int own_stride, const vec *restrict basis, int stride,
                        vec *restrict scratch, vec *restrict result) {
    const int m = hc_count(e, q), n = hc_count(h, p);
    vec *moments = scratch, *tests = moments + m * n, *values = tests + batch * m, few[HC_SHORT_LIST];
    vec *own = m <= HC_SHORT_LIST ? few : values + batch * n;
    int held = 0;
    hc_clear(m * n, moments);
    for (int s = 0; s < entity->simplex_count; s++) {
        hc_local_simplex in_home, in_entity;
        hc_localise(e, &entity->simplices[s], p ? h : 0, home, &in_home);
        hc_localise(e, &entity->simplices[s], q ? e : 0, entity, &in_entity);
        for (int k = 0; k < rule->size; k++) {
            hc_monomials(e, q, &in_entity, e, rule->points + k * e, entity->simplices[s].share * rule->weights[k], own);
            hc_monomials(h, p, &in_home, e, rule->points + k * e, hc_splat(1), values + held * n);
            HC_UNROLL(6) for (int i = 0; i < m; i++)
                tests[held * m + i] = i ? hc_evaluate(i + 1, own, own_basis + i * own_stride, 1) : own[0];
            if (++held < batch && (k + 1 < rule->size || s + 1 < entity->simplex_count)) continue;
            hc_multiply_inline(m, n, held, 1, hc_splat(1), tests, 1, m, values, n, 1, moments, n, 1, HC_FULL);
            held = 0;
        }
    }
    /* What is known exactly is set so: a function of degree t is orthogonal to all monomials of lower degree. */
    moments[0] = hc_splat(1);
    for (int t = 1; is_flat && t <= q; t++)
        for (int i = hc_count(e, t - 1); i < hc_count(e, t); i++)
            for (int j = 0; j < hc_min_int(hc_count(h, t - 1), n); j++) moments[i * n + j] = hc_splat(0);
    const vec one = hc_splat(1);
#define COLUMNS(width)                                                                                  \
    hc_multiply_inline(m, width, j + width, 0, one, moments, n, 1, basis + j * stride, 1, stride, result + j, n, 1, HC_FULL)
    int j = 0;
    for (; j + 4 <= n; j += 4) COLUMNS(4); /* the basis is lower triangular, so the sums stop early */
    if (n % 4) COLUMNS(n % 4);
#undef COLUMNS
}

/* The weighted mass matrix of the monomials, from the weight's moments. */
HC_INLINE void hc_weighted_mass(int m, int n, const hc_monomial_table *table, const vec *restrict moments, vec *restrict mass) {
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++) mass[i * n + j] = moments[table->products[i * table->stride + j]];
}

#endif
