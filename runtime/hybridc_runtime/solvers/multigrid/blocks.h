/* Small dense blocks on the vector types of GCC and Clang. sizes.h sets BLOCK, COARSE_BLOCK and REAL_BYTES.
 *
 * The values of a node are a Node: whole vectors, with zeros after the first BLOCK lanes. Blocks are stored without
 * such gaps, so a load from one runs on into the next; arrays end with a Node of zeros, and the extra lanes either
 * meet zeros or are masked. */
#pragma once
#include <string.h>

#include "sizes.h"
#include "team.h"
#include "tree.h"

#if REAL_BYTES == 4
typedef float real;
typedef int32_t whole;
#define EPSILON 1.2e-7
#else
typedef double real;
typedef int64_t whole;
#define EPSILON 2.3e-16
#endif

#if defined(__AVX512F__)
#define WIDEST (64 / REAL_BYTES)
#elif defined(__AVX__)
#define WIDEST (32 / REAL_BYTES)
#else
#define WIDEST (16 / REAL_BYTES)
#endif

#if BLOCK > 8 && WIDEST > 8
#define LANES 16
#define EVERY_SECOND(k) k, k + 2, k + 4, k + 6, k + 8, k + 10, k + 12, k + 14, \
    k + 16, k + 18, k + 20, k + 22, k + 24, k + 26, k + 28, k + 30
#elif BLOCK > 4 && WIDEST > 4
#define LANES 8
#define EVERY_SECOND(k) k, k + 2, k + 4, k + 6, k + 8, k + 10, k + 12, k + 14
#elif BLOCK > 2 && WIDEST > 2
#define LANES 4
#define EVERY_SECOND(k) k, k + 2, k + 4, k + 6
#elif BLOCK > 1
#define LANES 2
#define EVERY_SECOND(k) k, k + 2
#else
#define LANES 1
#endif

enum { PIECES = (BLOCK + LANES - 1) / LANES, SQUARE = BLOCK * BLOCK, OBLONG = BLOCK * COARSE_BLOCK };
#if BLOCK <= 10 /* larger nests of loops would take long to compile */
#define UNROLL_SMALL UNROLL
#else
#define UNROLL_SMALL
#endif
#define FOR_PIECES(p) UNROLL for (int p = 0; p < PIECES; p++)

#if LANES == 1
typedef real vec;
INLINE real total(vec v) { return v; }
INLINE vec totals(vec *sums) { return sums[0]; }
INLINE vec without_padding(vec v) { return v; }
#else
typedef real vec __attribute__((vector_size(LANES * REAL_BYTES)));
typedef whole flags __attribute__((vector_size(LANES * REAL_BYTES)));
#if defined(__clang__)
#define PICK(a, b, k) __builtin_shufflevector(a, b, EVERY_SECOND(k))
#else
#define PICK(a, b, k) __builtin_shuffle(a, b, (flags){EVERY_SECOND(k)})
#endif

/* The sums of neighbouring lanes: those of a, then those of b. */
INLINE vec pair_sums(vec a, vec b) { return PICK(a, b, 0) + PICK(a, b, 1); }

INLINE real total(vec v) {
    UNROLL for (int width = 1; width < LANES; width *= 2) v = pair_sums(v, v);
    return v[0];
}

/* Lane i of the result is the total of sums[i], for LANES of them. */
INLINE vec totals(vec *sums) {
    UNROLL for (int k = 0; k < LANES - 1; k++) sums[LANES + k] = pair_sums(sums[2 * k], sums[2 * k + 1]);
    return sums[2 * LANES - 2];
}

/* For the last piece of a node. */
INLINE vec without_padding(vec v) {
    flags keep;
    UNROLL for (int i = 0; i < LANES; i++) keep[i] = (PIECES - 1) * LANES + i < BLOCK ? -1 : 0;
    return (vec)((flags)v & keep);
}
#endif

typedef union {
    vec piece[PIECES];
    real lane[PIECES * LANES];
} Node;

INLINE vec load(const real *values) {
    vec v;
    memcpy(&v, values, sizeof v);
    return v;
}

INLINE void store(real *values, const Node *node) { memcpy(values, node, BLOCK * sizeof(real)); }
INLINE void clear(Node *node) { FOR_PIECES(p) node->piece[p] = (vec){0}; }
INLINE void mask(Node *node) { node->piece[PIECES - 1] = without_padding(node->piece[PIECES - 1]); }

/* sum += the combination of `count` rows of BLOCK values, with weights that lie `step` apart. It needs a mask. */
INLINE void add_rows(Node *sum, int count, const real *rows, const real *weights, int step) {
    UNROLL for (int k = 0; k < count; k++)
        FOR_PIECES(p) sum->piece[p] += load(rows + k * BLOCK + p * LANES) * weights[k * step];
}

/* The sum of blocks[k] x[nodes[k]] for k below `count`. */
INLINE Node blocks_times(int32_t count, const real *blocks, const int32_t *nodes, const Node *x) {
    Node result;
    FOR_PIECES(q) {
        vec sums[2 * LANES];
        UNROLL for (int r = 0; r < LANES; r++) sums[r] = (vec){0};
        const real *rows = blocks + q * LANES * BLOCK;
        for (int32_t k = 0; k < count; k++, rows += SQUARE) {
            if (!q) fetch(rows, AHEAD, SQUARE * sizeof(real));
            FOR_PIECES(p) {
                const vec piece = x[nodes[k]].piece[p];
                UNROLL for (int r = 0; r < LANES; r++)
                    if (q * LANES + r < BLOCK) sums[r] += load(rows + r * BLOCK + p * LANES) * piece;
            }
        }
        result.piece[q] = totals(sums);
    }
    return result;
}

/* A set of nodes that needs no clearing: `place` may hold anything for those outside it (Briggs and Torczon). */
typedef struct {
    int32_t *list, *place, size;
} Set;

/* An empty set in a thread's scratch memory; `list` is where its members go, or NULL for scratch too. */
INLINE Set empty_set(const Level *level, int worker, int32_t *list) {
    int32_t *place = level->scratch + 2 * level->scratch_size * worker;
    return (Set){list ? list : place + level->scratch_size, place, 0};
}

INLINE int32_t place_in(Set *set, int32_t node) {
    const int32_t place = set->place[node];
    if ((uint32_t)place < (uint32_t)set->size && set->list[place] == node) return place;
    set->list[set->size] = node;
    return set->place[node] = set->size++;
}
