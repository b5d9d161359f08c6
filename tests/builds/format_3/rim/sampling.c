/* Run a kernel on Coefficients that C can evaluate, a few cells at a time, so that points and values stay in cache. */
#include "bases.h"

#define REGISTER 16        /* vectors that an instruction works on, which hides the cost of choosing it */
#define VECTORS_AT_ONCE 256 /* of points; enough to hide the kernel's start */

/* `x` has an axis, and `out` a component, every `stride` vectors. */
static void run_formula(const hc_source *source, int n, const vec *x, ptrdiff_t stride, vec *registers, vec *out) {
    for (const hc_instruction *step = source->program; step < source->program + source->length; step++) {
        const vec *a = registers + step->operands[0] * REGISTER, *b = registers + step->operands[1] * REGISTER;
        const vec *c = registers + step->operands[2] * REGISTER, number = hc_splat(step->number);
        vec *result = step->operation == HC_DO_STORE ? out + step->target * stride : registers + step->target * REGISTER;
#define DO(name, value)                                \
    case HC_DO_##name:                                 \
        for (int i = 0; i < n; i++) result[i] = value; \
        break;
        switch (step->operation) {
            DO(NUMBER, number)
            DO(TIME, hc_splat(source->time))
            DO(COORDINATE, x[(int)step->number * stride + i])
            DO(STORE, a[i])
            DO(SCALE, number * a[i])
            DO(ADD_SCALED, a[i] + number * b[i])
            DO(MULTIPLY, a[i] * b[i])
            DO(DIVIDE, a[i] / b[i])
            DO(CONDITIONAL, hc_conditional(a[i], b[i], c[i]))
#define UNARY(name, function) DO(name, hc_##function(a[i]))
#define BINARY(name, function) DO(name, hc_##function(a[i], b[i]))
            UNARY(SQRT, sqrt) UNARY(EXP, exp) UNARY(LN, ln) UNARY(ABS, abs) UNARY(SIGN, sign) UNARY(NOT, not)
            UNARY(SIN, sin) UNARY(COS, cos) UNARY(TAN, tan) UNARY(ASIN, asin) UNARY(ACOS, acos) UNARY(ATAN, atan)
            UNARY(SINH, sinh) UNARY(COSH, cosh) UNARY(TANH, tanh)
            BINARY(ATAN2, atan2) BINARY(POW, pow) BINARY(MIN, min) BINARY(MAX, max)
            BINARY(LT, lt) BINARY(LE, le) BINARY(EQ, eq) BINARY(AND, and) BINARY(OR, or)
        }
    }
}

HC_INLINE vec gathered(const double *table, int64_t stride, const int32_t *rows, int column) {
#define ENTRY(lane) table[rows[lane] * stride + column]
    return HC_EACH(ENTRY);
#undef ENTRY
}

/* The powers of z, y and x in the order of Horner's rule, in e variables. */
#define FOR_POWERS(power, variables, highest) for (int power = e >= variables ? highest : 0; power >= 0; power--)
#define FOR_FOUR(p) HC_UNROLL(4) for (int p = 0; p < 4; p++)

/* At the n points of one simplex in each lane, four at a time, so that the sums do not wait for each other. */
HC_INLINE void run_polynomial(int e, const hc_source *source, const int32_t *rows, int n, const vec *x, ptrdiff_t stride,
                              vec *ordered, vec *out) {
    const int degree = source->degree, count = hc_count(e, degree);
    vec origin[HC_DIM], frame[HC_DIM][HC_DIM], *next = ordered;
    for (int j = 0; e && j < HC_DIM; j++) {
        origin[j] = gathered(source->origins, source->strides[0], rows, j);
        for (int i = 0; i < e; i++) frame[i][j] = gathered(source->frames, source->strides[1], rows, i * HC_DIM + j);
    }
    for (int component = 0; component < source->components; component++)
        FOR_POWERS(c, 3, degree) FOR_POWERS(b, 2, degree - c) FOR_POWERS(a, 1, degree - c - b) {
            const int monomial = hc_count(e, a + b + c - 1) + (e == 3 ? hc_count(2, b + c - 1) + c : b);
            *next++ = gathered(source->coefficients, source->strides[2], rows, component * count + monomial);
        }
    for (int q = 0; q < n; q += 4) {
        vec local[3][4] = {{{0}}};
        HC_UNROLL(3) for (int j = 0; j < HC_DIM; j++)
            HC_UNROLL(3) for (int i = 0; i < e; i++)
                FOR_FOUR(p) local[i][p] += frame[i][j] * (x[j * stride + hc_min_int(q + p, n - 1)] - origin[j]);
        next = ordered;
        for (int component = 0; component < source->components; component++) {
            vec in_z[4] = {{0}};
            FOR_POWERS(c, 3, degree) {
                vec in_y[4] = {{0}};
                FOR_POWERS(b, 2, degree - c) {
                    vec in_x[4] = {{0}};
                    FOR_POWERS(a, 1, degree - c - b) {
                        FOR_FOUR(p) in_x[p] = in_x[p] * local[0][p] + *next;
                        next++;
                    }
                    FOR_FOUR(p) in_y[p] = in_y[p] * local[1][p] + in_x[p];
                }
                FOR_FOUR(p) in_z[p] = in_z[p] * local[2][p] + in_y[p];
            }
            FOR_FOUR(p) out[component * stride + hc_min_int(q + p, n - 1)] = in_z[p];
        }
    }
}

/* The points of some cells, with room for `stride` vectors on each axis. */
typedef struct {
    vec *x;
    int32_t *cells, *entities;
    int64_t rows;
    ptrdiff_t stride;
} points;

