/* Nested dissection: cut the graph again and again, and give each separator a front above those of its two sides. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "separators.h"

/* Tuned on HHO matrices in 2D and 3D, where the time changes by a few percent if they are halved or doubled. */
enum { LEAF_ROWS = 16, LEAF_NODES = 3, IMPROVE_ROWS = 100, RECAST_NODES = 400, FORK_NODES = 1000, MAX_DEPTH = 200 };
/* The thickest first separator that an even mesh has, by dimension, and by how much later ones may be thicker. */
static const double EVEN_THICKNESS[] = {1.6, 1.6, 1.6, 1.1}, SLACK = 1.35;

typedef struct {
    Tree *tree;
    const Sparse *a;
    const Sites *sites;
    const uint8_t *is_late;
    Control *control;
    Cutter cutter;
    int32_t *spare;              /* a part may use the same range of it as of the order */
    int32_t *lists[MAX_THREADS]; /* two lists of ranks and a flag for each rank */
} Dissection;

typedef struct {
    Dissection *d;
    int32_t first, count, depth;
    double rows;
    double tolerated; /* thickness of a separator */
    int is_recast;
    Front *front;
} Part;

/* About the same for all parts of an even mesh, where a separator has n^(1 - 1 / dim) nodes. */
static double thickness(const Part *part, Cut cut) {
    const double rows = part->rows, size = cut_cost(cut) * rows / 4 * part->count;
    return size / (part->d->cutter.dim > 2 ? cbrt((double)part->count * part->count) : sqrt(part->count));
}

static int is_lopsided(Cut cut) {
    return 8 * MIN(cut.weight[LEFT], cut.weight[RIGHT]) <= cut.weight[LEFT] + cut.weight[RIGHT];
}

/* Keeps the new shadows, for the parts below too, only if their cut is better. */
static Cut try_recasting(Part *part, Cut cut) {
    const Cutter *c = &part->d->cutter;
    const int32_t *nodes = part->d->tree->order + part->first, count = part->count;
    const size_t bytes = c->quads * sizeof(Shadow);
    char *old = malloc(count * (bytes + 1));
    if (!old) return cut;
    for (int32_t i = 0; i < count; i++)
        memcpy(old + i * bytes, c->shadows + (int64_t)nodes[i] * c->quads, bytes),
            old[count * bytes + i] = c->side[nodes[i]];
    recast_shadows(c, nodes, count, part->d->spare + part->first);
    const Cut other = cut_by_plane(c, nodes, count);
    if (cut_cost(other) < cut_cost(cut))
        cut = other, part->is_recast = 1;
    else
        for (int32_t i = 0; i < count; i++)
            memcpy(c->shadows + (int64_t)nodes[i] * c->quads, old + i * bytes, bytes),
                c->side[nodes[i]] = old[count * bytes + i];
    free(old);
    return cut;
}

/* Planes fail on thin, curved or steeply graded cells, which shows in separators that are thicker than those above. */
static Cut find_cut(Part *part) {
    const Cutter *c = &part->d->cutter;
    const int32_t *nodes = part->d->tree->order + part->first, count = part->count;
    Cut cut = cut_by_plane(c, nodes, count);
    if (count >= RECAST_NODES) {
        const double found = thickness(part, cut);
        if (found > part->tolerated || is_lopsided(cut)) {
            cut = try_recasting(part, cut);
            part->tolerated = SLACK * thickness(part, cut);
        } else if (!part->depth) {
            part->tolerated = MIN(part->tolerated, SLACK * found);
        }
    }
    const int has_failed = is_lopsided(cut);
    if (has_failed) cut = cut_by_distance(c, nodes, count, part->d->spare + part->first);
    return has_failed || part->is_recast || cut.weight[BETWEEN] >= IMPROVE_ROWS ? improve_cut(c, nodes, count, cut)
                                                                                : cut;
}

