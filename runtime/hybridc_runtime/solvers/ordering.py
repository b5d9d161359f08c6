"""Nested dissection along the mesh. SuperLU factors two to three times faster with it than with minimum degree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.structure import Structure

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh

FEWEST_ENTRIES = 100_000
LEAF_CELLS = 3
MAX_DEPTH = 50  # paths through the tree must be exact as floats
POOR_SEPARATORS = 4.0  # times the size that a uniform mesh gives


def dissect(matrix: sp.csr_matrix, structure: Structure, rows: np.ndarray) -> np.ndarray | None:
    """An elimination order for a matrix with these of the structure's rows, or None to leave it to minimum degree.

    A place in the tree of cuts is the path to any leaf below it, as bits, and a height: the bits that do not count.
    """
    if matrix.nnz < FEWEST_ENTRIES:
        return None
    unknowns = structure.unknowns()
    mesh = unknowns.mesh
    node = np.repeat(np.arange(len(unknowns.node_entity)), np.diff(unknowns.node_starts))[rows]
    is_first = np.diff(node, prepend=-1) > 0
    first = np.flatnonzero(is_first)
    path, height = _places(mesh, unknowns.node_entity_dim[node[first]], unknowns.node_entity[node[first]])
    node = np.cumsum(is_first) - 1
    # Where two sides of a cut still meet, as in DG or across a period, the lower one joins the separator.
    entries = matrix[first].tocoo()
    here, there = entries.row, node[entries.col]
    lowest, highest = path >> height << height, path | ((1 << height) - 1)
    crossing = highest[here] < lowest[there]
    here, there = here[crossing], there[crossing]
    np.maximum.at(height, here, _bit_length(path[here] ^ path[there]))
    key = (path | ((1 << height) - 1)) * 64 + height
    separators = np.unique(key, return_counts=True)[1].astype(float)
    if np.sum(separators**3) > (POOR_SEPARATORS * len(first) ** (1 - 1 / mesh.dim)) ** 3:
        return None
    return np.argsort(key[node], kind="stable")


def _bit_length(numbers: np.ndarray) -> np.ndarray:
    return np.frexp(numbers)[1].astype(np.int64)


def _places(mesh: Mesh, entity_dim: np.ndarray, entity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entity goes to the lowest place that is above all its cells, and a global number to the root."""
    cell_path = _bisect_cells(mesh)
    low, high = np.zeros(len(entity), np.int64), np.full(len(entity), cell_path.max())
    for dim in range(mesh.dim + 1):
        chosen = entity_dim == dim
        if not chosen.any():
            continue
        if dim == mesh.dim:
            low[chosen] = high[chosen] = cell_path[entity[chosen]]
            continue
        faces = mesh.faces(mesh.dim, dim)
        paths = np.repeat(cell_path, faces.counts)
        for ends, extreme, start in ((low, np.minimum, cell_path.max()), (high, np.maximum, 0)):
            values = np.full(mesh.num_faces(dim), start, np.int64)
            extreme.at(values, faces.values, paths)
            ends[chosen] = values[entity[chosen]]
    return low, _bit_length(low ^ high)


def _bisect_cells(mesh: Mesh) -> np.ndarray:
    """Each cell's path. Every part is halved at its mean, across the axis that cuts the fewest facets."""
    centres = np.ascontiguousarray(mesh.cell_centroids.T)
    left, right = mesh.facet_cells[mesh.facet_cells[:, 1] >= 0].T.astype(np.intp)
    path, part = np.zeros(mesh.num_cells, np.int64), np.zeros(mesh.num_cells, np.intp)
    for _ in range(MAX_DEPTH):
        sizes = np.bincount(part)
        if sizes.max() <= LEAF_CELLS:
            break
        side, fewest = np.zeros(len(part), bool), np.full(len(sizes), np.inf)
        for x in centres:
            above = x > (np.bincount(part, x) / sizes)[part]
            upper = np.bincount(part, above)
            cuts = 1 + np.bincount(part[left[above[left] != above[right]]], minlength=len(sizes))
            cost = np.divide(cuts, upper * (sizes - upper), out=fewest.copy(), where=(upper > 0) & (upper < sizes))
            side = np.where((cost < fewest)[part], above, side)
            fewest = np.minimum(cost, fewest)
        if not side.any():
            break
        path, part = 2 * path + side, 2 * part + side
        part = (np.cumsum(np.bincount(part) > 0) - 1)[part]
        together = side[left] == side[right]
        left, right = left[together], right[together]
    return path
