/* Solves a few equations g(z) = 0 at a quadrature point, with its own course in each lane.
 *
 * The caller evaluates g, its slopes and the scales of its rounding errors at z, and calls hc_find_root until that
 * returns true. The method is Newton's with a backtracking line search (Dennis and Schnabel, Numerical Methods for
 * Unconstrained Optimization and Nonlinear Equations, chapter 6). Where that fails for a single equation, a change of
 * sign is looked for on both sides of the guess, and narrowed by bisection and Newton's steps in turn.
 */
#ifndef HYBRIDC_ROOTS_H
#define HYBRIDC_ROOTS_H
#include "lanes.h"

#define HC_MOST_VARIABLES 16

/* The n unknowns, then the last accepted point, the step from it, the weights of the equations there, and their
 * scales at the guess. */
#define HC_ROOT_SIZE(n) (5 * (n))

/* A lane is in at most one of the states. In none, it takes Newton's steps. */
typedef struct {
    int evaluations;
    hc_flags done, confirming, bracketing;
    vec merit;                      /* the weighted residual at the accepted point */
    vec damping, too_short, too_long; /* shares of the step: the one on trial, and the bounds found so far */
    vec guess, first_value;
    vec near, far;                  /* g has its first sign at `near`, but not at `far`, which is NaN until found */
    vec reach, growth, sides_left;  /* of the search for `far` */
} hc_search;

/* In place, by rows. A singular matrix gives infinities or NaN. */
void hc_invert(int n, vec *a);

/* Moves z, and overwrites the slopes. Returns whether all lanes have ended; z is NaN in those that failed. */
int hc_find_root(int n, hc_search *search, vec *z, const vec *values, vec *slopes, const vec *scales);

#endif
