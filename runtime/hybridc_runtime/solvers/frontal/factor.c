/* The multifrontal method: each front adds its children's Schur complements to its own entries, and eliminates. */
#include "fronts.h"

#if defined(__AVX512F__) && !IS_COMPLEX
#include <immintrin.h>
#endif

enum { STRIPS_PER_TASK = 8, SHARED_ROWS = 400, FORK_ENTRIES = 30000 };
/* Diagonal pivots do not suit a matrix in which a front delays this many more candidates than it has other rows. */
enum { SPARE_DELAYS = 64 };

typedef struct {
    const Tree *tree;
    const Sparse *a;
    Factors *factors;
    Control *control;
    int sides;
    Pool pool;
    int32_t *place_of_rank[MAX_THREADS];
    int64_t delays;
} Job;

typedef struct {
    Job *job;
    const Front *front;
    Dense dense;
} Subtree;

typedef struct {
    const Dense *dense;
    const Subtree *children;
} Sum;

/* Adds `count` rows of a child, from `row` on, to the strip of the parent that they all go to. */
INLINE void add_rows(Scalar *strip, const Scalar *child, const int32_t *place, int first_column, int row, int count) {
    const Scalar *upper = child + strip_start(row / TILE), *lower = child + strip_start((row + count - 1) / TILE);
#if defined(__AVX512F__) && !IS_COMPLEX
    unsigned lanes = 0;
    for (int i = 0; i < count; i++) lanes |= 1u << place[row + i] % TILE;
    const __m512i from = _mm512_maskz_expand_epi64(lanes, _mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0) + row % TILE);
    for (int64_t j = first_column; j < row + count; j++)
        *(Vector *)(strip + (int64_t)place[j] * TILE) += (Vector)_mm512_maskz_permutex2var_pd(
            lanes, _mm512_load_pd(upper + j * TILE), from, _mm512_load_pd(lower + j * TILE));
#else
    for (int i = row; i < row + count; i++) {
        const Scalar *from = (i / TILE == row / TILE ? upper : lower) + i % TILE;
        Scalar *to = strip + place[i] % TILE;
        for (int64_t j = first_column; j <= i; j++) to[(int64_t)place[j] * TILE] += from[j * TILE];
    }
#endif
}

/* Sets some strips to the sum of the children. Apart from the delayed ones, a child's rows keep their order. */
static void sum_strips(const Sum *sum, int first, int end) {
    const Dense *f = sum->dense;
    for (int side = 0; side < f->sides; side++) {
        memset(f->triangle[side] + strip_start(first), 0, (strip_start(end) - strip_start(first)) * sizeof(Scalar));
        for (int c = 0; c < f->panel->children; c++) {
            const Panel *child = f->panel->child + c;
            const int32_t *place = child->place[LOWER];
            int row = child->width;
            while (row < child->rows && place[row] < first * TILE) row++;
            for (int count; row < child->rows && place[row] < end * TILE; row += count) {
                const int strip = place[row] / TILE;
                for (count = 1; row + count < child->rows && place[row + count] < (strip + 1) * TILE;) count++;
                add_rows(f->triangle[side] + strip_start(strip), sum->children[c].dense.triangle[side], place,
                         child->width, row, count);
            }
        }
    }
}

static void sum_some_strips(void *context, int64_t task) {
    const Sum *sum = context;
    const int end = strips_of(sum->dense->panel->rows) - task * STRIPS_PER_TASK; /* the longest first */
    sum_strips(sum, MAX(0, end - STRIPS_PER_TASK), end);
}

static void add_delayed(const Dense *f, const Dense *child) {
    const int32_t *place = child->panel->place[LOWER];
    for (int j = child->panel->pivots; j < child->panel->width; j++)
        for (int i = j; i < child->panel->rows; i++) {
            *entry(f, place[i], place[j]) += *entry(child, i, j);
            if (f->sides == 2 && i > j) *entry(f, place[j], place[i]) += *entry(child, j, i);
        }
}

