/* Whether a scaled matrix equals its transpose. Most that do not are found out in their first rows. */
#include "tiles.h"

static const double ROUNDING = 2e-14; /* of entries of order 1 */

int is_symmetric(const Tree *tree, const Sparse *a, const double *row_scale, const double *column_scale) {
    const Graph g = tree->graph;
    const Scalar *value = a->value;
    for (int32_t node = 0; node < g.nodes; node++)
        for (int32_t row = g.first_row[node]; row < g.first_row[node + 1]; row++) {
            const Scalar *entry = value + a->row_start[row];
            for (int64_t link = g.link_start[node]; link < g.link_start[node + 1] && g.neighbour[link] <= node; link++)
                for (int32_t column = g.first_row[g.neighbour[link]]; column < g.first_row[g.neighbour[link] + 1];
                     column++) {
                    const Scalar mirrored = value[a->row_start[column] + g.mirror[link] + row - g.first_row[node]];
                    const Scalar difference = *entry++ * row_scale[row] * column_scale[column] -
                                              mirrored * row_scale[column] * column_scale[row];
                    if (!(magnitude(difference) <= ROUNDING)) return 0;
                }
        }
    return 1;
}
