/* Gaussian elimination of a front's candidates, a tile of columns at a time.
 *
 * The diagonal is tried first, and the result is checked afterwards. Columns of L are written to the panel, not over
 * the front, so a refused pivot needs no undoing. An unsymmetric front then looks for another row among its candidates.
 * Failing that the column is delayed: the parent, which sees more of the matrix, gets it as a candidate. */
#include "fronts.h"

/* The matrix has entries of order 1. A pivot is stable if its term l d u stays below GROWTH, as in every definite
 * matrix, or if its column of L stays below MULTIPLIERS, which is threshold pivoting. Both are 2-norms. */
static const double GROWTH = 1e3, MULTIPLIERS = 1e2;
static const double TINY = 1e-30; /* stands in for a zero pivot, so that a solve shows the null vector */
enum { LAG = 96 };                /* pivots that are gathered before they update the other candidates */

typedef union {
    Scalar at[TILE];
    Vector vector[VECTORS];
} Column;

typedef struct {
    Column coupling[2][TILE]; /* the diagonal tile's columns below the diagonal, not yet divided by the pivots */
    Scalar reciprocal[TILE];
    Vector squares[2][TILE]; /* of each column of L and row of U */
} Step;

INLINE Vector below(Vector a, int vector, int row) {
    typedef int64_t Flags __attribute__((vector_size(sizeof(Vector))));
#define ROW(lane) (lane) / (1 + IS_COMPLEX)
    return (Vector)((Flags)a & (Flags)((Flags){EACH_DOUBLE(ROW)} + vector * LANES > row));
}

/* Eliminates the columns from `first` to `end` of the diagonal tile. The others get zeros, and so have no effect. */
INLINE void eliminate_tile(const Dense *f, int sides, int tile, int first, int end, Step *step) {
    const Panel *panel = f->panel;
    const int64_t corner = strip_start(tile) + (int64_t)tile * TILE * TILE;
    Vector work[2][TILE][VECTORS];
    UNROLLED_FOR (int side = 0; side < sides; side++)
        UNROLLED_FOR (int j = 0; j < TILE; j++)
            UNROLLED_FOR (int v = 0; v < VECTORS; v++)
                work[side][j][v] = ((const Vector *)(f->triangle[side] + corner))[j * VECTORS + v];
    UNROLLED_FOR (int j = 0; j < TILE; j++) {
        if (j < first || j >= end) {
            step->reciprocal[j] = 0;
            UNROLLED_FOR (int side = 0; side < sides; side++) {
                step->squares[side][j] = (Vector){0};
                UNROLLED_FOR (int v = 0; v < VECTORS; v++) step->coupling[side][j].vector[v] = (Vector){0};
            }
            continue;
        }
        UNROLLED_FOR (int side = 0; side < sides; side++)
            UNROLLED_FOR (int v = 0; v < VECTORS; v++) step->coupling[side][j].vector[v] = work[side][j][v];
        Scalar pivot = step->coupling[LOWER][j].at[j];
        if (__builtin_expect(magnitude(pivot) < TINY, 0)) pivot = TINY;
        f->diagonal[tile * TILE + j] = pivot;
        const Scalar reciprocal = panel->reciprocal[tile * TILE + j] = step->reciprocal[j] = 1 / pivot;
        UNROLLED_FOR (int side = 0; side < sides; side++) {
            Vector squares = {0};
            UNROLLED_FOR (int v = 0; v < VECTORS; v++) {
                const Vector l = below(scaled(work[side][j][v], reciprocal), v, j);
                ((Vector *)(panel->triangle[side] + corner))[j * VECTORS + v] = l;
                squares += l * l;
                UNROLLED_FOR (int c = j + 1; c < TILE; c++)
                    work[side][c][v] = add_scaled(work[side][c][v], -l, step->coupling[sides - 1 - side][j].at[c]);
            }
            step->squares[side][j] = squares;
        }
    }
}

/* The same steps on the strips below the tile. `breadth` is a constant that is at least `end`. */
INLINE void eliminate_below(const Dense *f, int side, int tile, int first, int end, int breadth, Step *step) {
    const Panel *panel = f->panel;
    const Column *coupling = step->coupling[f->sides - 1 - side];
    const int strips = strips_of(panel->rows), width = panel->width;
    Vector squares[TILE];
    UNROLLED_FOR (int j = 0; j < breadth; j++) squares[j] = step->squares[side][j];
    for (int strip = tile + 1; strip < strips; strip++) {
        const Vector *in = (const Vector *)(f->triangle[side] + strip_start(strip)) + (int64_t)tile * TILE * VECTORS;
        Vector *out = (Vector *)(panel->triangle[side] + panel_start(strip, width)) + (int64_t)tile * TILE * VECTORS;
        for (int v = 0; v < VECTORS; v++) {
            Vector x[TILE];
            UNROLLED_FOR (int j = 0; j < breadth; j++) x[j] = in[j * VECTORS + v];
            UNROLLED_FOR (int j = 0; j < breadth; j++) {
                const Vector l = scaled(x[j], step->reciprocal[j]);
                if (j >= first && j < end) out[j * VECTORS + v] = l;
                squares[j] += l * l;
                UNROLLED_FOR (int c = j + 1; c < breadth; c++) x[c] = add_scaled(x[c], -l, coupling[j].at[c]);
            }
        }
    }
    UNROLLED_FOR (int j = 0; j < breadth; j++) step->squares[side][j] = squares[j];
}

