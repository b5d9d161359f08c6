/* The cycle of level.h, and conjugate gradients on (I + L)^-1 A (I + U)^-1, preconditioned by its middle factor. */
#include <math.h>

#include "blocks.h"

typedef struct {
    const Level *level;
    int height;
    const double *rhs;
    double *out;
    const Node *from;
    double factor;
    real step;
    double sums[MAX_CHUNKS];
} Pass;

static double sum_of(const Pass *pass, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += pass->sums[i];
    return sum;
}

/* Runs a task on the tree from the leaves up, or from the root down. */
static void walk(void *team, Pass *pass, Task task, int downwards) {
    const int depth = pass->level->depth;
    for (int i = 0; i <= depth; i++) {
        pass->height = downwards ? depth - i : i;
        team_run(team, 1 << (depth - pass->height), task, pass);
    }
}

INLINE Node lower_times(const Level *l, int32_t node, const Node *x) {
    const int64_t first = l->lower_start[node];
    return blocks_times(l->lower_start[node + 1] - (int32_t)first, (real *)l->side[0].lower + first * SQUARE,
                        l->lower_node + first, x);
}

/* residual = (I + L)^-1 times the scaled right-hand side. */
TASK(enter_task) {
    Pass *pass = context;
    const Level l = *pass->level;
    const int run = run_at(pass->height, index);
    Node *residual = l.residual;
    vec squares = {0};
    for (int32_t node = l.run_start[run]; node < l.run_start[run + 1]; node++) {
        real values[BLOCK];
        UNROLL for (int r = 0; r < BLOCK; r++) {
            const int32_t row = l.member[(int64_t)node * BLOCK + r];
            values[r] = row < 0 ? 0 : (real)(pass->rhs[row] * l.row_scale[row] * pass->factor);
        }
        Node own, known = lower_times(&l, node, residual);
        clear(&own);
        add_rows(&own, BLOCK, (real *)l.side[0].scale + (int64_t)node * SQUARE, values, 1);
        mask(&own);
        FOR_PIECES(p) {
            const vec piece = residual[node].piece[p] = own.piece[p] - known.piece[p];
            squares += piece * piece;
        }
    }
    pass->sums[run] = total(squares);
}

/* out = factor from + step out, in the matrix's own unknowns. `step` is 0 or 1. */
TASK(leave_task) {
    const Pass *pass = context;
    const Level l = *pass->level;
    FOR_SHARE(node, l.nodes, l.chunks) {
        const Node values = blocks_times(1, (real *)l.side[1].scale + node * SQUARE, &(int32_t){0}, pass->from + node);
        UNROLL for (int r = 0; r < BLOCK; r++) {
            const int32_t row = l.member[node * BLOCK + r];
            if (row < 0) continue;
            const double value = values.lane[r] * fabs(l.row_scale[row]) * pass->factor;
            pass->out[row] = pass->step != 0 ? pass->out[row] + value : value;
        }
    }
}

TASK(restrict_task) {
    const Level l = *((Pass *)context)->level;
    const Node *residual = l.residual;
    const real *blocks = l.side[1].transfer;
    const int32_t uses = l.use_start[l.coarse_nodes];
    FOR_SHARE(coarse, l.coarse_nodes, l.chunks) {
        vec sums[COARSE_BLOCK];
        UNROLL for (int c = 0; c < COARSE_BLOCK; c++) sums[c] = (vec){0};
        for (int32_t u = l.use_start[coarse]; u < l.use_start[coarse + 1]; u++) {
            if (OBLONG > 4 && u < uses - 16)
                fetch(blocks + (int64_t)l.use[u + 16].block * OBLONG, 0, OBLONG * sizeof(real));
            const real *block = blocks + (int64_t)l.use[u].block * OBLONG;
            UNROLL for (int c = 0; c < COARSE_BLOCK; c++)
                FOR_PIECES(p) sums[c] += load(block + c * BLOCK + p * LANES) * residual[l.use[u].node].piece[p];
        }
        UNROLL for (int c = 0; c < COARSE_BLOCK; c++) l.coarse_rhs[coarse * COARSE_BLOCK + c] = total(sums[c]);
    }
}

TASK(round_task) {
    Pass *pass = context;
    const Level l = *pass->level;
    double sum = 0;
    FOR_SHARE(i, (int64_t)l.coarse_nodes * COARSE_BLOCK, l.chunks) {
        ((real *)l.correction)[i] = (real)l.coarse_x[i];
        sum += l.coarse_x[i] * l.coarse_rhs[i];
    }
    pass->sums[index] = sum;
}

/* Solves the coarse problem for the residual, and returns its energy. */
static double correct(void *team, Pass *pass) {
    const Level *l = pass->level;
    const int64_t size = (int64_t)l->coarse_nodes * COARSE_BLOCK;
    if (!size) return 0;
    team_run(team, l->chunks, restrict_task, pass);
    if (l->next) {
        ((Level *)l->next)->cycle(team, l->next, l->coarse_rhs, l->coarse_x);
    } else {
        double *restrict x = l->coarse_x;
        memset(x, 0, (size_t)size * sizeof *x);
        for (int64_t j = 0; j < size; j++) {
            const double *restrict column = l->dense_inverse + j * size, weight = l->coarse_rhs[j];
            for (int64_t i = 0; i < size; i++) x[i] += column[i] * weight;
        }
    }
    team_run(team, l->chunks, round_task, pass);
    return sum_of(pass, l->chunks);
}

