/* What the multifrontal solver exports. Python reads the lines that do not start with '#' as its cffi declarations.
 * Values are doubles, or pairs of them in the library that is built for complex numbers. `team` is that of team.h. */
#pragma once
#include <stdint.h>
#pragma GCC visibility push(default)

enum { RUNNING, STOPPED, NO_MEMORY, LOPSIDED_PATTERN, TOO_MANY_DELAYS };

/* Work ends soon after `status` leaves RUNNING; another thread may set it to STOPPED. */
typedef struct {
    int threads, status;
} Control;

/* A square CSR matrix whose rows are sorted. */
typedef struct {
    int32_t rows;
    const int64_t *row_start;
    const int32_t *column;
    const void *value;
} Sparse;

/* A site is a run of rows. It touches some points, such as the centres of the cells around it; -1 is no point. */
typedef struct {
    int32_t dim, sites, points;
    const double *coordinates;
    const int64_t *site_start, *touch_start;
    const int32_t *touch;
} Sites;

/* Of one triangle, padding included. */
typedef struct {
    double entries, multiplications, largest_front, fronts, delays;
} Size;

typedef struct Tree Tree;
typedef struct Factors Factors;

void average_points(int64_t sets, const int64_t *start, const int32_t *member, int dim, const double *points,
                    double *means);

/* `sites` may be NULL. So may `is_late`, which marks the rows that lack a diagonal until others are eliminated. */
Tree *analyse(void *team, const Sparse *a, const Sites *sites, const uint8_t *is_late, Size *size, Control *control);
void free_tree(Tree *tree);

int is_symmetric(const Tree *tree, const Sparse *a, const double *row_scale, const double *column_scale);

/* Factors diag(row_scale) A diag(column_scale). The scales must outlive the factors. */
Factors *factor(void *team, const Tree *tree, const Sparse *a, const double *row_scale, const double *column_scale,
                int symmetric, Size *size, Control *control);
void free_factors(Factors *factors);

/* Solves with A or its transpose for `count` vectors, one after another in b and in x. Returns a status. */
int substitute(void *team, const Factors *factors, int transposed, int count, const void *b, void *x, int threads);

#pragma GCC visibility pop
