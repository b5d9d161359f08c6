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

/* Adds the mean over a simplex of each monomial, times a weight. */
HC_INLINE void hc_add_means(int e, int degree, const hc_local_simplex *simplex, int simplex_dimension, vec weight,
                            const hc_rule *rule, vec *restrict sums, vec *restrict scratch) {
    const int n = hc_count(e, degree);
    vec in_registers[HC_SHORT_LIST], *values = n <= HC_SHORT_LIST ? in_registers : scratch;
    for (int q = 0; q < rule->size; q++) {
        hc_monomials(e, degree, simplex, simplex_dimension, rule->points + q * simplex_dimension, weight * rule->weights[q], values);
        HC_UNROLL(128) for (int i = 0; i < n; i++) sums[i] += values[i];
    }
}

/* The inverse Cholesky factor of the monomials' Gram matrix. Returns a lane where it is too ill-conditioned, or -1.
 * `lower` is scratch for n * n vectors. */
HC_INLINE int hc_orthonormalise(int n, const hc_monomial_table *table, const vec *restrict means, vec *restrict lower,
                                vec *restrict basis) {
    hc_flags poor = {0};
    for (int j = 0; j < n; j++) {
        const uint16_t *products = table->products + j * table->stride;
        vec pivot = means[products[j]];
        for (int k = 0; k < j; k++) pivot -= lower[j * n + k] * lower[j * n + k];
        vec inverse = 1 / hc_sqrt(pivot), amplification = inverse * inverse * means[products[j]];
        for (int i = j + 1; i < n; i++) {
            vec entry = means[products[i]];
            for (int k = 0; k < j; k++) entry -= lower[i * n + k] * lower[j * n + k];
            lower[i * n + j] = entry * inverse;
            basis[j * n + i] = hc_splat(0);
        }
        for (int i = 0; i < j; i++) {
            vec entry = {0};
            for (int k = i; k < j; k++) entry -= lower[j * n + k] * basis[k * n + i];
            basis[j * n + i] = entry *= inverse;
            amplification += entry * entry * means[table->products[i * table->stride + i]];
        }
        basis[j * n + j] = inverse;
        poor |= ~(amplification < 1e15);
    }
    return hc_first(poor);
}

/* A monomial of degree t is homogeneous, so its integral is one over the facets, divided by HC_DIM + t.
 * `scratch` holds 2 * hc_count(2 * degree) + hc_count(degree)^2 vectors, here and in hc_facet_basis. */
HC_INLINE int hc_cell_basis(int degree, const hc_monomial_table *table, const hc_cell *cell, const hc_rule *rule,
                            vec *restrict scratch, vec *restrict basis) {
    const int count = hc_count(HC_DIM, 2 * degree);
    const hc_entity *facets = cell->entities[HC_FACET];
    vec *means = scratch;
    hc_clear(count, means);
    for (const hc_entity *facet = facets; facet < facets + cell->counts[HC_FACET]; facet++)
        for (int s = 0; s < facet->simplex_count; s++) {
            hc_local_simplex local;
            hc_localise(HC_DIM - 1, &facet->simplices[s], HC_DIM, &cell->self, &local);
            vec cone = facet->orientation * hc_determinant(local.corner, local.edges[0], local.edges[HC_DIM - 2]);
            cone = hc_conditional(facet->simplices[s].share, cone, hc_splat(0));
            hc_add_means(HC_DIM, 2 * degree, &local, HC_DIM - 1, cone, rule, means, scratch + count);
        }
    const vec inverse = 1 / means[0];
    means[0] = hc_splat(1);
    for (int t = 1, i = 1; t <= 2 * degree; t++)
        for (vec scale = inverse * ((double)HC_DIM / (HC_DIM + t)); i < hc_count(HC_DIM, t); i++) means[i] *= scale;
    return hc_orthonormalise(hc_count(HC_DIM, degree), table, means, scratch + count, basis);
}

HC_INLINE int hc_facet_basis(int degree, const hc_monomial_table *table, const hc_entity *facet, const hc_rule *rule,
                             vec *restrict scratch, vec *restrict basis) {
    const int count = hc_count(2, 2 * degree);
    hc_clear(count, scratch);
    for (int s = 0; s < facet->simplex_count; s++) {
        hc_local_simplex local;
        hc_localise(2, &facet->simplices[s], 2, facet, &local);
        hc_add_means(2, 2 * degree, &local, 2, facet->simplices[s].share, rule, scratch, scratch + count);
    }
    return hc_orthonormalise(hc_count(2, degree), table, scratch, scratch + count, basis);
}

