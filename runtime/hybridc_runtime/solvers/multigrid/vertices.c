/* The weights that give a row's coefficient in the least-squares linear fit of the values at its entity's vertices. */
#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>

#include "coarsening.h"
#include "specialise.h"
#include "team.h"

INLINE double dot(int64_t count, const double *x, const double *y) {
    double sum = 0;
    for (int64_t i = 0; i < count; i++) sum += x[i] * y[i];
    return sum;
}

/* Pivoted Gram-Schmidt on the centred coordinates of `count` vertices, each followed by its own row of the identity.
 * The first `rank` become orthonormal linear functions: their vertex values, then their gradients. */
INLINE void orthonormalise(int64_t count, int dim, int rank, double **axis) {
    for (int k = 0; k < rank; k++) {
        double longest = 0;
        for (int d = k; d < dim; d++) {
            const double length = dot(count, axis[d], axis[d]);
            if (length > longest) {
                double *other = axis[k];
                axis[k] = axis[d], axis[d] = other, longest = length;
            }
        }
        const double scale = longest > 0 ? 1 / sqrt(longest) : 0;
        for (int64_t v = 0; v < count + dim; v++) axis[k][v] *= scale;
        for (int d = k + 1; d < dim && k + 1 < rank; d++) {
            const double overlap = dot(count, axis[k], axis[d]);
            for (int64_t v = 0; v < count + dim; v++) axis[d][v] -= overlap * axis[k][v];
        }
    }
}

TASK(count_task) {
    const Fit f = *(Fit *)context;
    FOR_SHARE(node, f.nodes, f.chunks) {
        if (f.node_entity_dim[node] != f.entity_dim) continue;
        const int64_t *corners = f.vertex_start + f.node_entity[node];
        for (int64_t row = f.node_start[node]; row < f.node_start[node + 1]; row++)
            f.row_start[row + 1] = f.degree[row] <= 1 && f.component[row] >= 0 ? corners[1] - corners[0] : 0;
    }
}

/* Leaves the length of each row, which the caller sums into starts. */
void count_fits(void *team, Fit *fit) { team_run(team, fit->chunks, count_task, fit); }

/* `work` has room for three runs of count + 3 numbers. */
INLINE void fit_node(const Fit *f, int64_t node, const int32_t *corners, int64_t count, int dim, int rank,
                     double *work) {
    double centre[3] = {0}, *axis[3] = {work, work + count + 3, work + 2 * (count + 3)};
    const double share = 1.0 / (double)count;
    for (int d = 0; d < dim; d++) {
        for (int64_t v = 0; v < count; v++) axis[d][v] = f->points[(int64_t)corners[v] * dim + d];
        for (int64_t v = 0; v < count; v++) centre[d] += share * axis[d][v];
        for (int64_t v = 0; v < count; v++) axis[d][v] -= centre[d];
        for (int e = 0; e < dim; e++) axis[d][count + e] = d == e;
    }
    orthonormalise(count, dim, rank, axis);
    for (int64_t row = f->node_start[node]; row < f->node_start[node + 1]; row++) {
        if (f->row_start[row] == f->row_start[row + 1]) continue;
        const double *moments = f->linear + row * (dim + 1);
        double slopes[3] = {0};
        for (int k = 0; k < rank; k++)
            for (int d = 0; d < dim; d++) slopes[k] += axis[k][count + d] * (moments[1 + d] - moments[0] * centre[d]);
        for (int64_t v = 0; v < count; v++) {
            double weight = moments[0] * share;
            for (int k = 0; k < rank; k++) weight += slopes[k] * axis[k][v];
            f->column[f->row_start[row] + v] = corners[v] * f->components + f->component[row];
            f->value[f->row_start[row] + v] = weight;
        }
    }
}

TASK(fill_task) {
    const Fit f = *(Fit *)context;
    int64_t room = 0;
    double *work = NULL;
    FOR_SHARE(node, f.nodes, f.chunks) {
        if (f.node_entity_dim[node] != f.entity_dim) continue;
        const int64_t *start = f.vertex_start + f.node_entity[node], count = start[1] - start[0];
        if (count + 3 > room) {
            free(work);
            room = 2 * (count + 3);
            if (!(work = malloc(3 * (size_t)room * sizeof *work))) {
                atomic_store((atomic_int *)&((Fit *)context)->failed, 1);
                return;
            }
        }
        if (count == 2 && f.dim == 2 && f.entity_dim == 1) /* constants for the most common entities */
            fit_node(&f, node, f.vertex + *start, 2, 2, 1, work);
        else if (count == 3 && f.dim == 3 && f.entity_dim == 2)
            fit_node(&f, node, f.vertex + *start, 3, 3, 2, work);
        else
            fit_node(&f, node, f.vertex + *start, count, f.dim, f.entity_dim, work);
    }
    free(work);
}

void fill_fits(void *team, Fit *fit) { team_run(team, fit->chunks, fill_task, fit); }
