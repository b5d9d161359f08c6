/* From CSR matrices to a level's scaled blocks. */
#include <math.h>
#include <stdatomic.h>

#include "blocks.h"

#define FOR_RUN(node, level) for (int32_t node = (level).run_start[index]; node < (level).run_start[index + 1]; node++)
#define FOR_ENTRIES(j, matrix) for (int64_t j = (matrix).row_start[row], j##_end = (matrix).row_start[row + 1]; j < j##_end; j++)

int stride(void) { return PIECES * LANES; }

/* Where the pattern is not symmetric, a node may touch one outside its subtree. Such blocks are left out. */
TASK(count_task) {
    const Level l = *(Level *)context;
    const int32_t low = subtree_start(&l, index);
    FOR_RUN(node, l) {
        const int32_t *member = l.member + (int64_t)node * BLOCK;
        Set lower = empty_set(&l, worker, NULL);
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

/* Elimination on the diagonal of D = L E U. `scale` becomes the transpose of |E|^-1/2 L^-1, and `rows` becomes
 * |E|^1/2 U: on the first side the former takes the signs of E, and on the second the latter. A row whose pivot is
 * lost in round-off gets the scale 0, which takes it out of the level. */
static void eliminate(Level *level, int side, const double *row_has_diagonal, Node *rows, real *scale) {
    Node left[BLOCK];
    for (int r = 0; r < BLOCK; r++) clear(left + r), left[r].lane[r] = 1;
    for (int k = 0; k < BLOCK; k++) {
        const real pivot = rows[k].lane[k], size = pivot < 0 ? -pivot : pivot;
        const int is_sound = size > (real)(8 * EPSILON);
        if (row_has_diagonal[k] != 0 && (pivot < 0 || !is_sound))
            atomic_store_explicit((atomic_int *)level->bad_pivots + !is_sound, 1, memory_order_relaxed);
        const real inverse = is_sound ? 1 / pivot : 0, root = is_sound ? 1 / (real)sqrt(size) : 0;
        for (int r = k + 1; r < BLOCK; r++) {
            const real factor = rows[r].lane[k] * inverse;
            FOR_PIECES(p) rows[r].piece[p] -= factor * rows[k].piece[p], left[r].piece[p] -= factor * left[k].piece[p];
        }
        const real signed_root = pivot < 0 && !side ? -root : root;
        FOR_PIECES(p) rows[k].piece[p] *= signed_root, left[k].piece[p] *= signed_root;
    }
    for (int r = 0; r < BLOCK; r++)
        for (int c = 0; c < BLOCK; c++) scale[c * BLOCK + r] = left[r].lane[c];
}

/* Each node's scalings, from its diagonal block, and its rows of P in the scaled unknowns. */
TASK(diagonal_task) {
    const Level l = *(Level *)context;
    FOR_RUN(node, l) {
        const int32_t *member = l.member + (int64_t)node * BLOCK;
        double block[BLOCK][BLOCK] = {{0}}, scales[BLOCK], roots[BLOCK];
        FOR_ROWS(&l.matrix, member, BLOCK) {
            const int64_t length = l.matrix.row_start[row + 1] - l.matrix.row_start[row];
            FOR_ENTRIES(j, l.matrix) {
                if (l.node_of_row[l.matrix.column[j]] != node) continue;
                const int c = l.lane_of_row[l.matrix.column[j]];
                for (int r = 0; r < count; r++) block[lane + r][c] += l.matrix.value[j + r * length];
            }
        }
        for (int r = 0; r < BLOCK; r++) {
            roots[r] = sqrt(fabs(block[r][r]));
            scales[r] = roots[r] > 0 ? copysign(1 / roots[r], block[r][r]) : 0;
            if (member[r] >= 0) l.row_scale[member[r]] = scales[r];
        }
        const int64_t first = l.spread_start[node], blocks = l.spread_start[node + 1] - first;
        real *const spread = (real *)l.side[0].spread + first * OBLONG;
        memset(spread, 0, (size_t)blocks * OBLONG * sizeof(real));
        Set coarse = empty_set(&l, worker, l.spread_node + first);
        FOR_ROWS(&l.prolongation, member, BLOCK) {
            const int64_t length = l.prolongation.row_start[row + 1] - l.prolongation.row_start[row];
            FOR_ENTRIES(j, l.prolongation) {
                const int32_t column = l.prolongation.column[j];
                real *target = spread + place_in(&coarse, column / COARSE_BLOCK) * OBLONG + column % COARSE_BLOCK * BLOCK;
                for (int r = 0; r < count; r++)
                    target[lane + r] += (real)(l.prolongation.value[j + r * length] * roots[lane + r] * l.unit);
            }
        }
        for (int side = !l.symmetric; side >= 0; side--) { /* the first side overwrites P */
            Node rows[BLOCK];
            real columns[SQUARE + PIECES * LANES] = {0};
            for (int r = 0; r < BLOCK; r++) {
                clear(rows + r);
                for (int c = 0; c < BLOCK; c++)
                    rows[r].lane[c] = (real)(side ? block[c][r] * scales[c] * fabs(scales[r])
                                                  : block[r][c] * scales[r] * fabs(scales[c]));
            }
            eliminate(context, side, scales, rows, (real *)l.side[side].scale + (int64_t)node * SQUARE);
            for (int r = 0; r < BLOCK; r++)
                for (int c = r; c < BLOCK; c++) columns[c * BLOCK + r] = rows[r].lane[c];
            for (int64_t k = 0; k < blocks * COARSE_BLOCK; k++) {
                Node column;
                clear(&column);
                add_rows(&column, BLOCK, columns, spread + k * BLOCK, 1);
                store((real *)l.side[side].spread + first * OBLONG + k * BLOCK, &column);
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

INLINE void gather_lower(const Level *l, int32_t low, int32_t node, int32_t row, int count, real *blocks, Set *lower) {
    const int64_t length = l->matrix.row_start[row + 1] - l->matrix.row_start[row];
    FOR_ENTRIES(j, l->matrix) {
        const int32_t column = l->matrix.column[j], other = l->node_of_row[column];
        if (other < low || other >= node) continue;
        real *target = blocks + place_in(lower, other) * SQUARE + l->lane_of_row[column];
        const double scale = fabs(l->row_scale[column]);
        UNROLL for (int r = 0; r < count; r++)
            target[r * BLOCK] += (real)(l->matrix.value[j + r * length] * scale * l->row_scale[row + r]);
    }
}

TASK(lower_task) {
    const Level l = *(Level *)context;
    const int32_t low = subtree_start(&l, index);
    FOR_RUN(node, l) {
        const int64_t first = l.lower_start[node];
        real *blocks = (real *)l.side[0].lower + first * SQUARE;
        for (int side = 0; side <= !l.symmetric; side++)
            memset((real *)l.side[side].lower + first * SQUARE, 0,
                   (size_t)(l.lower_start[node + 1] - first) * SQUARE * sizeof(real));
        Set lower = empty_set(&l, worker, l.lower_node + first);
        FOR_ROWS(&l.matrix, l.member + (int64_t)node * BLOCK, BLOCK) {
            if (count == BLOCK)
                gather_lower(&l, low, node, row, BLOCK, blocks, &lower);
            else
                for (int r = 0; r < count; r++) gather_lower(&l, low, node, row + r, 1, blocks + (lane + r) * BLOCK, &lower);
        }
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
    team_run(team, runs_of(level), diagonal_task, level);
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
            for (int r = 0; r < BLOCK; r++) UNROLL for (int c = 0; c < BLOCK; c++) columns[c * BLOCK + r] = block[r * BLOCK + c];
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
