/* One level of a hierarchy. Its rows are grouped into nodes of one size, padded where needed, and scaled so that each
 * node's diagonal block is the identity: the matrix is I + L + U, and Gauss-Seidel is a solve with I + L or I + U.
 * With the prolongation P, a cycle of one sweep down and one sweep up is then (multiply it out)
 *
 *     (I + U)^-1 [ I + (L P) (P' A P)^-1 (P' U) ] (I + L)^-1,
 *
 * so it needs no residual, and with Eisenstat's trick neither does a step of conjugate gradients need a product. */
#pragma once
#include "sparse.h"
#pragma GCC visibility push(default)

enum { MAX_DEPTH = 6 };

/* The arrays of one triangle. The second side holds those of the transpose, and is the first if A is symmetric. */
typedef struct {
    void *scale;    /* the transpose of each node's scaling */
    void *lower;    /* the blocks of L, by rows */
    void *spread;   /* the blocks of the scaled P, by columns; only during the set-up */
    void *transfer; /* the blocks of L P, by columns */
} Side;

typedef struct {
    int32_t node, block;
} Use;

typedef struct Level {
    Csr matrix, prolongation; /* only during the set-up; rows that are in no node are left out */
    int block, symmetric, chunks;
    int32_t nodes, coarse_nodes;
    int32_t *member; /* the rows of each node, and -1 for padding */
    int32_t *node_of_row;
    uint8_t *lane_of_row;
    const double *row_scale; /* makes the diagonal 1, and has its sign */
    double unit;       /* multiplies P, to keep single precision in range */
    double shift;      /* added to the scaled diagonal in the coarse matrix, which it keeps regular */
    int bad_pivots[2]; /* whether any was negative, and whether any was lost in round-off */

    /* A binary tree of runs of nodes, in postorder. A run touches only those above and below it in the tree. */
    int depth;
    int32_t run_start[128];

    Side side[2];
    int32_t *lower_start, *lower_node;
    int32_t *spread_start, *spread_node;
    int32_t *transfer_start, *transfer_node; /* a node's coarse nodes start with those of P */
    int32_t *use_start;
    Use *use;         /* the blocks of L P by coarse node */
    int32_t *scratch; /* for each thread, two numbers for each of scratch_size nodes */
    int64_t scratch_size;

    void *x, *residual, *direction, *swept, *image, *correction;
    double *coarse_rhs, *coarse_x;
    const double *dense_inverse; /* of the coarse matrix, if no level follows */
    void *next;                  /* a Level, from a library with other sizes */
    void (*cycle)(void *team, void *level, const double *rhs, double *x);
    int visits;    /* how many cycles make one solve on this level */
    double weight; /* of each after the first */
} Level;

/* ordering.c */
void order_nodes(void *team, Level *level, const int32_t *member, uint8_t *part, uint8_t *height, int32_t *order);

/* setup.c and galerkin.c, in the order of use. Each count leaves lengths, which the caller sums into starts. */
int stride(void);
void count_blocks(void *team, Level *level);
void fill_blocks(void *team, Level *level);
void fill_transfer(void *team, Level *level);
void index_uses(Level *level, int32_t *new_number, int32_t *old_number);
void count_coarse(void *team, Level *level, int64_t *lengths);
int fill_coarse(void *team, Level *level, const int64_t *starts, int32_t *column, double *value);

/* cycle.c. Conjugate gradients keep their vectors in the level. */
typedef struct {
    double energy;    /* the residual times the preconditioned one */
    double square;    /* the residual times itself */
    double previous;  /* the energy before the last step, or 0 to forget the directions so far */
    double curvature; /* of the last direction */
    double length;    /* of the last step along it */
} Descent;

void link_cycle(Level *level);
void cycle(void *team, void *level, const double *rhs, double *x);
void descent_load(void *team, Level *level, Descent *state, const double *rhs, double factor);
void descent_step(void *team, Level *level, Descent *state);
void descent_add(void *team, Level *level, int last_step, double factor, double *x);

#pragma GCC visibility pop