/* Sorts a part by side, and keeps the order within each. Returns how many are on the left and on the right. */
static void sort_by_side(const Part *part, int32_t counts[2]) {
    int32_t *nodes = part->d->tree->order + part->first, *spare = part->d->spare + part->first;
    const uint8_t *sides = part->d->cutter.side;
    int32_t left = 0, right = 0, between = 0;
    for (int32_t i = 0; i < part->count; i++) { /* without branches, which could not be predicted */
        const int32_t node = nodes[i], side = sides[node];
        nodes[left] = spare[right] = spare[part->count - 1 - between] = node;
        left += side == LEFT, right += side == RIGHT, between += side >= BETWEEN;
    }
    memcpy(nodes + left, spare, right * sizeof *nodes);
    for (int32_t i = 0; i < between; i++) nodes[left + right + i] = spare[part->count - 1 - i];
    counts[LEFT] = left, counts[RIGHT] = right;
}

/* Gives these nodes their final ranks, the late ones last. */
static void place(Dissection *d, int32_t first, int32_t count) {
    Tree *tree = d->tree;
    int32_t *nodes = tree->order + first, *spare = d->spare + first, early = 0, late = 0;
    for (int32_t i = 0; i < count && d->is_late; i++) {
        if (d->is_late[tree->graph.first_row[nodes[i]]])
            spare[late++] = nodes[i];
        else
            nodes[early++] = nodes[i];
    }
    memcpy(nodes + early, spare, late * sizeof *nodes);
    for (int32_t i = 0; i < count; i++) tree->rank[nodes[i]] = first + i, d->cutter.side[nodes[i]] = PLACED;
}