/* Tries the columns from `first` to `end`, which share a tile, and returns the first whose pivot is refused. */
static int try_pivots(const Dense *f, int first, int end, int is_forced) {
    const int tile = first / TILE, base = tile * TILE, last_side = f->sides - 1;
    Step step;
    if (f->sides == 1)
        eliminate_tile(f, 1, tile, first - base, end - base, &step);
    else
        eliminate_tile(f, 2, tile, first - base, end - base, &step);
    Vector growth = {0};
    for (int side = 0; side < f->sides; side++) {
        if (end - base > TILE / 2)
            eliminate_below(f, side, tile, first - base, end - base, TILE, &step);
        else
            eliminate_below(f, side, tile, first - base, end - base, TILE / 2, &step);
        for (int k = first; k < end; k++) growth += step.squares[side][k - base] * magnitude(f->diagonal[k]);
    }
    if (sum_of_doubles(growth) <= GROWTH) return end;
    for (int k = first + is_forced; k < end; k++) {
        const double l = sqrt(sum_of_doubles(step.squares[LOWER][k - base]));
        const double u = sqrt(sum_of_doubles(step.squares[last_side][k - base]));
        if (!(l <= MULTIPLIERS || l * u * magnitude(f->diagonal[k]) <= GROWTH)) return k;
    }
    return end;
}

INLINE void swap(Scalar *a, Scalar *b) {
    const Scalar kept = *a;
    *a = *b, *b = kept;
}

/* Exchanges the rows (LOWER) or columns (UPPER) k and `other`, or both in a symmetric front. k is the next pivot. */
static void exchange(Dense *f, int side, int k, int other) {
    if (k == other) return;
    const Panel *panel = f->panel;
    Scalar *here = panel->triangle[side] + panel_start(k / TILE, panel->width) + k % TILE;
    Scalar *there = panel->triangle[side] + panel_start(other / TILE, panel->width) + other % TILE;
    for (int64_t j = 0; j < k; j++) swap(here + j * TILE, there + j * TILE);
    if (f->sides == 1) swap(entry(f, k, k), entry(f, other, other));
    for (int j = k; j < panel->rows; j++) {
        if (side == UPPER)
            swap(entry(f, j, k), entry(f, j, other));
        else if (f->sides == 2 || (j != k && j != other))
            swap(entry(f, k, j), entry(f, other, j));
    }
    const int32_t origin = f->origin[side][k];
    f->origin[side][k] = f->origin[side][other], f->origin[side][other] = origin;
    f->has_swapped = 1;
}

/* The candidate row with the largest entry of column k, or -1 if the other rows dwarf it. */
static int best_row(const Dense *f, int k) {
    double largest = 0, outside = 0;
    int best = k;
    for (int row = k; row < f->panel->rows; row++) {
        const double size = magnitude(*entry(f, row, k));
        if (row >= f->panel->width)
            outside += size * size;
        else if (size > largest)
            largest = size, best = row;
    }
    return sqrt(outside) <= MULTIPLIERS * largest ? best : -1;
}

void eliminate(Dense *f) {
    Panel *panel = f->panel;
    const int width = panel->width, right = MIN(strips_of(width) * TILE, panel->rows);
    /* The columns from k to `right` have all pivots before `applied` subtracted. Those from `limit` on were refused. */
    int k = 0, applied = 0, limit = width, is_forced = 0, k_at_refusal = 0;
    while (k < limit && !has_ended(f->control)) {
        const int tile_end = MIN((k / TILE + 1) * TILE, right), end = MIN(tile_end, limit);
        update_columns(f, k, tile_end, applied, k);
        const int first = k;
        k = try_pivots(f, first, end, is_forced);
        is_forced = 0;
        if (k == tile_end && k < limit && k - applied < LAG) continue;
        update_columns(f, k, tile_end, first, k);
        update_columns(f, tile_end, right, applied, k);
        applied = k;
        if (k < end) {
            const int row = f->sides == 2 ? best_row(f, k) : -1;
            if (row >= 0) {
                exchange(f, LOWER, k, row);
                is_forced = 1;
            } else {
                if (limit == width) k_at_refusal = k;
                limit--;
                for (int side = 0; side < f->sides; side++) exchange(f, side, k, limit);
            }
        }
        if (k == limit && k > k_at_refusal) limit = width; /* later pivots may have given the refused ones a diagonal */
    }
    panel->pivots = k;
    update_columns(f, right, panel->rows, 0, k);
}
