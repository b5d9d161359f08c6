/* Prolongations: from values at the vertices (vertices.c), and by smoothed aggregation (aggregation.c). */
#pragma once
#include "sparse.h"
#pragma GCC visibility push(default)

/* The nodes on the entities of one dimension. All arrays of nodes and rows are whole. */
typedef struct {
    int dim, entity_dim, components, chunks;
    int64_t nodes;
    const int64_t *node_start;
    const int8_t *node_entity_dim;
    const int32_t *node_entity;
    const int64_t *vertex_start;
    const int32_t *vertex;
    const double *points;
    const double *linear;     /* each row's coefficients of 1 and of the coordinates in `points` */
    const int32_t *component; /* of each row, or -1 to leave the row empty */
    const int16_t *degree;
    int64_t *row_start;
    int32_t *column;
    double *value;
    int failed; /* out of memory */
} Fit;

void count_fits(void *team, Fit *fit);
void fill_fits(void *team, Fit *fit);

/* The matrix consists of dense blocks. */
typedef struct {
    Csr matrix;
    int block, modes;
    double threshold, damping;
    const double *scale; /* 1 / sqrt |diagonal| */
    float *strength;     /* of each block, and 0 for a weak one */
    int32_t *aggregate;  /* of each node, or -1 */
    double *tentative;   /* the modes in each row */
    int64_t *starts;     /* of each node in the prolongation, in blocks */
    int32_t *column;
    double *value;
} Aggregation;

int32_t find_aggregates(void *team, Aggregation *a);
void orthonormalise_modes(Aggregation *a, int32_t aggregates, double *coarse_modes, double *lengths);
void count_smoothed(void *team, Aggregation *a);
void fill_smoothed(void *team, Aggregation *a);

#pragma GCC visibility pop
