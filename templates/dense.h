/* Small dense algebra on vectors of cells. A matrix is a pointer with a row stride and a column stride. */
#ifndef HYBRIDC_DENSE_H
#define HYBRIDC_DENSE_H
#include "lanes.h"

#define HC_FULL (-(1 << 28)) /* as `diagonal`: compute every entry, not only those with j >= i + diagonal */

HC_INLINE int hc_first_column(int row, int diagonal) { return diagonal != HC_FULL && row + diagonal > 0 ? row + diagonal : 0; }

HC_INLINE void hc_clear(ptrdiff_t count, vec *a) {
    if (__builtin_constant_p(count) && count <= 16) {
        HC_UNROLL(16) for (int i = 0; i < count; i++) a[i] = hc_splat(0);
    } else {
        memset(a, 0, (size_t)count * sizeof(vec));
    }
}

/* c += scale * a, or c = scale * a */
HC_INLINE void hc_add(int m, int n, int accumulate, vec scale, const vec *restrict a, ptrdiff_t ar, ptrdiff_t ac,
                      vec *restrict c, ptrdiff_t cr, ptrdiff_t cc, int diagonal) {
    for (int i = 0; i < m; i++)
        for (int j = hc_first_column(i, diagonal); j < n; j++)
            c[i * cr + j * cc] = accumulate ? c[i * cr + j * cc] + scale * a[i * ar + j * ac] : scale * a[i * ar + j * ac];
}

/* Copies the upper half of a square matrix to the lower. */
HC_INLINE void hc_mirror(int n, vec *a) {
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++) a[i * n + j] = a[j * n + i];
}

HC_INLINE void hc_add_diagonal(int n, vec scale, vec *c, ptrdiff_t stride) {
    for (int i = 0; i < n; i++) c[i * stride] += scale;
}

/* Up to 6 by 4 entries. Three rows of sums and four operands fill the sixteen registers of AVX2. */
HC_INLINE void hc_tile(int m, int n, int k, int accumulate, const vec *scale, const vec *a, ptrdiff_t ar, ptrdiff_t ac,
                       const vec *b, ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc) {
    vec sums[6][4];
    HC_UNROLL(6) for (int i = 0; i < m; i++)
        HC_UNROLL(4) for (int j = 0; j < n; j++) sums[i][j] = a[i * ar] * b[j * bc];
    for (int l = 1; l < k; l++) {
        a += ac, b += br;
        HC_UNROLL(4) for (int j = 0; j < n; j++)
            HC_UNROLL(6) for (int i = 0; i < m; i++) sums[i][j] += a[i * ar] * b[j * bc];
    }
    HC_UNROLL(6) for (int i = 0; i < m; i++)
        HC_UNROLL(4) for (int j = 0; j < n; j++)
            c[i * cr + j * cc] = accumulate ? c[i * cr + j * cc] + *scale * sums[i][j] : *scale * sums[i][j];
}

HC_INLINE void hc_strip(int m, int first, int n, int k, int accumulate, const vec *scale, const vec *a, ptrdiff_t ar,
                        ptrdiff_t ac, const vec *b, ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc) {
#define TILE(width) hc_tile(m, width, k, accumulate, scale, a, ar, ac, b + j * bc, br, bc, c + j * cc, cr, cc)
    int j = first;
    for (; j + 4 <= n; j += 4) TILE(4);
    if (n - j == 3) TILE(3);
    if (n - j == 2) TILE(2);
    if (n - j == 1) TILE(1);
#undef TILE
}

/* c += scale * a b, or c = scale * a b, for k >= 1. Inlined, so that constant sizes and strides are folded in. */
HC_INLINE void hc_multiply_inline(int m, int n, int k, int accumulate, vec scale, const vec *a, ptrdiff_t ar,
                                  ptrdiff_t ac, const vec *b, ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr,
                                  ptrdiff_t cc, int diagonal) {
#define STRIP(height) \
    hc_strip(height, hc_first_column(i, diagonal), n, k, accumulate, &scale, a + i * ar, ar, ac, b, br, bc, c + i * cr, cr, cc)
    int i = 0;
    for (; i + 3 <= m; i += 3) STRIP(3);
    if (m - i == 2) STRIP(2);
    if (m - i == 1) STRIP(1);
#undef STRIP
}

/* The same with run-time sizes, compiled once, and in blocks that suit large matrices. */
void hc_multiply(int m, int n, int k, int accumulate, vec scale, const vec *a, ptrdiff_t ar, ptrdiff_t ac, const vec *b,
                 ptrdiff_t br, ptrdiff_t bc, vec *c, ptrdiff_t cr, ptrdiff_t cc, int diagonal);

#endif
