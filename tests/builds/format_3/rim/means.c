/* The means of monomials over cells and facets, from quadrature on facets alone. */
#include "bases.h"

/* Points are taken a few at a time, so that their running powers stay in registers. */
#define POINTS 6
#define FOR_POINTS(q) HC_UNROLL(6) for (int q = 0; q < POINTS; q++)

typedef struct {
    vec weights[POINTS], coordinates[HC_DIM][POINTS];
    int count;
} held_points;

HC_INLINE void add_held(int e, int degree, held_points *held, vec *sums) {
    for (int q = held->count; q < POINTS; q++) {
        held->weights[q] = hc_splat(0);
        for (int axis = 0; axis < e; axis++) held->coordinates[axis][q] = hc_splat(0);
    }
    held->count = 0;
    vec x[POINTS], without_x[POINTS], terms[POINTS];
    FOR_POINTS(q) x[q] = held->coordinates[0][q];
    for (int c = 0; c <= (e == 3 ? degree : 0); c++) {
        FOR_POINTS(q) without_x[q] = held->weights[q];
        for (int u = c; u <= degree; u++) { /* u is the degree in y and z, and c that in z */
            FOR_POINTS(q) terms[q] = without_x[q], without_x[q] *= held->coordinates[1][q];
            vec *sum = sums + hc_count(e, u - 1) + (e == 3 ? hc_count(2, u - 1) + c : u);
            for (int t = u, step = hc_count(e - 1, u); t <= degree; sum += step, t++, step += e == 3 ? t + 1 : 1) {
                *sum += (terms[0] + terms[1]) + (terms[2] + terms[3]) + (terms[4] + terms[5]);
                FOR_POINTS(q) terms[q] *= x[q];
            }
        }
        FOR_POINTS(q) held->weights[q] *= held->coordinates[e - 1][q];
    }
}

HC_ONCE void add_held_2d(int degree, held_points *held, vec *sums) { add_held(2, degree, held, sums); }
HC_ONCE void add_held_in_cell(int degree, held_points *held, vec *sums) { add_held(HC_DIM, degree, held, sums); }

HC_INLINE void add_simplex(int e, int degree, const hc_local_simplex *simplex, vec weight, const hc_rule *rule,
                           held_points *held, vec *sums) {
    for (int q = 0; q < rule->size; q++) {
        if (held->count == POINTS) (e == HC_DIM ? add_held_in_cell : add_held_2d)(degree, held, sums);
        const double *point = rule->points + q * (HC_DIM - 1);
        HC_UNROLL(3) for (int axis = 0; axis < e; axis++)
            held->coordinates[axis][held->count] = hc_coordinate(HC_DIM - 1, simplex->corner, simplex->edges, point, axis);
        held->weights[held->count++] = weight * rule->weights[q];
    }
}

/* A monomial of degree t is homogeneous, so its integral is one over the facets, divided by HC_DIM + t. */
void hc_cell_means(int degree, const hc_cell *cell, const hc_rule *rule, vec *means) {
    const hc_entity *facets = cell->entities[HC_FACET];
    held_points held;
    held.count = 0;
    hc_clear(hc_count(HC_DIM, degree), means);
    for (const hc_entity *facet = facets; facet < facets + cell->counts[HC_FACET]; facet++)
        for (int s = 0; s < facet->simplex_count; s++) {
            hc_local_simplex local;
            hc_localise(HC_DIM - 1, &facet->simplices[s], HC_DIM, &cell->self, &local);
            vec cone = facet->orientation * hc_determinant(local.corner, local.edges[0], local.edges[HC_DIM - 2]);
            cone = hc_conditional(facet->simplices[s].share, cone, hc_splat(0));
            add_simplex(HC_DIM, degree, &local, cone, rule, &held, means);
        }
    add_held_in_cell(degree, &held, means);
    const vec inverse = 1 / means[0];
    means[0] = hc_splat(1);
    for (int t = 1, i = 1; t <= degree; t++)
        for (vec scale = inverse * ((double)HC_DIM / (HC_DIM + t)); i < hc_count(HC_DIM, t); i++) means[i] *= scale;
}

#if HC_DIM == 3
void hc_facet_means(int degree, const hc_entity *facet, const hc_rule *rule, vec *means) {
    held_points held;
    held.count = 0;
    hc_clear(hc_count(2, degree), means);
    for (int s = 0; s < facet->simplex_count; s++) {
        hc_local_simplex local;
        hc_localise(2, &facet->simplices[s], 2, facet, &local);
        add_simplex(2, degree, &local, facet->simplices[s].share, rule, &held, means);
    }
    add_held_2d(degree, &held, means);
    means[0] = hc_splat(1);
}
#endif