/* A front's rows are its own, then those that its children delayed, then the rest. */
static const int32_t *place_nodes(Job *job, const Front *front, int delayed) {
    int32_t **places = job->place_of_rank + thread_number();
    if (!*places && !(*places = allocate(job->tree->graph.nodes * sizeof **places))) return NULL;
    for (int32_t i = 0, place = 0; i < front->nodes; i++) {
        if (i == front->own_nodes) place += delayed;
        (*places)[front->ranks[i]] = place;
        place += front->sizes[i];
    }
    return *places;
}

/* Each block of the matrix is added by the front that eliminates the earlier of its two nodes. */
static void add_matrix(const Job *job, const Front *front, const Dense *f, const int32_t *place_of_rank) {
    const Tree *tree = job->tree;
    const Graph g = tree->graph;
    const Scalar *value = job->a->value;
    const int64_t *row_start = job->a->row_start;
    const double *row_scale = job->factors->scale[LOWER], *column_scale = job->factors->scale[UPPER];
    Scalar *const lower = f->triangle[LOWER], *const upper = f->triangle[UPPER];
    for (int32_t own = 0, left = 0; own < front->own_nodes; left += front->sizes[own++]) {
        const int32_t node = tree->order[front->ranks[own]], first = g.first_row[node], size = front->sizes[own];
        const int64_t length = row_start[first + 1] - row_start[first];
        const Scalar *block = value + row_start[first];
        for (int64_t link = g.link_start[node]; link < g.link_start[node + 1]; link++) {
            const int32_t other = g.neighbour[link], other_first = g.first_row[other],
                          other_size = node_size(&g, other);
            const int32_t rank = tree->rank[other];
            for (int j = 0; j < other_size && rank >= front->ranks[own]; j++) {
                const int64_t at = triangle_index(place_of_rank[rank] + j, left);
                const int count = other == node ? j + 1 : size;
                const double scale = column_scale[other_first + j];
                for (int i = 0; i < count; i++)
                    upper[at + i * TILE] += block[i * length + j] * row_scale[first + i] * scale;
                if (f->sides == 1) continue;
                const Scalar *mirrored = value + row_start[other_first + j] + g.mirror[link];
                for (int i = 0; i < count; i++)
                    lower[at + i * TILE] += mirrored[i] * row_scale[other_first + j] * column_scale[first + i];
            }
            block += other_size;
        }
    }
}

/* The order of elimination jumps about in the matrix, so a small front's rows are asked for well before their use. */
static void fetch_rows(const Job *job, const Front *front) {
    const Graph *g = &job->tree->graph;
    for (int32_t own = 0; own < front->own_nodes; own++) {
        const int32_t node = job->tree->order[front->ranks[own]];
        const int64_t *start = job->a->row_start + g->first_row[node];
        const Scalar *value = job->a->value;
        __builtin_prefetch(g->neighbour + g->link_start[node]);
        for (int64_t j = start[0]; j < start[front->sizes[own]]; j += 64 / sizeof(Scalar))
            __builtin_prefetch(value + j, 0, 2);
    }
    __asm__ volatile(""); /* or gcc finds that the function does nothing */
}

static int32_t *take_indices(Job *job, int64_t count) {
    return arena_take(job->factors->index_arenas + thread_number(), count * sizeof(int32_t), sizeof(int32_t));
}

static int reserve(Job *job, Dense *f) {
    Panel *panel = f->panel;
    const int64_t strips = strips_of(panel->rows), width = panel->width, padded = strips_of(width) * TILE;
    const int64_t whole = strip_start(strips), kept = panel_start(strips, width), last = f->sides - 1;
    Scalar *memory = pool_take(&job->pool, (f->sides * whole + padded) * sizeof(Scalar) + 3 * width * sizeof(int32_t));
    f->triangle[LOWER] = memory;
    Scalar *stored =
        arena_take(job->factors->arenas + thread_number(), (f->sides * kept + padded) * sizeof(Scalar), 64);
    int32_t *indices = take_indices(job, f->sides * width);
    if (!memory || !stored || !indices) return 0;
    f->triangle[UPPER] = memory + last * whole, f->diagonal = memory + f->sides * whole;
    f->origin[LOWER] = (int32_t *)(f->diagonal + padded), f->origin[UPPER] = f->origin[LOWER] + last * width;
    for (int32_t i = 0; i < width; i++) f->origin[LOWER][i] = f->origin[UPPER][i] = i;
    panel->triangle[LOWER] = stored, panel->triangle[UPPER] = stored + last * kept;
    panel->reciprocal = stored + f->sides * kept;
    panel->index[LOWER] = indices, panel->index[UPPER] = indices + last * width;
    return 1;
}

