"""Detect cells that overlap.

Once every cell is outward and neighbours lie on opposite sides of their facets, the number of cells over a point is
the winding number of the boundary. So it is enough that the boundary does not cross itself and has nothing outside it.
"""

import numpy as np

from hybridc_runtime.arrays import (
    components,
    cross,
    dot,
    edge_keys,
    first_appearance,
    gather,
    norm,
    sorted_unique,
    unit,
)
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.geometry.measures import describe, resolution
from hybridc_runtime.mesh.geometry.search import meeting_boxes
from hybridc_runtime.mesh.repairs.boundary import Patch
from hybridc_runtime.mesh.repairs.stitching import side_tolerances
from hybridc_runtime.mesh.rounding import Rounding

MOST_PROBES = 20_000  # beyond these, one for each piece of the boundary and an even sample
NARROW = 100  # a gap of fewer contact tolerances than this is probably a flaw


def check_crossings(patch: Patch) -> None:
    """Refuse an edge that passes through a facet."""
    simplices, owners = patch.simplices
    tails, heads = patch.loops.values, patch.loops.following()
    first = first_appearance(edge_keys(tails, heads))[1]
    edges, edge_owners = np.column_stack([tails[first], heads[first]]), patch.loops.owners[first]
    ends, corners = patch.points[edges], patch.points[simplices]
    normals = unit(_normals(corners.T))
    for e, s in meeting_boxes(ends.min(axis=1), ends.max(axis=1), corners.min(axis=1), corners.max(axis=1)):
        limit = np.maximum(patch.tolerances[edge_owners[e]], patch.tolerances[owners[s]])
        a, b = (gather(patch.points, edges[e, end]) - gather(patch.points, simplices[s, 0]) for end in (0, 1))
        above, below = dot(a, normals[:, s]), dot(b, normals[:, s])
        through = (np.minimum(above, below) < -limit) & (np.maximum(above, below) > limit)
        e, s, limit = e[through], s[through], limit[through]
        hits = a[:, through] + (b - a)[:, through] * (above[through] / (above - below)[through])
        inside = np.flatnonzero(clearances(corners[s].T - corners[s, :1].T, normals[:, s], hits) > limit)
        if len(inside):
            k = inside[0]
            one, other = sorted(patch.cells[[edge_owners[e[k]], owners[s[k]]]])
            fault = f"cell {one} is self-intersecting" if one == other else f"cells {one} and {other} overlap"
            raise MeshError(f"{fault}: two facets cross at {describe(corners[s[k], 0] + hits[:, k])}")


def clearances(corners: np.ndarray, normals: np.ndarray, x: np.ndarray) -> np.ndarray:
    """How far inside its segment or triangle (dim, dim, n) each point lies, seen along the normal."""
    inward = []
    for corner in range(len(x)):
        tangent = unit(corners[:, corner] - corners[:, corner - 1])
        inward.append(dot(tangent if len(x) == 2 else cross(normals, tangent), x - corners[:, corner - 1]))
    return np.min(inward, axis=0)


def check_outside_is_empty(boundary: Patch) -> np.ndarray:
    """Refuse a boundary facet that lies in a cell. Returns the facets (in the patch) that face a very narrow gap."""
    simplices, owners = boundary.simplices
    corners = boundary.points[simplices].T
    extent = norm(corners[:, 1] - corners[:, 0]) + norm(corners[:, -1] - corners[:, 0])
    width = norm(_normals(corners)) / extent ** (len(corners) - 2)
    probes = np.flatnonzero(width > 1e3 * resolution(boundary.points[boundary.loops.values]).max())
    if len(probes) > MOST_PROBES:
        pieces = components(len(boundary.points), boundary.loops.values, boundary.loops.following())
        firsts = first_appearance(pieces[simplices[probes, 0]])[1]
        probes = sorted_unique(np.concatenate([probes[firsts], probes[:: len(probes) // MOST_PROBES + 1]]))
    windings, gaps = _cast_rays(boundary, probes, 0)
    covered = probes[windings != 0]
    for attempt in (1, 2):  # a ray that grazes an edge may miscount, but not in three directions
        covered = covered[_cast_rays(boundary, covered, attempt)[0] != 0] if len(covered) else covered
    if len(covered):
        where = describe(corners[..., covered[0]].mean(axis=1))
        raise MeshError(f"cell {boundary.cells[owners[covered[0]]]} overlaps another cell, or itself, near {where}")
    narrow = NARROW * side_tolerances(boundary.points, boundary.loops, boundary.thickness, Rounding())
    return sorted_unique(owners[probes[gaps < narrow[owners[probes]]]])


def _cast_rays(boundary: Patch, probes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Send a ray outwards from each probe simplex: the exits less the entries, and the gap to the first entry."""
    simplices, owners = boundary.simplices
    dim = simplices.shape[1]
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    corners = (boundary.points[simplices] - boundary.points[simplices[0, 0]]) @ axes
    weights = random.dirichlet(np.full(dim, 10))
    starts = weights @ corners[probes]
    slopes = unit(_normals(corners.T))[-1]
    windings, gaps = np.zeros(len(probes)), np.full(len(probes), np.inf)
    shadows = corners[..., :-1]
    for p, s in meeting_boxes(starts[:, :-1], starts[:, :-1], shadows.min(axis=1), shadows.max(axis=1)):
        x = (corners[s] - starts[p, None]).T
        if dim == 2:
            shares = np.stack([x[0, 1], -x[0, 0]])
        else:
            shares = np.stack([cross(x[:2, k - 2], x[:2, k - 1]) for k in range(3)])
        hit = ((shares > 0).all(axis=0) | (shares < 0).all(axis=0)) & (s != probes[p])
        p, s, own = p[hit], s[hit], probes[p[hit]]
        # Measured along the probe's normal, so the other lip of a slit counts as being ahead.
        distances = dot(shares[:, hit], x[-1][:, hit]) / shares[:, hit].sum(axis=0) * slopes[own]
        ahead = distances > -np.minimum(boundary.tolerances[owners[own]], boundary.tolerances[owners[s]])
        exits = np.sign(slopes[own] * slopes[s])
        windings += np.bincount(p[ahead], exits[ahead], len(probes))
        facing = ahead & (np.abs(slopes[own] + slopes[s]) < 0.01 * np.abs(slopes[own]))
        np.minimum.at(gaps, p[facing], distances[facing])
    return windings, gaps


def _normals(corners: np.ndarray) -> np.ndarray:
    """Normals of segments or triangles of shape (dim, dim, n), scaled by their measure."""
    tangent = corners[:, 1] - corners[:, 0]
    return np.stack([tangent[1], -tangent[0]]) if len(corners) == 2 else cross(tangent, corners[:, 2] - corners[:, 0])
