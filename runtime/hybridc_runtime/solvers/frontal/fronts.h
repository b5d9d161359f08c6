/* The numbers in a front, while it is eliminated and afterwards. */
#pragma once
#include "tiles.h"

enum { LOWER, UPPER }; /* with these sides go the rows and the columns of the matrix */

/* What a front leaves: its columns of L D U, with unit triangles whose diagonals are stored as zero. In a symmetric
 * front each pair of pointers is one. */
typedef struct Panel {
    int32_t rows;
    int32_t width;  /* its own rows and those that its children delayed: the candidates for pivots */
    int32_t pivots; /* the other candidates are delayed */
    int32_t children;
    Scalar *triangle[2], *reciprocal; /* L, U and 1 / D */
    int32_t *index[2];                /* of each candidate in the matrix */
    int32_t *place[2];                /* of each row after the pivots, in the parent */
    struct Panel *child;
    int64_t entries, scratch; /* in its subtree; numbers that a substitution with one vector needs */
    int32_t forks;            /* whether substitution runs its children at once */
} Panel;

struct Factors {
    Panel root;
    int32_t rows;
    const double *scale[2];
    Arena arenas[MAX_THREADS], index_arenas[MAX_THREADS];
};

typedef struct {
    Panel *panel;
    int sides;           /* 1 if it is symmetric */
    Scalar *triangle[2]; /* the diagonal is that of the lower one; what lies above it is never used */
    Scalar *diagonal;    /* D */
    int32_t *origin[2];  /* where each candidate stood before pivoting */
    int has_swapped;
    const Control *control;
} Dense;

INLINE Scalar *entry(const Dense *f, int row, int column) {
    return row >= column ? f->triangle[LOWER] + triangle_index(row, column)
                         : f->triangle[UPPER] + triangle_index(column, row);
}

/* Subtracts what the pivots from `first` to `end` contribute to the columns from `left` to `right`, on both sides. */
void update_columns(const Dense *f, int left, int right, int first, int end);

/* Fills the panel, and leaves the Schur complement in the rows after its pivots. */
void eliminate(Dense *f);
