"""Turn the faces of polyhedra outwards."""

import numpy as np

from hybridc_runtime.arrays import components, dot, edge_keys, first_appearance, gather
from hybridc_runtime.hashing import cycle_hashes
from hybridc_runtime.mesh.geometry.measures import facet_moments, first_vertices
from hybridc_runtime.mesh.topology.incidence import composed
from hybridc_runtime.ragged import Ragged


def outward_signs(points: np.ndarray, loops: Ragged, cell_offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each loop, +1 if it runs counter-clockwise seen from outside its cell, else -1; and which cells are open."""
    cells = Ragged(cell_offsets, np.arange(len(loops), dtype=np.int32))
    hashes = cycle_hashes(loops, len(points))
    cones = _cone_volumes(points, loops, cells)

    def is_open(signs: np.ndarray) -> np.ndarray:
        return cells.reduce(np.add, hashes * signs) != 0

    signs = np.ones(len(loops), np.int8)
    doubtful = is_open(signs)
    if doubtful.any():
        # Right for convex cells. The closure test finds the others, unless a cavity closes by itself.
        faces = cells.positions(doubtful)
        signs[faces] = np.where(cones[faces] < 0, -1, 1)
        doubtful = is_open(signs) | _has_cavity(loops, cells, doubtful)
    if doubtful.any():
        faces = cells.positions(doubtful)
        signs[faces] = _propagated_signs(loops.take(faces), cells.owners[faces], cones[faces])
        doubtful = is_open(signs)
    signs[cells.positions(cells.reduce(np.add, cones * signs) < 0)] *= -1
    return signs, doubtful


def _has_cavity(loops: Ragged, cells: Ragged, among: np.ndarray) -> np.ndarray:
    """Which cells fail Euler's formula for one shell. Two shells need at least eight faces."""
    found = among & (cells.counts >= 8)
    if found.any():
        chosen = cells.take(np.flatnonzero(found))
        num_edges = chosen.reduce(np.add, loops.counts[chosen.values]) // 2
        found[found] = composed(chosen, loops).counts - num_edges + chosen.counts != 2
    return found


def _cone_volumes(points: np.ndarray, loops: Ragged, cells: Ragged) -> np.ndarray:
    """Three times the signed volume between each face and the mean of its cell's face centroids."""
    vectors, centres = facet_moments(points, loops)
    anchors = first_vertices(loops)
    cones = np.empty(len(loops))
    for _, faces in cells.blocks():
        x = gather(points, anchors[faces])
        spokes = x - x[:, :1] + gather(centres, faces)
        cones[faces] = dot(spokes - spokes.mean(axis=1, keepdims=True), gather(vectors, faces))
    return cones


def _propagated_signs(loops: Ragged, cell_of_loop: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Make faces agree across each edge that just two of them share. A cell's lesser shells bound cavities."""
    tails, heads, faces = loops.values, loops.following(), loops.owners
    edges, first = first_appearance(edge_keys(tails, heads), cell_of_loop[faces])
    second = np.flatnonzero((np.bincount(edges)[edges] == 2) & (first[edges] != np.arange(len(edges))))
    partner = first[edges[second]]
    # Node 2f is face f as given and node 2f + 1 is its reverse.
    a, b = 2 * faces[second], 2 * faces[partner] + (tails[second] == tails[partner])
    sides = components(2 * len(loops), np.concatenate([a, a ^ 1]), np.concatenate([b, b ^ 1])).reshape(-1, 2)
    signs, shells = np.where(sides[:, 0] < sides[:, 1], 1, -1), sides.min(axis=1)
    volumes = np.bincount(shells, cones * signs)[shells]
    largest = np.zeros(cell_of_loop.max() + 1)
    np.maximum.at(largest, cell_of_loop, np.abs(volumes))
    return signs * np.where(volumes < 0, -1, 1) * np.where(np.abs(volumes) < largest[cell_of_loop], -1, 1)
