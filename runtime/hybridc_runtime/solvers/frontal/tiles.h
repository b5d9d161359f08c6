/* Numbers, vectors of them, and the layout of dense triangles.
 *
 * A lower triangle, or its first `width` columns, is stored in strips of TILE rows, each by columns and up to the end
 * of its diagonal tile. That is the packed form in which a matrix product wants both its operands, so nothing is
 * repacked, and substitution reads it from end to end. An upper triangle is stored as its transpose. */
#pragma once
#include <math.h>
#include <string.h>

#include "scalar.h"
#include "tree.h"

#if defined(__AVX512F__)
#define DOUBLES 8
#define EACH_DOUBLE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#elif defined(__AVX__)
#define DOUBLES 4
#define EACH_DOUBLE(f) f(0), f(1), f(2), f(3)
#else
#define DOUBLES 2
#define EACH_DOUBLE(f) f(0), f(1)
#endif

#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLLED_FOR(...) _Pragma("clang loop unroll(full)") for (__VA_ARGS__)
#else
#define UNROLLED_FOR(...) _Pragma("GCC unroll 16") for (__VA_ARGS__)
#endif

typedef double Vector __attribute__((vector_size(8 * DOUBLES), may_alias));
typedef double Part __attribute__((may_alias)); /* real or imaginary */

#if IS_COMPLEX
typedef double _Complex Scalar;
#define SWAPPED(lane) a[(lane) ^ 1]
#define SIGN(lane) ((lane) % 2 ? 1 : -1)
#define REAL_PART(lane) b[(lane) & ~1]
#define IMAGINARY_PART(lane) b[(lane) | 1]
INLINE Vector times_i(Vector a) { return (Vector){EACH_DOUBLE(SWAPPED)} * (Vector){EACH_DOUBLE(SIGN)}; }
INLINE Vector from_parts(const Vector *parts, int i) { return parts[2 * i] + times_i(parts[2 * i + 1]); }
INLINE Vector add_scaled(Vector sum, Vector a, Scalar b) { return sum + a * __real__ b + times_i(a) * __imag__ b; }
INLINE Vector scaled(Vector a, Scalar b) { return a * __real__ b + times_i(a) * __imag__ b; }
INLINE Vector add_product(Vector sum, Vector a, Vector b) {
    return sum + a * (Vector){EACH_DOUBLE(REAL_PART)} + times_i(a) * (Vector){EACH_DOUBLE(IMAGINARY_PART)};
}
INLINE Scalar complex_of(double real, double imaginary) {
    Scalar z = real;
    __imag__ z = imaginary;
    return z;
}
INLINE Scalar times(Scalar a, Scalar b) { /* C's own product calls a function, to treat infinities */
    return complex_of(__real__ a * __real__ b - __imag__ a * __imag__ b,
                      __real__ a * __imag__ b + __imag__ a * __real__ b);
}
INLINE double magnitude(Scalar a) { return fabs(__real__ a) + fabs(__imag__ a); }
#else
typedef double Scalar;
INLINE Vector from_parts(const Vector *parts, int i) { return parts[i]; }
INLINE Vector add_scaled(Vector sum, Vector a, Scalar b) { return sum + a * b; }
INLINE Vector scaled(Vector a, Scalar b) { return a * b; }
INLINE Vector add_product(Vector sum, Vector a, Vector b) { return sum + a * b; }
INLINE Scalar times(Scalar a, Scalar b) { return a * b; }
INLINE double magnitude(Scalar a) { return fabs(a); }
#endif

enum { LANES = sizeof(Vector) / sizeof(Scalar), VECTORS = TILE / LANES }; /* VECTORS make up a column of a strip */

/* Pairwise, so that the additions do not wait for each other. `parts` is 2 to keep real and imaginary parts apart. */
INLINE void fold(Vector a, int parts, double *sums) {
    typedef double Pair __attribute__((vector_size(16)));
    Pair pairs[DOUBLES / 2];
    memcpy(pairs, &a, sizeof a);
    UNROLLED_FOR (int half = DOUBLES / 4; half; half /= 2)
        UNROLLED_FOR (int i = 0; i < half; i++) pairs[i] += pairs[i + half];
    sums[0] = parts == 1 ? pairs[0][0] + pairs[0][1] : pairs[0][0];
    if (parts == 2) sums[1] = pairs[0][1];
}

INLINE Scalar sum_of_lanes(Vector a) {
    Scalar sum;
    fold(a, 1 + IS_COMPLEX, (double *)&sum);
    return sum;
}

INLINE double sum_of_doubles(Vector a) {
    double sum;
    fold(a, 1, &sum);
    return sum;
}

INLINE int strips_of(int rows) { return (rows + TILE - 1) / TILE; }

/* Where a strip starts in a whole triangle, and in one that is cut off after `width` columns. */
INLINE int64_t strip_start(int64_t strip) { return strip * (strip + 1) * (TILE * TILE / 2); }

INLINE int64_t panel_start(int64_t strip, int64_t width) {
    const int64_t whole = MIN(strip, width / TILE);
    return strip_start(whole) + (strip - whole) * width * TILE;
}

INLINE int64_t triangle_index(unsigned row, int64_t column) {
    return strip_start(row / TILE) + column * TILE + row % TILE;
}