/* Lists the candidates, and where the rows of each child go. */
static int connect(Job *job, const Front *front, Panel *panel, const int32_t *place_of_rank) {
    const Tree *tree = job->tree;
    int32_t next = 0;
    for (int32_t own = 0; own < front->own_nodes; own++)
        for (int32_t i = 0, first = tree->graph.first_row[tree->order[front->ranks[own]]]; i < front->sizes[own];
             i++, next++)
            panel->index[LOWER][next] = panel->index[UPPER][next] = first + i;
    for (int c = 0; c < panel->children; c++) {
        Panel *child = panel->child + c;
        const Front *below = front->child[c];
        int32_t *place = take_indices(job, child->rows), row = child->pivots;
        if (!place) return 0;
        child->place[LOWER] = child->place[UPPER] = place;
        for (; row < child->width; place[row++] = next++)
            for (int side = 0; side < 2; side++) panel->index[side][next] = child->index[side][row];
        for (int32_t i = below->own_nodes; i < below->nodes; i++)
            for (int32_t j = 0; j < below->sizes[i]; j++) place[row++] = place_of_rank[below->ranks[i]] + j;
    }
    return 1;
}

/* Makes the candidates' indices, and the children's places, follow the exchanges. */
static int follow_pivots(Job *job, const Dense *f) {
    const Panel *panel = f->panel;
    int32_t *spare = f->origin[LOWER] + 2 * (int64_t)panel->width;
    for (int side = f->sides - 1; side >= 0; side--) {
        for (int32_t i = 0; i < panel->width; i++) spare[i] = panel->index[side][f->origin[side][i]];
        memcpy(panel->index[side], spare, panel->width * sizeof *spare);
        for (int32_t i = 0; i < panel->width; i++) spare[f->origin[side][i]] = i;
        for (Panel *child = panel->child; child < panel->child + panel->children; child++) {
            if (side == UPPER && !(child->place[UPPER] = take_indices(job, child->rows))) return 0;
            for (int32_t row = child->pivots; row < child->rows; row++) {
                const int32_t place = child->place[LOWER][row];
                child->place[side][row] = place < panel->width ? spare[place] : place;
            }
        }
    }
    return 1;
}

static int assemble(Job *job, const Front *front, Dense *f, const Subtree *children) {
    Panel *panel = f->panel;
    int32_t delayed = 0;
    for (int c = 0; c < panel->children; c++) delayed += panel->child[c].width - panel->child[c].pivots;
    if (delayed) __atomic_fetch_add(&job->delays, delayed, __ATOMIC_RELAXED);
    panel->rows = front->rows + delayed, panel->width = front->own_rows + delayed;
    const int32_t *places = place_nodes(job, front, delayed);
    if (!places || !reserve(job, f) || !connect(job, front, panel, places)) return 0;
    Sum sum = {f, children};
    if (panel->rows < SHARED_ROWS) {
        sum_strips(&sum, 0, strips_of(panel->rows));
    } else {
        parallel_for((strips_of(panel->rows) + STRIPS_PER_TASK - 1) / STRIPS_PER_TASK, sum_some_strips, &sum);
        place_nodes(job, front, delayed); /* this thread may have worked on another front meanwhile */
    }
    for (int c = 0; c < panel->children; c++) add_delayed(f, &children[c].dense);
    add_matrix(job, front, f, places);
    return 1;
}

static void plan_substitution(const Job *job, Panel *panel) {
    int64_t all = 0, largest = 0;
    panel->entries = panel_start(strips_of(panel->rows), panel->width);
    for (const Panel *child = panel->child; child < panel->child + panel->children; child++)
        panel->entries += child->entries, all += child->scratch, largest = MAX(largest, child->scratch);
    panel->forks = panel->children > 1 && panel->entries > MAX(FORK_ENTRIES, job->tree->root->entries / 100);
    panel->scratch = TILE * strips_of(panel->rows) + MAX((int64_t)TILE * panel->pivots, panel->forks ? all : largest);
}

