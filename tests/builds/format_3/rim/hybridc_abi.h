/* What the Python runtime and the kernels pass to each other. cffi reads this file too. */
#ifndef HYBRIDC_ABI_H
#define HYBRIDC_ABI_H
#include <stdint.h>
#define HC_EXPORT __attribute__((visibility("default")))

enum hc_kind { HC_FACET, HC_EDGE, HC_VERTEX, HC_CELL };

enum hc_status {
    HC_OK,
    HC_NEEDS_WORKSPACE,   /* call again with workspace_size vectors */
    HC_NEEDS_PIVOTING,    /* assemble again with pivoting set */
    HC_SINGULAR_OPERATOR, /* failed_item and failed_operator say which */
    HC_SINGULAR_BLOCK,
    HC_NOT_FINITE,
    HC_POOR_BASIS,
    HC_BAD_DATA /* a formula or a field is not finite */
};

/* Row i is values[offsets[i]] up to values[offsets[i + 1]]. */
typedef struct {
    const int64_t *offsets;
    const int32_t *values;
} hc_table;

/* Entity i has the points offsets[i] up to offsets[i + 1]. Each is its coordinates, a weight and, on a facet, the unit
 * normal on the side of the facet's own orientation, or on an edge its unit tangent. The weights add up to the measure. */
typedef struct {
    const int64_t *offsets;
    const double *values;
} hc_point_table;

typedef struct {
    const double *points;
    const int32_t *facet_cells;
    const int8_t *facet_signs;
    hc_table facet_vertices;
    hc_table corners;          /* each cell's vertices, in any order */
    hc_table cell_entities[3]; /* by hc_kind */
    hc_table simplices[4];     /* by hc_kind; offsets count simplices, and are null where each entity is one */
    hc_point_table curved_cells, curved_facets, curved_edges; /* the own rules of curved cells and their entities */
    const double *slopes[2];     /* by hc_kind, of the normals or tangents: [point][component][axis] */
    const int64_t *state_starts; /* each cell's first point in a State */
} hc_mesh;

/* Items are cells, or pairs of cells that share a facet. All items of a group have the same local sizes.
 * A node is a run of global unknowns on one entity. */
typedef struct {
    int64_t items, first_item;
    const int32_t *cells[2];
    const int32_t *shared[2]; /* the shared facet's place in each cell's list */
    int32_t counts[2][3];
    int32_t cell_simplices, facet_simplices; /* upper bounds */
    int32_t size, condensed;                 /* local unknowns, and how many leading ones are eliminated */
    int32_t nodes_per_item, kept_nodes;      /* kept nodes come first */
    const int32_t *nodes;                    /* [item][node] */
    const int32_t *member_starts, *members;  /* each node's local unknowns, in global order */
    const uint8_t *couples;                  /* [kept node][kept node] */
    int32_t *places; /* [item][kept node][kept node]: 2 * offset in the row + (first to write it), or -1 */
    uint64_t present[2]; /* by side: bit i says that field i, which lives on some tags only, is in the layout */
    int32_t edge_points; /* of the own rule of each edge */
} hc_group;

/* A node's rows in two matrices that share one array: the free columns, and the fixed ones. */
typedef struct {
    int64_t start[2], first_item[2]; /* the first cell and the first pair of cells that add to them */
    int32_t length[2];
} hc_rows;

/* Nodes are numbered free, then fixed, then condensed. */
typedef struct {
    int64_t free_nodes, kept_nodes;
    const int64_t *node_starts;
    hc_rows *rows;
    double *values;
    int32_t *columns;
    double *vector;
} hc_system;

typedef struct {
    int32_t size;
    const double *points, *weights;
} hc_rule;

/* A Constant on an entity seen from a cell is values[cell * cell_stride + entity * entity_stride]. */
typedef struct {
    const double *values;
    int64_t cell_stride, entity_stride;
} hc_value;

/* A Coefficient at the points that hc_points gave, as [simplex][point][lane]. Stride 0 repeats one vector. */
typedef struct {
    const double *values;
    int64_t stride;
} hc_samples;

/* An addition that must wait for earlier chunks, so that sums do not depend on the threads. Only C reads these. */
typedef struct {
    double *target, value;
} hc_deferred;

