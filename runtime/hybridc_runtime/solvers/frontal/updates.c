/* The matrix product that does most of the arithmetic: C -= L D U on the strips of tiles.h. */
#include "fronts.h"

/* The block of C that stays in registers is HEIGHT vectors by BREADTH columns: 24 of 32 registers, or 12 of 16. A
 * complex column has two sums, for the real and the imaginary parts of its factors. */
#if defined(__AVX512F__) || defined(__aarch64__)
enum { SUMS = 8 };
#else
enum { SUMS = 4 };
#endif
enum { HEIGHT = 3, BREADTH = SUMS / (1 + IS_COMPLEX) };

/* DEPTH pivots of HEIGHT vectors fit the first cache, and BLOCK tiles of the other operand the second. */
enum { DEPTH = 128, BLOCK = 8 };
static const double WORTH_SHARING = 2e6; /* multiplications */

/* With 16 registers, compilers would rather load an operand again for each product, at two thirds of the speed. */
INLINE Vector in_register(Vector a) {
#if defined(__x86_64__) && !defined(__AVX512F__)
    __asm__("" : "+x"(a));
#endif
    return a;
}

INLINE void multiply(int height, int depth, const Scalar *const a[], const Scalar *b, Scalar *const c[],
                     int64_t column) {
    Vector sums[HEIGHT][SUMS];
    UNROLLED_FOR (int i = 0; i < height; i++)
        UNROLLED_FOR (int j = 0; j < SUMS; j++) {
            sums[i][j] = (Vector){0};
            if (j < BREADTH) __builtin_prefetch(c[i] + (column + j) * TILE, 1);
        }
    for (int64_t k = 0; k < depth * TILE; k += TILE) {
        Vector left[HEIGHT];
        UNROLLED_FOR (int i = 0; i < height; i++) left[i] = in_register(*(const Vector *)(a[i] + k));
        UNROLLED_FOR (int j = 0; j < SUMS; j++)
            UNROLLED_FOR (int i = 0; i < height; i++) sums[i][j] += left[i] * ((const Part *)(b + k))[j];
    }
    UNROLLED_FOR (int i = 0; i < height; i++)
        UNROLLED_FOR (int j = 0; j < BREADTH; j++) *(Vector *)(c[i] + (column + j) * TILE) -= from_parts(sums[i], j);
}

typedef struct {
    const Dense *f;
    int left, right, first, end;
} Update;

/* D U for one tile of columns, with zeros in those that are not to change. */
INLINE void weigh(const Update *u, const Scalar *strip, int tile, int first, int depth, Scalar *out) {
    const Scalar *diagonal = u->f->diagonal + first;
    strip += (int64_t)first * TILE;
    for (int k = 0; k < depth; k++)
        UNROLLED_FOR (int v = 0; v < VECTORS; v++)
            ((Vector *)out)[k * VECTORS + v] = scaled(((const Vector *)strip)[k * VECTORS + v], diagonal[k]);
    for (int j = 0; j < u->left - tile * TILE; j++)
        for (int k = 0; k < depth; k++) out[k * TILE + j] = 0;
}

static void update_block(void *context, int64_t task) {
    const Update *u = context;
    const Panel *panel = u->f->panel;
    const int side = task % u->f->sides, vectors = (panel->rows + LANES - 1) / LANES;
    const int low = u->left / TILE + task / u->f->sides * BLOCK, high = MIN(low + BLOCK, strips_of(u->right));
    const int rounds = (u->end - u->first + DEPTH - 1) / DEPTH, step = (u->end - u->first + rounds - 1) / rounds;
    _Alignas(64) Scalar weighed[BLOCK * DEPTH * TILE];
    for (int first = u->first; first < u->end && !has_ended(u->f->control); first += step) {
        const int depth = MIN(step, u->end - first);
        for (int tile = low; tile < high; tile++)
            weigh(u, panel->triangle[!side] + panel_start(tile, panel->width), tile, first, depth,
                  weighed + (tile - low) * depth * TILE);
        for (int top = low * VECTORS; top < vectors; top += HEIGHT) {
            const int height = MIN(HEIGHT, vectors - top);
            const Scalar *a[HEIGHT];
            Scalar *c[HEIGHT];
            for (int i = 0; i < height; i++) {
                const int strip = (top + i) / VECTORS, lane = (top + i) % VECTORS * LANES;
                a[i] = panel->triangle[side] + panel_start(strip, panel->width) + (int64_t)first * TILE + lane;
                c[i] = u->f->triangle[side] + strip_start(strip) + lane;
            }
            for (int column = low * TILE; column < MIN(high * TILE, u->right); column += BREADTH) {
                const int above = MAX(0, column / LANES - top); /* vectors that lie above the diagonal */
                if (above >= height) break;
                const Scalar *b = weighed + (column / TILE - low) * depth * TILE + column % TILE;
                if (height - above == HEIGHT)
                    multiply(HEIGHT, depth, a, b, c, column);
                else if (height - above == 2)
                    multiply(2, depth, a + above, b, c + above, column);
                else
                    multiply(1, depth, a + above, b, c + above, column);
            }
        }
    }
}

void update_columns(const Dense *f, int left, int right, int first, int end) {
    if (left >= right || first >= end) return;
    Update u = {f, left, right, first, end};
    const int tasks = f->sides * ((strips_of(right) - left / TILE + BLOCK - 1) / BLOCK);
    if ((double)(right - left) * (f->panel->rows - left) * (end - first) > WORTH_SHARING)
        parallel_for(tasks, update_block, &u);
    else
        for (int task = 0; task < tasks; task++) update_block(&u, task);
}
