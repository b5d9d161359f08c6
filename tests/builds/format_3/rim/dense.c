#include "dense.h"

void hc_multiply(int m, int n, int k, int accumulate, vec scale, const vec *a, ptrdiff_t ar, ptrdiff_t ac, const vec *b,
                 ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc, int diagonal) {
    hc_multiply_inline(m, n, k, accumulate, scale, a, ar, ac, b, br, bc, c, cr, cc, diagonal);
}
