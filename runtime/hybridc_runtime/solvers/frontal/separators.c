/* Separators from the graph alone, and their local improvement. */
#include "separators.h"

#include <stdlib.h>

enum { MAX_PASSES = 10 };

/* Lists the part breadth first from a seed, piece after piece, and leaves all of it on the LEFT. Each node's gain
 * becomes its distance, which goes on counting from one piece to the next. */
static void search(const Cutter *c, const int32_t *part, int32_t count, int32_t seed, int32_t *queue) {
    const Graph g = *c->graph;
    uint8_t *side = c->side;
    int32_t *distance = c->gain;
    for (int32_t i = 0; i < count; i++) side[part[i]] = RIGHT;
    side[queue[0] = seed] = LEFT, distance[seed] = 0;
    for (int32_t head = 0, tail = 1, unseen = 0; tail < count; head++) {
        if (head == tail) {
            while (side[part[unseen]] != RIGHT) unseen++;
            side[queue[tail++] = part[unseen]] = LEFT, distance[part[unseen]] = distance[queue[head - 1]] + 2;
        }
        const int32_t node = queue[head];
        for (int64_t link = g.link_start[node]; link < g.link_start[node + 1]; link++) {
            const int32_t next = g.neighbour[link];
            if (side[next] == RIGHT) side[queue[tail++] = next] = LEFT, distance[next] = distance[node] + 1;
        }
    }
}

/* Landmarks are chosen as far from each other as can be. The difference of the distances to two of them is nearly a
 * straight coordinate, in a space where all cells have one size. The distances wait in the shadows' high ends. */
void recast_shadows(const Cutter *c, const int32_t *part, int32_t count, int32_t *queue) {
    static const uint8_t PAIRS[4 * MAX_QUADS][2] = {{0, 1}, {2, 3}, {0, 2}, {0, 3}, {1, 2}, {1, 3},
                                                    {4, 5}, {0, 4}, {0, 5}, {2, 4}, {3, 5}, {1, 4}};
    const int landmarks = c->quads > 1 ? 6 : 4;
    search(c, part, count, part[0], queue);
    for (int32_t mark = 0, seed = queue[count - 1]; mark < landmarks; mark++) {
        search(c, part, count, seed, queue);
        float farthest = -1;
        for (int32_t i = 0; i < count; i++) {
            Shadow *own = c->shadows + (int64_t)part[i] * c->quads;
            float nearest = own[mark / 4].high[mark % 4] = c->gain[part[i]];
            for (int other = 0; other < mark; other++) nearest = MIN(nearest, own[other / 4].high[other % 4]);
            if (nearest > farthest) farthest = nearest, seed = part[i];
        }
    }
    for (int32_t i = 0; i < count; i++) {
        Shadow *own = c->shadows + (int64_t)part[i] * c->quads;
        for (int lane = 0; lane < 4 * c->quads; lane++) {
            const int a = PAIRS[lane][0], b = PAIRS[lane][1];
            own[lane / 4].low[lane % 4] = own[a / 4].high[a % 4] - own[b / 4].high[b % 4];
        }
        for (int q = 0; q < c->quads; q++) own[q].high = own[q].low;
    }
    for (int32_t i = 0; i < count; i++) stretch_shadows(c, part[i]);
}

/* The half that is nearest to a far end of the part lies on the left. */
Cut cut_by_distance(const Cutter *c, const int32_t *part, int32_t count, int32_t *queue) {
    const Graph g = *c->graph;
    search(c, part, count, part[0], queue);
    search(c, part, count, queue[count - 1], queue);
    for (int32_t i = (count + 1) / 2; i < count; i++) c->side[queue[i]] = RIGHT;
    Cut cut = {{0}};
    for (int32_t i = 0; i < count; i++) {
        const int32_t node = queue[i];
        for (int64_t link = g.link_start[node]; link < g.link_start[node + 1] && c->side[node] == LEFT; link++)
            if (c->side[g.neighbour[link]] == RIGHT) c->side[node] = BETWEEN;
        cut.weight[c->side[node]] += node_size(&g, node);
    }
    return cut;
}

/* A heap of moves: the greatest gain first, and among equals the latest, which finishes what the last move began. */
typedef struct {
    int64_t priority;
    int32_t node;
} Move;

typedef struct {
    Move *moves;
    int32_t size, pushed, room;
} Heap;