/* One chunk of a group: items begin to end, where begin is a multiple of the lane count. */
typedef struct {
    const hc_mesh *mesh;
    const hc_group *group;
    const hc_system *system;
    int64_t begin, end;
    const hc_rule *rules;
    const uint8_t **masks;
    const hc_value *values;
    hc_samples *samples;
    const double *state;
    double *factors; /* of the group's condensed blocks; null leaves vectors uncondensed */
    int32_t pivoting, symmetric;
    double *exports; /* [item of the chunk][...]; an assembly kernel writes its local matrices here instead of scattering */
    hc_deferred *deferred; /* null adds at once */
    int64_t deferred_count;
    double *workspace; /* aligned to a vector */
    int64_t workspace_size;
    int64_t failed_item;
    int32_t failed_operator;
    const double *second;  /* laid out like `state`: the history of a time step, or an adjoint solution */
    const double **memory; /* each State, as [point of a cell][component] */
    double **updates;      /* the same, to be written */
    int32_t transposed;    /* the kept factors stand for the transposed matrix */
    int64_t done;          /* items of the chunk before `begin`, where it runs in parts */
    double *tables;        /* null, or where a kernel keeps what depends on the mesh alone, for the whole group */
    int32_t tables_filled;
} hc_call;

enum hc_operation {
    HC_DO_NUMBER, HC_DO_TIME, HC_DO_COORDINATE, HC_DO_STORE, HC_DO_SCALE, HC_DO_ADD_SCALED, HC_DO_MULTIPLY, HC_DO_DIVIDE,
    HC_DO_CONDITIONAL, HC_DO_SQRT, HC_DO_EXP, HC_DO_LN, HC_DO_ABS, HC_DO_SIGN, HC_DO_NOT, HC_DO_SIN, HC_DO_COS, HC_DO_TAN,
    HC_DO_ASIN, HC_DO_ACOS, HC_DO_ATAN, HC_DO_SINH, HC_DO_COSH, HC_DO_TANH, HC_DO_ATAN2, HC_DO_POW, HC_DO_MIN, HC_DO_MAX,
    HC_DO_LT, HC_DO_LE, HC_DO_EQ, HC_DO_AND, HC_DO_OR
};

/* Targets and operands are registers, but HC_DO_STORE's target is a component. HC_DO_COORDINATE's number is an axis. */
typedef struct {
    int32_t operation, target, operands[3];
    double number;
} hc_instruction;

/* A Coefficient that C evaluates: a formula if it has a program, or else a polynomial on each cell or entity. */
typedef struct {
    const hc_instruction *program;
    int32_t length, registers;
    double time;
    const double *origins, *frames, *coefficients; /* as in a PolynomialField, with a row every `strides` numbers */
    int64_t strides[3];
    int32_t on_cells, dimension, degree;
    int32_t components, use_count;
    const int32_t *uses; /* pairs of a place among the call's samples and a component */
} hc_source;

/* The sources at the points of one rule. They are zero outside (mask or or_cells) and within, each of which may be null. */
typedef struct {
    int32_t kind, side, shared, nudge, count;
    const hc_rule *rule;
    int64_t rows_per_item; /* an upper bound on its simplices */
    const uint8_t *mask, *or_cells, *within;
    const hc_source *sources;
} hc_sampler;

HC_EXPORT int hc_lanes(void);
HC_EXPORT void hc_fan_facets(const hc_mesh *mesh, int64_t facets, int by_position, int32_t *triangles, uint8_t *failed);
HC_EXPORT void hc_fan_cells(const hc_mesh *mesh, int64_t cells, int64_t *offsets, int32_t *simplices, uint8_t *failed);
HC_EXPORT void hc_list_corners(const hc_mesh *mesh, int64_t cells, int32_t *last_cell, int64_t *offsets, int32_t *corners);
HC_EXPORT int hc_points(hc_call *call, int kind, int side, int shared, int nudge, const hc_rule *rule, int64_t capacity, int64_t *rows, double *x, int32_t *cells, int32_t *entities);
HC_EXPORT int hc_sample_and_run(hc_call *call, int (*kernel)(hc_call *), const hc_sampler *samplers, int count, int whole);
HC_EXPORT void hc_find_facets(const hc_mesh *mesh, int64_t count, const int32_t *facets, int32_t *places);
HC_EXPORT void hc_list_nodes(const hc_mesh *mesh, const hc_group *group, int kind, int side, int shared, const int32_t *node_of_entity, int32_t *nodes);
HC_EXPORT void hc_sparsity(hc_system *system, const hc_group *groups, int count, int64_t *offsets, int32_t *uses, int32_t *seen, int64_t *entries);
HC_EXPORT void hc_row_pointers(const hc_system *system, int fixed, int wide, void *pointers);
HC_EXPORT int64_t hc_factor_size(const hc_call *call);
HC_EXPORT int hc_condense_vector(hc_call *call);
HC_EXPORT int hc_recover(hc_call *call);
HC_EXPORT void hc_commit(const hc_deferred *deferred, int64_t count);

#endif