/* swept = direction = residual + (L P) correction + step direction. */
TASK(direction_task) {
    Pass *pass = context;
    const Level l = *pass->level;
    const real step = pass->step;
    Node *direction = l.direction, *swept = l.swept;
    vec slope = {0};
    FOR_SHARE(node, l.nodes, l.chunks) {
        Node sum = ((Node *)l.residual)[node];
        if (step != 0) FOR_PIECES(p) sum.piece[p] += step * direction[node].piece[p];
        for (int64_t k = l.transfer_start[node]; k < l.transfer_start[node + 1]; k++)
            add_rows(&sum, COARSE_BLOCK, (real *)l.side[0].transfer + k * OBLONG,
                     (real *)l.correction + (int64_t)l.transfer_node[k] * COARSE_BLOCK, 1);
        mask(&sum);
        FOR_PIECES(p) swept[node].piece[p] = direction[node].piece[p] = sum.piece[p];
        FOR_PIECES(p) slope += sum.piece[p] * ((Node *)l.residual)[node].piece[p];
    }
    pass->sums[index] = total(slope);
}

/* swept = (I + U)^-1 swept, by columns. As A = (I + L) + (I + U) - I, its energy is swept (2 direction - swept). */
TASK(backward_task) {
    Pass *pass = context;
    const Level l = *pass->level;
    const int run = run_at(pass->height, index);
    Node *swept = l.swept;
    vec curvature = {0};
    for (int32_t node = l.run_start[run + 1] - 1; node >= l.run_start[run]; node--) {
        const Node own = swept[node];
        FOR_PIECES(p) curvature += own.piece[p] * (2 * ((Node *)l.direction)[node].piece[p] - own.piece[p]);
        for (int64_t k = l.lower_start[node + 1] - 1; k >= l.lower_start[node]; k--) {
            Node sum, *target = swept + l.lower_node[k];
            clear(&sum);
            fetch((real *)l.side[1].lower + k * SQUARE, -AHEAD, SQUARE * sizeof(real));
            add_rows(&sum, BLOCK, (real *)l.side[1].lower + k * SQUARE, own.lane, 1);
            mask(&sum);
            FOR_PIECES(p) target->piece[p] -= sum.piece[p];
        }
    }
    pass->sums[run] = total(curvature);
}

/* A step along `swept`. By Eisenstat's trick (I + L)^-1 A swept = swept + (I + L)^-1 (direction - swept). */
TASK(advance_task) {
    Pass *pass = context;
    const Level l = *pass->level;
    const int run = run_at(pass->height, index);
    const real step = pass->step;
    Node *image = l.image, *x = l.x, *residual = l.residual;
    vec squares = {0};
    for (int32_t node = l.run_start[run]; node < l.run_start[run + 1]; node++) {
        const Node known = lower_times(&l, node, image);
        FOR_PIECES(p) {
            const vec swept = ((Node *)l.swept)[node].piece[p];
            const vec rest = image[node].piece[p] = ((Node *)l.direction)[node].piece[p] - swept - known.piece[p];
            const vec left = residual[node].piece[p] -= step * (swept + rest);
            x[node].piece[p] += step * swept;
            squares += left * left;
        }
    }
    pass->sums[run] = total(squares);
}

TASK(clear_task) {
    const Level *l = ((Pass *)context)->level;
    FOR_SHARE(node, l->nodes, l->chunks) clear((Node *)l->x + node);
}

static void leave(void *team, Pass *pass, const void *from, double factor, int adds, double *out) {
    pass->from = from, pass->factor = factor, pass->step = (real)adds, pass->out = out;
    team_run(team, pass->level->chunks, leave_task, pass);
}

/* x is set only in the level's rows. */
void cycle(void *team, void *level, const double *rhs, double *x) {
    const Level *l = level;
    Pass pass;
    pass.level = l, pass.rhs = rhs, pass.factor = 1;
    walk(team, &pass, enter_task, 0);
    for (int visit = 0; visit < l->visits; visit++) {
        const double weight = visit ? l->weight : 1;
        correct(team, &pass);
        pass.step = 0;
        team_run(team, l->chunks, direction_task, &pass);
        walk(team, &pass, backward_task, 1);
        leave(team, &pass, l->swept, weight, visit > 0, x);
        pass.step = (real)weight;
        if (visit + 1 < l->visits) walk(team, &pass, advance_task, 0);
    }
}

void link_cycle(Level *level) { level->cycle = cycle; }

/* Starts from zero with this multiple of the right-hand side. */
void descent_load(void *team, Level *level, Descent *state, const double *rhs, double factor) {
    Pass pass;
    pass.level = level, pass.rhs = rhs, pass.factor = factor;
    team_run(team, level->chunks, clear_task, &pass);
    walk(team, &pass, enter_task, 0);
    state->square = sum_of(&pass, runs_of(level));
    state->energy = state->square + correct(team, &pass);
}

void descent_step(void *team, Level *level, Descent *state) {
    Pass pass;
    pass.level = level, pass.step = state->previous > 0 ? (real)(state->energy / state->previous) : 0;
    team_run(team, level->chunks, direction_task, &pass);
    /* The slope equals the energy until a true residual replaces that of the recurrence. */
    const double slope = sum_of(&pass, level->chunks);
    walk(team, &pass, backward_task, 1);
    state->previous = state->energy, state->curvature = sum_of(&pass, runs_of(level));
    pass.step = (real)(state->length = slope / state->curvature);
    walk(team, &pass, advance_task, 0);
    state->square = sum_of(&pass, runs_of(level));
    state->energy = state->square + correct(team, &pass);
}

/* Adds a multiple of the solution so far to x, or of the last direction. */
void descent_add(void *team, Level *level, int last_step, double factor, double *x) {
    Pass pass;
    pass.level = level;
    leave(team, &pass, last_step ? level->swept : level->x, factor, 1, x);
}
