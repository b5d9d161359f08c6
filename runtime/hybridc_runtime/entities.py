"""The kinds of mesh entity, as the compiler and the runtime both name them."""

LOOPED_KINDS = ("facet", "edge", "vertex")  # a cell has several of each; in the order of the kernels' hc_kind


def entity_dimension(kind: str, dim: int) -> int:
    return {"global": dim, "cell": dim, "facet": dim - 1, "edge": 1, "vertex": 0}[kind]
