/* Products with a CSR matrix, read in place. Work is cut into chunks by sizes alone, so threads change no bit. */
#pragma once
#include <stdint.h>
#pragma GCC visibility push(default)

enum { MAX_CHUNKS = 256 };
enum { PRODUCT_SET, PRODUCT_ADD, PRODUCT_RESIDUAL, PRODUCT_ABSOLUTE };

typedef struct {
    int64_t rows;
    int chunks;
    const int64_t *row_start;
    const int32_t *column;
    const double *value;
    uint8_t *repeats; /* whether a row has the columns of the one before; a run of such rows is a dense block */
} Csr;

void mark_repeats(void *team, Csr *a);
void find_pieces(const Csr *a, int32_t *piece);
void find_diagonal(void *team, const Csr *a, double *diagonal);
void product(void *team, const Csr *a, int mode, const double *x, const double *b, double *y);
/* The values of a + b on a's pattern. Returns 0 if that lacks some. */
int add_entries(void *team, const Csr *a, const Csr *b, double *values);

/* The sum of x y, and y = a x + b y. */
double inner(void *team, int chunks, int64_t size, const double *x, const double *y);
void combine(void *team, int chunks, int64_t size, double a, const double *x, double b, double *y);
void find_scales(void *team, int chunks, int64_t size, const double *diagonal, double *scales);

#pragma GCC visibility pop
