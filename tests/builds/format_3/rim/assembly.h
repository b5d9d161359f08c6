/* From local matrices and vectors to the global system, and back. */
#ifndef HYBRIDC_ASSEMBLY_H
#define HYBRIDC_ASSEMBLY_H
#include "factors.h"

/* Where a vector of items has its `size` numbers that depend on the mesh alone. */
HC_INLINE vec *hc_tables(const hc_call *call, int64_t first, int64_t size, vec *otherwise) {
    return call->tables ? (vec *)call->tables + first / HC_LANES * size : otherwise;
}

void hc_gather_state(const hc_call *call, int64_t first, vec *local);
void hc_gather_second(const hc_call *call, int64_t first, vec *local);

/* Writes `length` numbers for entity `index` of `count` in each item. */
int hc_export(hc_call *call, int64_t first, int count, int index, int length, const vec *column);

/* A lane in which one of a component's unknowns meets the matrix only in rounding errors, or -1. Such an unknown is
 * undetermined, but would pass for a pivot in small units. */
int hc_lost_mode(int first, int count, int size, const vec *a);

/* Eliminates with pivoting if that is asked for, keeps the factors, and adds the Schur complement to the matrix.
 * `trusted` is the verdict of the elimination without pivoting. `scratch` holds 3 * size vectors. */
int hc_finish_matrix(hc_call *call, int64_t first, int trusted, vec *local, vec *scratch);

/* Condenses with the kept factors, if there are any, and adds to the global vector. */
int hc_finish_vector(hc_call *call, int64_t first, vec *local);

#endif