static void push(Heap *heap, int32_t node, int32_t gain) {
    if (heap->size == heap->room) return; /* a move that is not offered only ends the search sooner */
    const Move move = {gain * ((int64_t)1 << 32) + heap->pushed++, node};
    int32_t at = heap->size++;
    for (; at && heap->moves[(at - 1) / 2].priority < move.priority; at = (at - 1) / 2)
        heap->moves[at] = heap->moves[(at - 1) / 2];
    heap->moves[at] = move;
}

static int32_t pop(Heap *heap) {
    const int32_t node = heap->moves[0].node;
    const Move last = heap->moves[--heap->size];
    int32_t at = 0;
    for (int32_t child; (child = 2 * at + 1) < heap->size; at = child) {
        child += child + 1 < heap->size && heap->moves[child + 1].priority > heap->moves[child].priority;
        if (heap->moves[child].priority < last.priority) break;
        heap->moves[at] = heap->moves[child];
    }
    heap->moves[at] = last;
    return node;
}

/* What the separator loses when the node leaves it, and its neighbours on the other side must enter. */
INLINE void offer(const Cutter *c, Heap *heap, int32_t node, int other) {
    const Graph *g = c->graph;
    int32_t gain = node_size(g, node);
    for (int64_t link = g->link_start[node]; link < g->link_start[node + 1]; link++)
        gain -= c->side[g->neighbour[link]] == other ? node_size(g, g->neighbour[link]) : 0;
    push(heap, node, c->gain[node] = gain);
}

INLINE void shift(const Cutter *c, Cut *cut, int32_t node, int to) {
    cut->weight[c->side[node]] -= node_size(c->graph, node);
    cut->weight[c->side[node] = to] += node_size(c->graph, node);
}

/* One pass of Fiduccia and Mattheyses, towards one side: it goes uphill for a while, then back to the best cut seen.
 * A node moves at most twice, so `log` needs twice the part's length. */
static Cut grow_side(const Cutter *c, const int32_t *part, int32_t count, Cut cut, int to, Heap heap, int32_t *log) {
    const Graph g = *c->graph;
    const int other = !to;
    for (int32_t i = 0; i < count; i++)
        if (c->side[part[i]] == BETWEEN) offer(c, &heap, part[i], other);
    const int32_t patience = 8 + MIN(heap.size, 400);
    Cut best = cut;
    int64_t logged = 0, kept = 0;
    for (int32_t fruitless = 0; heap.size && fruitless < patience;) {
        const int32_t node = pop(&heap);
        if (c->side[node] != BETWEEN) continue;
        shift(c, &cut, log[logged++] = node, to);
        for (int64_t link = g.link_start[node]; link < g.link_start[node + 1]; link++) {
            const int32_t entering = g.neighbour[link];
            if (c->side[entering] != other) continue;
            for (int64_t next = g.link_start[entering]; next < g.link_start[entering + 1]; next++) {
                const int32_t eased = g.neighbour[next];
                if (c->side[eased] == BETWEEN) push(&heap, eased, c->gain[eased] += node_size(&g, entering));
            }
            shift(c, &cut, log[logged++] = entering, BETWEEN);
            offer(c, &heap, entering, other);
        }
        fruitless++;
        if (cut_cost(cut) < cut_cost(best)) best = cut, kept = logged, fruitless = 0;
    }
    while (logged > kept) {
        uint8_t *side = c->side + log[--logged];
        *side = *side == to ? BETWEEN : other;
    }
    return best;
}

Cut improve_cut(const Cutter *c, const int32_t *part, int32_t count, Cut cut) {
    const int32_t room = MIN(count, 1 << 22) * 4;
    const Heap heap = {malloc(room * sizeof(Move) + 2 * sizeof(int32_t) * count), 0, 0, room};
    if (!heap.moves) return cut;
    int to = cut.weight[RIGHT] < cut.weight[LEFT] ? RIGHT : LEFT;
    for (int pass = 0, idle = 0; pass < MAX_PASSES && idle < 2; pass++, to = !to) {
        const double before = cut_cost(cut);
        cut = grow_side(c, part, count, cut, to, heap, (int32_t *)(heap.moves + room));
        idle = cut_cost(cut) < 0.995 * before ? 0 : idle + 1;
    }
    free(heap.moves);
    return cut;
}
