/* Solving with the factors. Each front works on a short dense vector, which goes up the tree and comes down again.
 * A parent adds its children's vectors in their order, so threads change no bit. */
#include "fronts.h"

enum { MOST_VECTORS = 8 };       /* at a time: a small front is then read from memory once for all of them */
enum { WORTH_SHARING = 150000 }; /* entries */
enum { ENTRIES_AHEAD = 768 }; /* Fronts lie in memory in the order of their use, and are fetched this far ahead */

typedef struct {
    const Factors *factors;
    int in, out; /* the sides of the right-hand side and of the solution */
    int count;
    const Scalar *b;
    Scalar *x, *scratch;
} Solve;

/* The children of one front. */
typedef struct {
    const Solve *solve;
    const Panel *parent;
    Scalar *vectors; /* the parent's; the children's come after them */
} Family;

INLINE int64_t padded_rows(const Panel *panel) { return (int64_t)strips_of(panel->rows) * TILE; }

static Scalar *child_vectors(const Family *family, int64_t child) {
    int64_t offset = padded_rows(family->parent);
    for (int c = 0; c < child && family->parent->forks; c++) offset += family->parent->child[c].scratch;
    return family->vectors + offset * family->solve->count;
}

INLINE void fetch_indices(const void *current, int direction) {
    for (int line = 16; line < 24; line++) __builtin_prefetch((const char *)current + direction * 64 * line);
}

/* w = L^-1 w. */
static void solve_lower(const Panel *panel, const Scalar *triangle, Scalar *w) {
    const int strips = strips_of(panel->rows), pivots = panel->pivots;
    for (int strip = 0; strip < strips; strip++) {
        const Vector *l = (const Vector *)(triangle + panel_start(strip, panel->width));
        const int known = MIN(pivots, strip * TILE);
        enum { CHAINS = VECTORS > 2 ? 1 : 4 / VECTORS }; /* of additions that do not wait for each other */
        Vector sums[CHAINS][VECTORS] = {{{0}}}, *own = (Vector *)(w + strip * TILE);
        int k = 0;
        for (; k + CHAINS <= known; k += CHAINS)
            UNROLLED_FOR (int i = 0; i < CHAINS; i++) {
                __builtin_prefetch(l + (k + i) * VECTORS + ENTRIES_AHEAD / LANES);
                UNROLLED_FOR (int v = 0; v < VECTORS; v++)
                    sums[i][v] = add_scaled(sums[i][v], l[(k + i) * VECTORS + v], w[k + i]);
            }
        for (; k < known; k++)
            UNROLLED_FOR (int v = 0; v < VECTORS; v++) sums[0][v] = add_scaled(sums[0][v], l[k * VECTORS + v], w[k]);
        UNROLLED_FOR (int v = 0; v < VECTORS; v++) {
            UNROLLED_FOR (int i = 1; i < CHAINS; i++) sums[0][v] += sums[i][v];
            own[v] -= sums[0][v];
        }
        if (known == pivots) continue;
        const Scalar *tile = (const Scalar *)(l + known * VECTORS);
        Scalar x[TILE];
        UNROLLED_FOR (int i = 0; i < TILE; i++) x[i] = w[known + i];
        UNROLLED_FOR (int j = 0; j < TILE - 1; j++) {
            if (known + j == pivots) break;
            __builtin_prefetch(tile + j * TILE + ENTRIES_AHEAD);
            UNROLLED_FOR (int i = j + 1; i < TILE; i++) x[i] -= times(tile[j * TILE + i], x[j]);
        }
        UNROLLED_FOR (int i = 0; i < TILE; i++) w[known + i] = x[i];
    }
}

/* sums[k] += column k of a strip times its part of w, lane by lane. */
INLINE void add_strip(const Scalar *strip, const Scalar *w, int columns, Vector *sums) {
    Vector x[VECTORS];
    UNROLLED_FOR (int v = 0; v < VECTORS; v++) x[v] = ((const Vector *)w)[v];
    for (int64_t k = columns; k--;) {
        Vector sum = sums[k];
        __builtin_prefetch(strip + k * TILE - ENTRIES_AHEAD);
        UNROLLED_FOR (int v = 0; v < VECTORS; v++)
            sum = add_product(sum, ((const Vector *)strip)[k * VECTORS + v], x[v]);
        sums[k] = sum;
    }
}

