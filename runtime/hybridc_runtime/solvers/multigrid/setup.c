/* From CSR matrices to a level's scaled blocks. */
#include <math.h>
#include <stdatomic.h>

#include "blocks.h"

#define FOR_RUN(node, level) for (int32_t node = (level).run_start[index]; node < (level).run_start[index + 1]; node++)
#define FOR_ENTRIES(j, matrix) \
    for (int64_t j = (matrix).row_start[row], j##_end = (matrix).row_start[row + 1]; j < j##_end; j++)

int stride(void) { return PIECES * LANES; }

/* Where the pattern is not symmetric, a node may touch one outside its subtree. Such blocks are left out. */
TASK(count_task) {
    const Level l = *(Level *)context;
    const int32_t low = subtree_start(&l, index);
    FOR_RUN(node, l) {
        const int32_t *member = l.member + (int64_t)node * BLOCK;
        Set lower = empty_set(&l, worker, NULL);
        fetch_node(&l, node + 8, BLOCK, 0);
        int32_t last = -1;
        FOR_ROWS(&l.matrix, member, BLOCK) FOR_ENTRIES(j, l.matrix) {
            const int32_t other = l.node_of_row[l.matrix.column[j]];
            if (other != last && other >= low && other < node) place_in(&lower, last = other);
        }
        l.lower_start[node + 1] = lower.size;
        Set coarse = empty_set(&l, worker, NULL);
        FOR_ROWS(&l.prolongation, member, BLOCK) FOR_ENTRIES(j, l.prolongation)
            place_in(&coarse, l.prolongation.column[j] / COARSE_BLOCK);
        l.spread_start[node + 1] = coarse.size;
    }
}

void count_blocks(void *team, Level *level) { team_run(team, runs_of(level), count_task, level); }

/* Elimination on the diagonal of a block D = L E U, or on the second side of its transpose. `upper` becomes
 * the columns of |E|^1/2 U, and `scale` those of |E|^-1/2 L^-1. On the first side the latter takes the signs
 * of E, and on the second the former. A row whose pivot is lost in round-off gets the scale 0, which takes it out. */
INLINE void eliminate(Level *level, int side, const real *block, Node *upper, real *scale) {
    real rows[BLOCK][BLOCK], left[BLOCK][BLOCK] = {{0}};
    for (int r = 0; r < BLOCK; r++) {
        UNROLL for (int c = 0; c < BLOCK; c++) rows[r][c] = side ? block[c * BLOCK + r] : block[r * BLOCK + c];
        left[r][r] = 1;
        clear(upper + r);
    }
    UNROLL_SMALL for (int k = 0; k < BLOCK; k++) {
        const real pivot = rows[k][k], size = pivot < 0 ? -pivot : pivot;
        const int is_sound = size > (real)(8 * EPSILON);
        if (block[k * BLOCK + k] != 0 && (pivot < 0 || !is_sound))
            atomic_store_explicit((atomic_int *)level->bad_pivots + !is_sound, 1, memory_order_relaxed);
        const real inverse = is_sound ? 1 / pivot : 0, root = (real)sqrt(inverse < 0 ? -inverse : inverse);
        for (int r = k + 1; r < BLOCK; r++) {
            const real factor = rows[r][k] * inverse;
            UNROLL for (int c = k + 1; c < BLOCK; c++) rows[r][c] -= factor * rows[k][c];
            UNROLL for (int c = 0; c <= k; c++) left[r][c] -= factor * left[k][c];
        }
        const real signed_root = pivot < 0 && !side ? -root : root;
        UNROLL for (int c = k; c < BLOCK; c++) upper[c].lane[k] = signed_root * rows[k][c];
        UNROLL for (int c = 0; c < BLOCK; c++) scale[c * BLOCK + k] = c <= k ? signed_root * left[k][c] : 0;
    }
}

/* Adds `count` rows to a node's blocks, of which the diagonal one is apart. */
INLINE void gather(const Level *l, int32_t low, int32_t node, int32_t row, int count, real *blocks, real *own,
                   Set *set) {
    const int64_t length = l->matrix.row_start[row + 1] - l->matrix.row_start[row];
    FOR_ENTRIES(j, l->matrix) {
        const int32_t *columns = l->matrix.column + j, other = l->node_of_row[*columns];
        int is_whole = count == BLOCK && j + BLOCK <= j_end && other >= 0;
        if (is_whole) is_whole = !memcmp(columns, l->member + (int64_t)other * BLOCK, BLOCK * sizeof *columns);
        if (other >= low && other <= node) {
            real *target = other == node ? own : blocks + place_in(set, other) * SQUARE;
            const double *values = l->matrix.value + j, *row_scales = l->row_scale + row;
            if (is_whole) {
                double scales[BLOCK];
                for (int c = 0; c < BLOCK; c++) scales[c] = fabs(l->row_scale[columns[c]]);
                for (int r = 0; r < BLOCK; r++) UNROLL for (int c = 0; c < BLOCK; c++)
                    target[r * BLOCK + c] += (real)(values[r * length + c] * scales[c] * row_scales[r]);
            } else {
                const double scale = fabs(l->row_scale[*columns]);
                target += l->lane_of_row[*columns];
                for (int r = 0; r < count; r++) target[r * BLOCK] += (real)(values[r * length] * scale * row_scales[r]);
            }
        }
        if (is_whole) j += BLOCK - 1;
    }
}

/* A node's rows of P, for the matrix with a unit diagonal. */
INLINE void gather_spread(const Level *l, const int32_t *member, real *blocks, Set *set) {
    FOR_ROWS(&l->prolongation, member, BLOCK) {
        const int64_t length = l->prolongation.row_start[row + 1] - l->prolongation.row_start[row];
        for (int r = 0; r < count && length; r++) {
            const double scale = l->row_scale[row + r] != 0 ? l->unit / fabs(l->row_scale[row + r]) : 0;
            FOR_ENTRIES(j, l->prolongation) {
                const uint32_t column = (uint32_t)l->prolongation.column[j];
                real *target = blocks + place_in(set, (int32_t)(column / COARSE_BLOCK)) * OBLONG + lane + r;
                target[column % COARSE_BLOCK * BLOCK] += (real)(l->prolongation.value[j + r * length] * scale);
            }
        }
    }
}

/* One pass over the CSR matrix: a node's lower blocks, its scalings, and its rows of P in the scaled unknowns. */
TASK(gather_task) {
    const Level l = *(Level *)context;
    const int32_t low = subtree_start(&l, index);
    FOR_RUN(node, l) {
        const int32_t *member = l.member + (int64_t)node * BLOCK;
        const int64_t first = l.lower_start[node], size = (l.lower_start[node + 1] - first) * SQUARE;
        real own[SQUARE] = {0}, *blocks = (real *)l.side[0].lower + first * SQUARE;
        fetch_node(&l, node + 2, BLOCK, 1);
        for (int side = 0; side <= !l.symmetric; side++)
            memset((real *)l.side[side].lower + first * SQUARE, 0, (size_t)size * sizeof(real));
        Set lower = empty_set(&l, worker, l.lower_node + first);
        FOR_ROWS(&l.matrix, member, BLOCK)
            gather(&l, low, node, row, count, blocks + lane * BLOCK, own + lane * BLOCK, &lower);

        const int64_t start = l.spread_start[node], columns = (l.spread_start[node + 1] - start) * COARSE_BLOCK;
        real *spread = (real *)l.side[0].spread + start * OBLONG;
        memset(spread, 0, (size_t)columns * BLOCK * sizeof(real));
        Set coarse = empty_set(&l, worker, l.spread_node + start);
        gather_spread(&l, member, spread, &coarse);
        for (int side = !l.symmetric; side >= 0; side--) { /* the first side overwrites P */
            Node upper[BLOCK];
            eliminate(context, side, own, upper, (real *)l.side[side].scale + (int64_t)node * SQUARE);
            for (int64_t k = 0; k < columns; k++) {
                Node sum;
                clear(&sum);
                UNROLL for (int c = 0; c < BLOCK; c++)
                    FOR_PIECES(p) sum.piece[p] += upper[c].piece[p] * spread[k * BLOCK + c];
                store((real *)l.side[side].spread + start * OBLONG + k * BLOCK, &sum);
            }
        }
    }
}

/* Multiplies a node's blocks by its own scaling from the left, and by the other side's from the right. */
static void scale_blocks(const Level *l, int side, int32_t node) {
    const real *left = (real *)l->side[side].scale + (int64_t)node * SQUARE;
    for (int64_t k = l->lower_start[node]; k < l->lower_start[node + 1]; k++) {
        real *block = (real *)l->side[side].lower + k * SQUARE;
        const real *right = (real *)l->side[!side].scale + (int64_t)l->lower_node[k] * SQUARE;
        Node half[BLOCK];
        for (int r = 0; r < BLOCK; r++) {
            Node sum;
            clear(&sum);
            add_rows(&sum, BLOCK, right, block + r * BLOCK, 1);
            half[r] = sum;
        }
        for (int r = 0; r < BLOCK; r++) {
            Node sum;
            clear(&sum);
            UNROLL for (int c = 0; c < BLOCK; c++) FOR_PIECES(p) sum.piece[p] += left[c * BLOCK + r] * half[c].piece[p];
            store(block + r * BLOCK, &sum);
        }
    }
}

/* The coarse nodes of a row of L P, those of P first. */
INLINE void list_transfer(const Level *l, int32_t node, Set *set) {
    for (int32_t s = l->spread_start[node]; s < l->spread_start[node + 1]; s++) place_in(set, l->spread_node[s]);
    for (int32_t k = l->lower_start[node]; k < l->lower_start[node + 1]; k++)
        for (int32_t s = l->spread_start[l->lower_node[k]]; s < l->spread_start[l->lower_node[k] + 1]; s++)
            place_in(set, l->spread_node[s]);
}

TASK(lower_task) {
    const Level l = *(Level *)context;
    FOR_RUN(node, l) {
        scale_blocks(&l, 0, node);
        Set coarse = empty_set(&l, worker, NULL);
        list_transfer(&l, node, &coarse);
        l.transfer_start[node + 1] = coarse.size;
    }
}

/* Each block of U goes, transposed, to the place of its mirror image in L. */
TASK(upper_task) {
    const Level l = *(Level *)context;
    FOR_RUN(node, l) FOR_ROWS(&l.matrix, l.member + (int64_t)node * BLOCK, BLOCK) {
        const int64_t length = l.matrix.row_start[row + 1] - l.matrix.row_start[row];
        FOR_ENTRIES(j, l.matrix) {
            const int32_t column = l.matrix.column[j], other = l.node_of_row[column];
            if (other <= node) continue;
            int64_t k = l.lower_start[other];
            while (k < l.lower_start[other + 1] && l.lower_node[k] != node) k++;
            if (k == l.lower_start[other + 1]) continue;
            real *target = (real *)l.side[1].lower + k * SQUARE + l.lane_of_row[column] * BLOCK + lane;
            for (int r = 0; r < count; r++)
                target[r] += (real)(l.matrix.value[j + r * length] * fabs(l.row_scale[column]) * l.row_scale[row + r]);
        }
    }
}

TASK(scale_upper_task) {
    const Level *l = context;
    FOR_RUN(node, *l) scale_blocks(l, 1, node);
}

void fill_blocks(void *team, Level *level) {
    team_run(team, runs_of(level), gather_task, level);
    team_run(team, runs_of(level), lower_task, level);
    if (level->symmetric) return;
    team_run(team, runs_of(level), upper_task, level);
    team_run(team, runs_of(level), scale_upper_task, level);
}

TASK(transfer_task) {
    const Level l = *(Level *)context;
    FOR_SHARE(node, l.nodes, l.chunks) for (int side = 0; side <= !l.symmetric; side++) {
        const int64_t first = l.transfer_start[node];
        real *blocks = (real *)l.side[side].transfer + first * OBLONG;
        memset(blocks, 0, (size_t)(l.transfer_start[node + 1] - first) * OBLONG * sizeof(real));
        Set coarse = empty_set(&l, worker, l.transfer_node + first);
        for (int32_t s = l.spread_start[node]; s < l.spread_start[node + 1]; s++) place_in(&coarse, l.spread_node[s]);
        for (int64_t k = l.lower_start[node]; k < l.lower_start[node + 1]; k++) {
            const real *block = (real *)l.side[side].lower + k * SQUARE;
            real columns[SQUARE + PIECES * LANES];
            for (int r = 0; r < BLOCK; r++)
                UNROLL for (int c = 0; c < BLOCK; c++) columns[c * BLOCK + r] = block[r * BLOCK + c];
            memset(columns + SQUARE, 0, sizeof(Node));
            for (int64_t s = l.spread_start[l.lower_node[k]]; s < l.spread_start[l.lower_node[k] + 1]; s++) {
                real *target = blocks + place_in(&coarse, l.spread_node[s]) * OBLONG;
                for (int c = 0; c < COARSE_BLOCK; c++) {
                    Node sum;
                    clear(&sum);
                    add_rows(&sum, BLOCK, columns, (real *)l.side[side].spread + s * OBLONG + c * BLOCK, 1);
                    for (int r = 0; r < BLOCK; r++) target[c * BLOCK + r] += sum.lane[r];
                }
            }
        }
    }
}

void fill_transfer(void *team, Level *level) { team_run(team, level->chunks, transfer_task, level); }
