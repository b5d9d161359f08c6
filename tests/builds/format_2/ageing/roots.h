/* Newton's method for a few unknowns at a quadrature point, with its own course in each lane. */
#ifndef HYBRIDC_ROOTS_H
#define HYBRIDC_ROOTS_H
#include "lanes.h"

#define HC_MOST_VARIABLES 16

/* The n unknowns, then the last accepted point, the step from it, and the weights of the equations there. */
#define HC_ROOT_SIZE(n) (4 * (n))

typedef struct {
    int iteration;
    hc_flags done;
    vec merit, damping;
} hc_search;

/* In place, by rows. A singular matrix gives infinities or NaN. */
void hc_invert(int n, vec *a);

/* Takes the equations' values, slopes and the scales of their rounding errors at z, and moves z. Returns whether all
 * lanes have ended; z is NaN in those that failed. */
int hc_find_root(int n, hc_search *search, vec *z, const vec *values, vec *slopes, const vec *scales);

#endif