/* Column j is the derivative of basis function j along a physical axis. It has lower degree, so it is found in the
 * leading part of the basis by back substitution. `basis` has row stride `stride`. */
HC_INLINE void hc_derivative(int degree, const hc_monomial_table *table, const hc_cell *cell, int axis,
                             const vec *restrict basis, int stride, vec *restrict result) {
    const int n = hc_count(HC_DIM, degree), m = hc_count(HC_DIM, degree - 1);
    for (int t = degree - 1; t >= 0; t--)
        for (int i = hc_count(HC_DIM, t) - 1; i >= hc_count(HC_DIM, t - 1); i--) {
            const vec inverse = 1 / basis[i * stride + i];
            vec slopes[HC_DIM];
            HC_UNROLL(3) for (int a = 0; a < HC_DIM; a++) slopes[a] = cell->self.frame[a][axis] * (table->powers[i * HC_DIM + a] + 1.0);
            int j = 0;
            for (; j < hc_count(HC_DIM, t); j++) result[i * n + j] = hc_splat(0);
            for (int u = t + 1; u <= degree; u++)
                for (const int end = hc_count(HC_DIM, u), below = hc_min_int(hc_count(HC_DIM, u - 1), m); j < end; j++) {
                    vec entry = {0};
                    HC_UNROLL(3) for (int a = 0; a < HC_DIM; a++) entry += slopes[a] * basis[j * stride + table->products[i * table->stride + 1 + a]];
                    for (int k = i + 1; k < below; k++) entry -= basis[k * stride + i] * result[k * n + j];
                    result[i * n + j] = entry * inverse;
                }
        }
}

/* Column j is cell basis function j in the basis of a facet, edge or vertex of dimension e, up to degree q.
 * `scratch` holds (m + 1) * (n + 1) vectors, for m rows and n columns. */
HC_INLINE void hc_trace(int e, int q, int p, const hc_cell *cell, const hc_entity *entity, const hc_rule *rule,
                        const vec *restrict own_basis, int own_stride, const vec *restrict basis, int stride,
                        vec *restrict scratch, vec *restrict result) {
    const int m = hc_count(e, q), n = hc_count(HC_DIM, p);
    vec *moments = scratch, few_rows[HC_SHORT_LIST], few_columns[HC_SHORT_LIST];
    vec *tests = m <= HC_SHORT_LIST ? few_rows : scratch + m * n, *values = n <= HC_SHORT_LIST ? few_columns : scratch + m * n + m;
    hc_clear(m * n, moments);
    for (int s = 0; s < entity->simplex_count; s++) {
        hc_local_simplex in_cell, in_entity;
        hc_localise(e, &entity->simplices[s], p ? HC_DIM : 0, &cell->self, &in_cell);
        hc_localise(e, &entity->simplices[s], q ? e : 0, entity, &in_entity);
        for (int k = 0; k < rule->size; k++) {
            hc_monomials(e, q, &in_entity, e, rule->points + k * e, entity->simplices[s].share * rule->weights[k], tests);
            hc_monomials(HC_DIM, p, &in_cell, e, rule->points + k * e, hc_splat(1), values);
            HC_UNROLL(4) for (int t = 0; t <= q; t++)
                for (int i = hc_count(e, t - 1); i < hc_count(e, t); i++) {
                    /* A function of degree t is orthogonal to all monomials of lower degree. */
                    const int first = hc_count(HC_DIM, t - 1);
                    const vec test = i ? hc_evaluate(i + 1, tests, own_basis + i * own_stride, 1) : tests[0];
                    HC_UNROLL(20) for (int j = first; j < n; j++) moments[i * n + j] += test * values[j];
                }
        }
    }
    moments[0] = hc_splat(1);
    HC_UNROLL(4) for (int t = 0; t <= q; t++)
        for (int i = hc_count(e, t - 1); i < hc_count(e, t); i++) {
            const int first = hc_min_int(hc_count(HC_DIM, t - 1), n);
            for (int j = 0; j < first; j++) result[i * n + j] = hc_splat(0);
            for (int j = first; j < n; j++) {
                vec entry = {0};
                for (int l = first; l <= j; l++) entry += moments[i * n + l] * basis[j * stride + l];
                result[i * n + j] = entry;
            }
        }
}

/* The weighted mass matrix of the monomials, from the weight's moments. */
HC_INLINE void hc_weighted_mass(int m, int n, const hc_monomial_table *table, const vec *restrict moments, vec *restrict mass) {
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++) mass[i * n + j] = moments[table->products[i * table->stride + j]];
}

#endif
