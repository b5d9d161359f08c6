/* What sparse.c and transfer.c export. Python reads the lines that do not start with '#' as its cffi declarations.
 * Functions that take `first` and `last` work on that range of chunks, and may run at once on different ranges. */
#pragma once
#include <stdint.h>
#pragma GCC visibility push(default)

enum { MAX_NODE = 64 };
enum { PRODUCT_SET, PRODUCT_ADD, PRODUCT_RESIDUAL, PRODUCT_ABSOLUTE };

/* CSR. A node is a run of rows with the same columns, so its values are a dense block. A chunk is a run of nodes. */
typedef struct {
    int64_t rows, columns;
    const int64_t *row_start;
    const int32_t *column;
    const double *value;
    const int32_t *node_start;
    const int32_t *chunk_start;
} Matrix;

int64_t find_nodes(const Matrix *a, int32_t *node_start);
void find_pieces(const Matrix *a, int64_t nodes, int32_t *piece);
void search_breadth_first(const Matrix *a, const int32_t *node_of_row, uint8_t *seen, int32_t *order);
void link_chunks(const Matrix *a, const int16_t *chunk_of_row, int64_t chunks, uint8_t *linked, int first, int last);
void product(const Matrix *a, int mode, const double *x, const double *b, double *y, int first, int last);
void invert_nodes(const Matrix *a, const int64_t *inverse_start, double *inverse, double *diagonal, int first,
                  int last);
void sweep(const Matrix *a, const int64_t *inverse_start, const double *inverse, const int32_t *order, int backward,
           const double *b, double *x, int first, int last);

/* Vectors, in chunks of `step` entries; each chunk leaves its own part of a sum. */
void inner(int64_t size, int64_t step, const double *x, const double *y, double *sums, int first, int last);
void combine(int64_t size, int64_t step, double a, const double *x, double b, double *y, int first, int last);

void mark_repeats(const Matrix *a, uint8_t *repeats, int first, int last);
int count_product(const Matrix *a, const Matrix *b, const uint8_t *repeats, int64_t *lengths, int first, int last);
int fill_product(const Matrix *a, const Matrix *b, const uint8_t *repeats, const int64_t *row_start, int32_t *column,
                 double *value, int first, int last);
int fit_vertices(int64_t nodes, const int64_t *node_start, const int64_t *node_end, const int64_t *entity,
                 int entity_dim, const int64_t *vertex_start, const int32_t *vertex, int dim, const double *points,
                 const double *linear, const int32_t *component, int components, const int64_t *row_start,
                 int32_t *column, double *value);

#pragma GCC visibility pop