/* The pivots' entries of w, zero so far, become those of U^-1 (y, rest of w). y is read from x, by `index`. */
static void solve_upper(const Panel *panel, const Scalar *triangle, const Scalar *y, const int32_t *index, Scalar *w,
                        Vector *sums) {
    const int pivots = panel->pivots;
    for (int k = 0; k < pivots; k++) sums[k] = (Vector){0};
    for (int strip = strips_of(panel->rows); strip--;) {
        const Scalar *u = triangle + panel_start(strip, panel->width);
        const int first = strip * TILE, count = MIN(TILE, pivots - first);
        if (count > 0) {
            const Scalar *tile = u + (int64_t)first * TILE;
            if (count < TILE) add_strip(tile, w + first, count, sums + first);
            Scalar x[TILE] = {0};
            UNROLLED_FOR (int j = TILE - 1; j >= 0; j--) {
                if (j >= count) continue;
                __builtin_prefetch(tile + j * TILE - ENTRIES_AHEAD);
                x[j] = y[index[first + j]] - sum_of_lanes(sums[first + j]);
                UNROLLED_FOR (int i = TILE - 1; i > j; i--) x[j] -= times(tile[j * TILE + i], x[i]);
                w[first + j] = x[j];
            }
        }
        add_strip(u, w + first, MIN(pivots, first), sums);
    }
}

static void forward_child(void *family, int64_t child);
static void backward_child(void *family, int64_t child);

static void forward(const Solve *s, const Panel *panel, Scalar *vectors) {
    const int64_t length = padded_rows(panel), rows = s->factors->rows;
    Family family = {s, panel, vectors};
    fetch_indices(panel->child, 1);
    if (panel->forks) parallel_for(panel->children, forward_child, &family);
    memset(vectors, 0, s->count * length * sizeof *vectors);
    for (int c = 0; c < panel->children; c++) {
        const Panel *child = panel->child + c;
        const int32_t *place = child->place[s->in];
        Scalar *handed = child_vectors(&family, c), *w = vectors;
        if (!panel->forks) forward(s, child, handed);
        for (int n = 0; n < s->count; n++, w += length, handed += padded_rows(child))
            for (int32_t row = child->pivots; row < child->rows; row++) w[place[row]] += handed[row];
    }
    const int32_t *in = panel->index[s->in], *out = panel->index[s->out];
    const double *scale = s->factors->scale[s->in];
    for (int n = 0; n < s->count; n++) {
        Scalar *w = vectors + n * length, *x = s->x + n * rows;
        for (int32_t k = 0; k < panel->pivots; k++) w[k] += s->b[n * rows + in[k]] * scale[in[k]];
        solve_lower(panel, panel->triangle[s->in], w);
        for (int32_t k = 0; k < panel->pivots; k++) x[out[k]] = times(w[k], panel->reciprocal[k]);
    }
}

static void backward(const Solve *s, const Panel *panel, const Scalar *above, int64_t above_length, Scalar *vectors) {
    const int64_t length = padded_rows(panel), rows = s->factors->rows;
    const int32_t *out = panel->index[s->out], *place = panel->place[s->out];
    const double *scale = s->factors->scale[s->out];
    fetch_indices(out, -1);
    memset(vectors, 0, s->count * length * sizeof *vectors);
    for (int n = 0; n < s->count; n++) {
        Scalar *w = vectors + n * length, *x = s->x + n * rows;
        for (int32_t row = panel->pivots; row < panel->rows; row++) w[row] = above[n * above_length + place[row]];
        solve_upper(panel, panel->triangle[s->out], x, out, w, (Vector *)(vectors + s->count * length));
        for (int32_t k = 0; k < panel->pivots; k++) x[out[k]] = w[k] * scale[out[k]];
    }
    Family family = {s, panel, vectors};
    if (panel->forks)
        parallel_for(panel->children, backward_child, &family);
    else /* from the end, so that memory is read in one direction */
        for (int c = panel->children; c--;) backward_child(&family, c);
}

static void forward_child(void *context, int64_t child) {
    const Family *family = context;
    forward(family->solve, family->parent->child + child, child_vectors(family, child));
}

static void backward_child(void *context, int64_t child) {
    const Family *family = context;
    backward(family->solve, family->parent->child + child, family->vectors, padded_rows(family->parent),
             child_vectors(family, child));
}

static void run_solve(void *context, int64_t unused) {
    (void)unused;
    Solve s = *(Solve *)context;
    for (int left = s.count; left > 0; left -= s.count) {
        s.count = MIN(left, MOST_VECTORS);
        forward(&s, &s.factors->root, s.scratch);
        backward(&s, &s.factors->root, NULL, 0, s.scratch);
        s.b += (int64_t)s.count * s.factors->rows, s.x += (int64_t)s.count * s.factors->rows;
    }
}

int substitute(void *team, const Factors *factors, int transposed, int count, const void *b, void *x, int threads) {
    Solve s = {factors, transposed ? UPPER : LOWER, transposed ? LOWER : UPPER, count, b, x, NULL};
    if (!(s.scratch = allocate(factors->root.scratch * MIN(count, MOST_VECTORS) * sizeof(Scalar)))) return NO_MEMORY;
    with_team(team, factors->root.entries > WORTH_SHARING ? threads : 1, run_solve, &s);
    release(s.scratch);
    return RUNNING;
}