static void evaluate(const hc_source *source, const points *at, int size, vec *scratch, vec *out) {
    for (int64_t i = 0, total = at->rows * size; source->program && i < total; i += REGISTER)
        run_formula(source, total - i < REGISTER ? (int)(total - i) : REGISTER, at->x + i, at->stride, scratch, out + i);
    for (int64_t row = 0; !source->program && row < at->rows; row++) {
        const int32_t *rows = (source->on_cells ? at->cells : at->entities) + row * HC_LANES;
#define POLYNOMIAL(e) run_polynomial(e, source, rows, size, at->x + row * size, at->stride, scratch, out + row * size)
        if (source->degree == 0) POLYNOMIAL(0);
        else if (source->dimension == HC_DIM) POLYNOMIAL(HC_DIM);
        else if (source->dimension == 1) POLYNOMIAL(1);
        else POLYNOMIAL(HC_DIM - 1);
    }
}

/* Zeroes the values outside the set where the form asks for them, and returns whether the rest are finite. */
static int restrict_to_set(const hc_sampler *sampler, const points *at, vec *values) {
    const int size = sampler->rule->size;
    vec poison = {0};
    for (int64_t row = 0; row < at->rows; row++, values += size) {
        const int32_t *cells = at->cells + row * HC_LANES, *entities = at->entities + row * HC_LANES;
        for (int lane = 0; (sampler->mask || sampler->within) && lane < HC_LANES; lane++) {
            const int in_mask = !sampler->mask || sampler->mask[entities[lane]] || (sampler->or_cells && sampler->or_cells[cells[lane]]);
            if (in_mask && (!sampler->within || sampler->within[cells[lane]])) continue;
            for (int q = 0; q < size; q++) values[q][lane] = 0;
        }
        vec in_row = {0};
        for (int q = 0; q < size; q++) in_row += values[q] * 0;
        poison += in_row;
    }
    return !hc_any(poison != 0);
}

static int64_t scratch_for(const hc_source *source) {
    return source->program ? source->registers * REGISTER : source->components * hc_count(source->dimension, source->degree);
}

/* Points the part's samples at values in its workspace, from `used` on. Returns HC_NEEDS_WORKSPACE with the whole need. */
static int sample(hc_call *part, int64_t *used, const hc_sampler *sampler, int64_t vectors_of_items) {
    const int64_t capacity = vectors_of_items * sampler->rows_per_item;
    points at = {.stride = capacity * sampler->rule->size};
    int64_t components = 0, scratch_size = 0;
    for (const hc_source *source = sampler->sources; source < sampler->sources + sampler->count; source++) {
        components += source->components;
        if (scratch_for(source) > scratch_size) scratch_size = scratch_for(source);
    }
    vec *values = hc_reserve(part, used, components * at.stride);
    int64_t borrowed = *used;
    at.x = hc_reserve(part, &borrowed, HC_DIM * at.stride);
    at.cells = (int32_t *)hc_reserve(part, &borrowed, capacity), at.entities = at.cells + capacity * HC_LANES;
    vec *scratch = hc_reserve(part, &borrowed, scratch_size);
    if (hc_lacks_workspace(part, borrowed)) return HC_NEEDS_WORKSPACE;
    hc_call rest = *part;
    rest.workspace += borrowed * HC_LANES, rest.workspace_size -= borrowed;
    const int status = hc_points(&rest, sampler->kind, sampler->side, sampler->shared, sampler->nudge, sampler->rule,
                                 capacity, &at.rows, (double *)at.x, at.cells, at.entities);
    part->workspace_size = borrowed + rest.workspace_size;
    if (status) return status;
    for (const hc_source *source = sampler->sources; source < sampler->sources + sampler->count; source++) {
        evaluate(source, &at, sampler->rule->size, scratch, values);
        for (const int32_t *use = source->uses; use < source->uses + 2 * source->use_count; use += 2) {
            if (!restrict_to_set(sampler, &at, values + use[1] * at.stride)) return HC_BAD_DATA;
            part->samples[use[0]] = (hc_samples){(const double *)(values + use[1] * at.stride), 1};
        }
        values += source->components * at.stride;
    }
    return HC_OK;
}

/* With `whole`, the caller has filled in other samples, for the whole chunk. After HC_NEEDS_WORKSPACE the same call
 * goes on where it stopped. */
int hc_sample_and_run(hc_call *call, int (*kernel)(hc_call *), const hc_sampler *samplers, int count, int whole) {
    int64_t vectors_of_points = 1, step = call->end - call->begin;
    for (int i = 0; i < count; i++) vectors_of_points += samplers[i].rows_per_item * samplers[i].rule->size;
    if (!whole) step = (1 + VECTORS_AT_ONCE / vectors_of_points) * HC_LANES;
    while (call->begin < call->end) {
        hc_call part = *call;
        if (part.end > part.begin + step) part.end = part.begin + step;
        int64_t used = 0;
        for (int i = 0; i < count; i++) {
            const int status = sample(&part, &used, &samplers[i], (step + HC_LANES - 1) / HC_LANES);
            call->workspace_size = part.workspace_size;
            if (status) return status;
        }
        part.workspace += used * HC_LANES, part.workspace_size -= used;
        const int status = kernel(&part);
        call->workspace_size = used + part.workspace_size, call->deferred_count = part.deferred_count;
        call->failed_item = part.failed_item, call->failed_operator = part.failed_operator;
        if (status) return status;
        call->done += part.end - part.begin, call->begin = part.end;
    }
    return HC_OK;
}