static int compare_ranks(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

static void sort_ranks(int32_t *ranks, int32_t count) {
    if (count > 48) {
        qsort(ranks, count, sizeof *ranks, compare_ranks);
        return;
    }
    for (int32_t i = 1, j; i < count; i++) {
        const int32_t rank = ranks[i];
        for (j = i; j && ranks[j - 1] > rank; j--) ranks[j] = ranks[j - 1];
        ranks[j] = rank;
    }
}

/* The union of two rising lists, from the rank `least` on. */
static int32_t unite(const int32_t *a, int32_t a_count, const int32_t *b, int32_t b_count, int32_t least,
                     int32_t *out) {
    int32_t i = 0, j = 0, count = 0;
    while (i < a_count && a[i] < least) i++;
    while (j < b_count && b[j] < least) j++;
    while (i < a_count && j < b_count) {
        const int32_t x = a[i], y = b[j];
        out[count++] = MIN(x, y), i += x <= y, j += y <= x;
    }
    while (i < a_count) out[count++] = a[i++];
    while (j < b_count) out[count++] = b[j++];
    return count;
}

/* A child is better eliminated inside its parent if the zeros that this stores cost less than a front of its own. */
static int is_worth_merging(const Front *parent, const Front *child) {
    const double handed = child->rows - child->own_rows, zeros = child->own_rows * (parent->rows - handed);
    return zeros <= 40 + 0.03 * handed * handed;
}

/* The front of the nodes with ranks from `first` to `end`. It holds all later nodes that they or its children touch. */
static Front *make_front(Dissection *d, int32_t first, int32_t end, Front *const sides[2]) {
    Tree *tree = d->tree;
    const Graph g = tree->graph;
    const int thread = thread_number();
    if (!d->lists[thread] && (d->lists[thread] = allocate(2 * sizeof(int32_t) * g.nodes + g.nodes)))
        memset(d->lists[thread] + 2 * (size_t)g.nodes, 0, g.nodes);
    Front *front = arena_take(tree->arenas + thread, sizeof *front, sizeof(double));
    if (!front || !d->lists[thread]) return NULL;
    int32_t *inherited = d->lists[thread], *later = inherited + g.nodes;
    uint8_t *is_listed = (uint8_t *)(later + g.nodes);
    const Front none = {0}, *left = sides[0] ? sides[0] : &none, *right = sides[1] ? sides[1] : &none;
    const int32_t old = unite(left->ranks, left->nodes, right->ranks, right->nodes, end, inherited);
    int32_t listed = old;
    for (int32_t i = 0; i < old; i++) is_listed[inherited[i]] = 1;
    *front = (Front){.fronts = 1};
    for (int32_t own = first; own < end; own++) {
        const int32_t node = tree->order[own];
        front->own_rows += node_size(&g, node);
        for (int64_t link = g.link_start[node]; link < g.link_start[node + 1]; link++) {
            const int32_t rank = tree->rank[g.neighbour[link]];
            if (rank >= end && !is_listed[rank]) is_listed[inherited[listed++] = rank] = 1;
        }
    }
    sort_ranks(inherited + old, listed - old);
    unite(inherited, old, inherited + old, listed - old, 0, later);
    front->rows = front->own_rows;
    for (int32_t i = 0; i < listed; i++) is_listed[later[i]] = 0, front->rows += node_size(&g, tree->order[later[i]]);

    int32_t *own = inherited;
    for (int side = 0; side < 2; side++) {
        const Front *child = sides[side];
        if (!child) continue;
        if (front->children + child->children + !side <= MAX_CHILDREN && is_worth_merging(front, child)) {
            memcpy(own + front->own_nodes, child->ranks, child->own_nodes * sizeof *own);
            front->own_nodes += child->own_nodes, front->own_rows += child->own_rows, front->rows += child->own_rows;
            for (int i = 0; i < child->children; i++) front->child[front->children++] = child->child[i];
        } else {
            front->child[front->children++] = sides[side];
        }
    }
    for (int32_t rank = first; rank < end; rank++) own[front->own_nodes++] = rank;
    front->nodes = front->own_nodes + listed;
    if (!(front->ranks = arena_take(tree->arenas + thread, 2 * sizeof *own * front->nodes, sizeof *own))) return NULL;
    memcpy(front->ranks, own, front->own_nodes * sizeof *own);
    memcpy(front->ranks + front->own_nodes, later, listed * sizeof *own);
    front->sizes = front->ranks + front->nodes;
    for (int32_t i = 0; i < front->nodes; i++) front->sizes[i] = node_size(&g, tree->order[front->ranks[i]]);
    front->entries = front_entries(front->rows, front->own_rows),
    front->work = front_work(front->rows, front->own_rows);
    for (int i = 0; i < front->children; i++) {
        const Front *child = front->child[i];
        front->fronts += child->fronts, front->entries += child->entries, front->work += child->work;
    }
    return front;
}

static void dissect(void *parts, int64_t index) {
    Part *part = (Part *)parts + index;
    Dissection *d = part->d;
    if (!part->count || has_ended(d->control)) return;
    Part sides[2] = {{.d = d, .first = part->first}, {.d = d, .first = part->first}};
    if (part->rows > LEAF_ROWS && part->count > LEAF_NODES && part->depth < MAX_DEPTH) {
        const Cut cut = find_cut(part);
        int32_t counts[2];
        sort_by_side(part, counts);
        for (int side = 0; side < 2 && MAX(counts[LEFT], counts[RIGHT]) < part->count; side++)
            sides[side] = (Part){
                d,   part->first, counts[side], part->depth + 1, cut.weight[side], part->tolerated, part->is_recast,
                NULL};
        sides[RIGHT].first += sides[LEFT].count;
    }
    const int32_t first = sides[RIGHT].first + sides[RIGHT].count, end = part->first + part->count;
    place(d, first, end - first);
    if (part->count > FORK_NODES)
        parallel_for(2, dissect, sides);
    else
        dissect(sides, LEFT), dissect(sides, RIGHT);
    if (has_ended(d->control)) return;
    if (!(part->front = make_front(d, first, end, (Front *[]){sides[LEFT].front, sides[RIGHT].front})))
        end_with(d->control, NO_MEMORY);
}

/* Dense rows, such as a global multiplier's, would join all sides. They go to the root. */
static void dissect_all(Dissection *d) {
    Tree *tree = d->tree;
    const Graph *g = &tree->graph;
    const double dense = MAX(10 * sqrt(g->nodes), 10.0 * g->link_start[g->nodes] / g->nodes);
    for (int32_t node = 0; node < g->nodes; node++) {
        tree->order[node] = node;
        d->cutter.side[node] = g->link_start[node + 1] - g->link_start[node] > dense ? PLACED : LEFT;
    }
    Cutter *cutter = &d->cutter;
    cutter->dim = d->sites ? d->sites->dim : 3, cutter->quads = cutter->dim > 2 ? MAX_QUADS : 1;
    if (!(cutter->shadows = allocate(sizeof(Shadow) * g->nodes * cutter->quads))) return;
    if (d->sites) cast_shadows(cutter, d->sites);
    Part whole = {.d = d,
                  .count = g->nodes,
                  .rows = d->a->rows,
                  .tolerated = EVEN_THICKNESS[cutter->dim],
                  .is_recast = !d->sites};
    int32_t counts[2];
    sort_by_side(&whole, counts);
    whole.count = counts[LEFT];
    for (int32_t rank = whole.count; rank < g->nodes; rank++) whole.rows -= node_size(g, tree->order[rank]);
    place(d, whole.count, g->nodes - whole.count);
    if (!d->sites && whole.count) recast_shadows(cutter, tree->order, whole.count, d->spare);
    dissect(&whole, 0);
    if (!has_ended(d->control)) tree->root = make_front(d, whole.count, g->nodes, (Front *[]){whole.front, NULL});
}

static void run_analysis(void *context, int64_t unused) {
    (void)unused;
    Dissection *d = context;
    Tree *tree = d->tree;
    end_with(d->control, build_graph(&tree->graph, d->a, d->sites));
    if (has_ended(d->control)) return;
    const size_t nodes = tree->graph.nodes;
    for (int thread = 0; thread < MAX_THREADS; thread++) tree->arenas[thread].chunk_bytes = 4096 + 32 * nodes;
    tree->order = allocate(2 * nodes * sizeof(int32_t));
    d->spare = allocate(2 * nodes * sizeof(int32_t) + nodes);
    if (tree->order && d->spare) {
        tree->rank = memset(tree->order + nodes, 0, nodes * sizeof(int32_t));
        d->cutter =
            (Cutter){.graph = &tree->graph, .gain = d->spare + nodes, .side = (uint8_t *)(d->spare + 2 * nodes)};
        dissect_all(d);
    }
    if (!tree->root) end_with(d->control, NO_MEMORY);
    release(d->spare), release(d->cutter.shadows);
    for (int thread = 0; thread < MAX_THREADS; thread++) release(d->lists[thread]);
}

/* Small subtrees have small fronts, unless they hang on a large one's boundary, which is then met higher up too. */
static int32_t largest_front(const Front *front) {
    int32_t rows = front->rows;
    for (int i = 0; i < front->children; i++) {
        const int32_t below = front->child[i]->fronts > 16 ? largest_front(front->child[i]) : front->child[i]->rows;
        rows = MAX(rows, below);
    }
    return rows;
}

Tree *analyse(void *team, const Sparse *a, const Sites *sites, const uint8_t *is_late, Size *size, Control *control) {
    Tree *tree = allocate(sizeof *tree);
    if (!tree) return end_with(control, NO_MEMORY), NULL;
    memset(tree, 0, sizeof *tree);
    Dissection d = {.tree = tree, .a = a, .sites = sites, .is_late = is_late, .control = control};
    with_team(team, control->threads, run_analysis, &d);
    if (has_ended(control)) return free_tree(tree), NULL;
    tree->largest_front = largest_front(tree->root);
    *size = (Size){tree->root->entries, tree->root->work, tree->largest_front, tree->root->fronts, 0};
    return tree;
}

void free_tree(Tree *tree) {
    free_graph(&tree->graph);
    release(tree->order);
    for (int thread = 0; thread < MAX_THREADS; thread++) arena_clear(tree->arenas + thread);
    release(tree);
}