static void factor_subtree(void *subtrees, int64_t index) {
    Subtree *subtree = (Subtree *)subtrees + index, children[MAX_CHILDREN];
    Job *job = subtree->job;
    const Front *front = subtree->front;
    Dense *f = &subtree->dense;
    Panel *panel = f->panel;
    if (has_ended(job->control)) return;
    *panel = (Panel){.children = front->children};
    panel->child =
        arena_take(job->factors->index_arenas + thread_number(), front->children * sizeof *panel, sizeof(void *));
    if (!panel->child) {
        end_with(job->control, NO_MEMORY);
        return;
    }
    for (int c = 0; c < front->children; c++)
        children[c] =
            (Subtree){job, front->child[c], {.panel = panel->child + c, .sides = job->sides, .control = job->control}};
    for (int c = 0; c < front->children && front->entries < 8 * FORK_ENTRIES; c++) fetch_rows(job, front->child[c]);
    if (front->entries > FORK_ENTRIES)
        parallel_for(front->children, factor_subtree, children);
    else
        for (int c = 0; c < front->children; c++) factor_subtree(children, c);
    if (!has_ended(job->control) && !assemble(job, front, f, children)) end_with(job->control, NO_MEMORY);
    for (int c = 0; c < front->children; c++) pool_return(&job->pool, children[c].dense.triangle[LOWER]);
    if (has_ended(job->control)) return;
    eliminate(f);
    if (f->has_swapped && !follow_pivots(job, f)) end_with(job->control, NO_MEMORY);
    const int32_t rest = panel->rows - panel->width;
    if (f->sides == 1 && rest && panel->width - panel->pivots > SPARE_DELAYS + 2 * rest)
        end_with(job->control, TOO_MANY_DELAYS);
    plan_substitution(job, panel);
}

/* Above the root stands an unsymmetric front for what is still delayed, such as a last pressure and its multiplier. */
static void run_job(void *context, int64_t unused) {
    (void)unused;
    Job *job = context;
    const Front top = {.children = 1, .child = {job->tree->root}};
    Subtree all = {job, &top, {.panel = &job->factors->root, .sides = 2, .control = job->control}};
    factor_subtree(&all, 0);
    pool_return(&job->pool, all.dense.triangle[LOWER]);
}

Factors *factor(void *team, const Tree *tree, const Sparse *a, const double *row_scale, const double *column_scale,
                int symmetric, Size *size, Control *control) {
    Factors *factors = allocate(sizeof *factors);
    if (!factors) return end_with(control, NO_MEMORY), NULL;
    *factors = (Factors){.rows = a->rows, .scale = {row_scale, column_scale}};
    Job job = {.tree = tree, .a = a, .factors = factors, .control = control, .sides = symmetric ? 1 : 2};
    /* Pages that are never touched cost nothing, so these may be generous. */
    const double number = job.sides * sizeof(Scalar), threads = MAX(1, control->threads);
    for (int thread = 0; thread < MAX_THREADS; thread++) {
        factors->arenas[thread].chunk_bytes = 4096 + 1.2 * number * tree->root->entries / threads;
        factors->index_arenas[thread].chunk_bytes = 4096 + 64.0 * a->rows / threads;
    }
    pool_open(&job.pool, (2 + MIN(threads, 4)) * number * tree->largest_front * tree->largest_front / 2);
    with_team(team, control->threads, run_job, &job);
    pool_close(&job.pool);
    for (int thread = 0; thread < MAX_THREADS; thread++) release(job.place_of_rank[thread]);
    if (has_ended(control)) return free_factors(factors), NULL;
    *size = (Size){factors->root.entries, tree->root->work, tree->largest_front, tree->root->fronts, job.delays};
    return factors;
}

void free_factors(Factors *factors) {
    for (int thread = 0; thread < MAX_THREADS; thread++)
        arena_clear(factors->arenas + thread), arena_clear(factors->index_arenas + thread);
    release(factors);
}
