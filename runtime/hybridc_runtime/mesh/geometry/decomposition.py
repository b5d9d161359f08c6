"""Cut polyhedra of any shape into convex pieces by the planes of their own facets, all cells at once.

Each cell starts as its bounding box. A region is split by the plane of a piece of the surface that lies in it. A half
that holds no more surface is inside the cell if it lies behind that plane, and outside if it lies in front.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hybridc_runtime.arrays import (
    EPSILON,
    batches,
    best_in_groups,
    cross,
    dot,
    first_appearance,
    norm,
    offsets_from,
    ranges,
    unit,
)

# Corner c of a box has the bits of c as its z, y and x.
BOX_FACES = np.array([[0, 4, 6, 2], [1, 3, 7, 5], [0, 1, 5, 4], [2, 6, 7, 3], [0, 2, 3, 1], [4, 5, 7, 6]])


@dataclass
class _ConvexFaces:
    """Convex polygons as unordered directed edges. Shared corners are equal bit for bit, so surfaces stay closed."""

    tails: np.ndarray  # (3, edges)
    heads: np.ndarray
    polygons: np.ndarray  # of each edge
    regions: np.ndarray  # of each edge

    @classmethod
    def from_loops(cls, corners: np.ndarray, regions: np.ndarray) -> _ConvexFaces:
        count, length, _ = corners.shape
        tails, heads = (x.reshape(-1, 3).T for x in (corners, np.roll(corners, -1, axis=1)))
        return cls(tails, heads, np.arange(count).repeat(length), regions.repeat(length))

    def take(self, edges: np.ndarray) -> _ConvexFaces:
        edges = np.flatnonzero(edges) if edges.dtype == bool else edges
        return _ConvexFaces(
            self.tails.take(edges, 1), self.heads.take(edges, 1), self.polygons[edges], self.regions[edges]
        )

    @classmethod
    def joined(cls, parts: list[_ConvexFaces]) -> _ConvexFaces:
        columns = zip(*((part.tails, part.heads, part.polygons, part.regions) for part in parts))
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def split(self, normals: np.ndarray, levels: np.ndarray, tolerances: np.ndarray, capped: bool) -> _ConvexFaces:
        """Cut by each region's plane. Polygon p and region r become 2p and 2r behind it, 2p + 1 and 2r + 1 in front.

        Polygons in the plane are dropped. With `capped`, the section closes both halves of each region.
        """
        normal, level, limit = normals.take(self.regions, 1), levels[self.regions], tolerances[self.regions]
        a, b = (dot(x, normal) - level for x in (self.tails, self.heads))
        a, b = (np.where(np.abs(height) <= limit, 0, height) for height in (a, b))
        parts, num_polygons = [], self.polygons.max() + 1
        for half, (tail_in, head_in) in enumerate([(a < 0, b < 0), (a > 0, b > 0)]):
            kept = np.flatnonzero(tail_in | head_in)
            part = self.take(kept)
            part.polygons, part.regions = 2 * part.polygons + half, 2 * part.regions + half
            exits, entries = (np.flatnonzero(~inside[kept]) for inside in (head_in, tail_in))
            exits, entries = (cut[np.argsort(part.polygons[cut], kind="stable")] for cut in (exits, entries))
            part.heads[:, exits] = _meet(part.tails[:, exits], part.heads[:, exits], a[kept[exits]], b[kept[exits]])
            part.tails[:, entries] = _meet(
                part.heads[:, entries], part.tails[:, entries], b[kept[entries]], a[kept[entries]]
            )
            seams = _ConvexFaces(
                part.heads[:, exits], part.tails[:, entries], part.polygons[exits], part.regions[exits]
            )
            seams = seams.take((seams.tails != seams.heads).any(axis=0))
            parts += [part, seams]
            if capped:
                parts.append(_ConvexFaces(seams.heads, seams.tails, 2 * num_polygons + seams.regions, seams.regions))
        return _ConvexFaces.joined(parts)

    def fans(self) -> tuple[np.ndarray, np.ndarray]:
        """Number the polygons from 0. Returns each one's first edge, and for each edge its polygon's first corner."""
        labels, first = first_appearance(self.polygons)
        self.polygons = labels.astype(np.int64)
        return first, self.tails.take(first[labels], 1)


def _meet(inner: np.ndarray, outer: np.ndarray, inner_height: np.ndarray, outer_height: np.ndarray) -> np.ndarray:
    return outer + (inner - outer) * (outer_height / (outer_height - inner_height))


def convex_tetrahedra(
    offsets: np.ndarray, triangles: np.ndarray, coplanar: float, careful: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Tetrahedra (n, 4, 3) that fill the cells bounded by these outward triangles (m, 3, 3), and the cell of each.

    Points within `coplanar` cell sizes of a plane lie in it. Facets just beyond that can mislead the choice of side;
    with `careful`, winding numbers decide instead.
    """
    cells = np.arange(len(offsets) - 1)
    owners = cells.repeat(np.diff(offsets))
    origins = triangles[offsets[:-1], 0]
    noise = 16 * EPSILON * np.maximum.reduceat(np.abs(triangles).max(axis=(1, 2)), offsets[:-1])
    triangles = triangles - origins[owners, None]
    low = np.minimum.reduceat(triangles.min(axis=1), offsets[:-1])
    high = np.maximum.reduceat(triangles.max(axis=1), offsets[:-1])
    tolerances = coplanar * norm((high - low).T) + noise
    upper = (BOX_FACES[..., None] >> np.arange(3) & 1).astype(bool)
    boxes = np.where(upper, high[:, None, None], low[:, None, None]).reshape(-1, 4, 3)
    walls, surface = _ConvexFaces.from_loops(boxes, cells.repeat(6)), _ConvexFaces.from_loops(triangles, owners)
    # Planes come from the whole triangles: those of small fragments would be inexact.
    normals = unit(cross(*(triangles[:, 1:] - triangles[:, :1]).transpose(1, 2, 0)))
    levels, sources = dot(normals, triangles[:, 0].T), np.arange(len(triangles))
    found = []
    while len(cells):
        first, apexes = surface.fans()
        areas = np.bincount(surface.polygons, norm(cross(surface.tails - apexes, surface.heads - apexes)))
        order = np.argsort(surface.regions[first], kind="stable")
        chosen = order[best_in_groups(areas[order], offsets_from(np.bincount(surface.regions[first])))]
        plane = normals[:, sources[chosen]], levels[sources[chosen]], tolerances[cells]
        surface = surface.split(*plane, capped=False)
        surface = surface.take(~np.isin(surface.polygons // 2, chosen))
        walls = walls.split(*plane, capped=True) if len(walls.regions) else walls
        unfinished = np.bincount(surface.regions, minlength=2 * len(cells)) > 0
        tetrahedra, regions = _fill(walls.take(~unfinished[walls.regions] & (careful | (walls.regions % 2 == 0))))
        if careful:
            labels, leaders = first_appearance(regions)
            sums = [np.bincount(labels, x) for x in tetrahedra.mean(axis=1).T]
            inside = (
                _windings(np.array(sums) / np.bincount(labels), cells[regions[leaders] // 2], offsets, triangles) > 0.5
            )
            tetrahedra, regions = tetrahedra[inside[labels]], regions[inside[labels]]
        found.append((tetrahedra + origins[cells[regions // 2], None], cells[regions // 2]))
        walls = walls.take(unfinished[walls.regions])
        walls.fans()
        numbers = np.cumsum(unfinished) - 1
        walls.regions, surface.regions = numbers[walls.regions], numbers[surface.regions]
        sources = sources[surface.polygons[first_appearance(surface.polygons)[1]] // 2]
        cells = cells[np.flatnonzero(unfinished) // 2]
    return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])


def _windings(x: np.ndarray, cells: np.ndarray, offsets: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The solid angle of a cell's surface from each point x (3, n), over 4 pi: 1 inside and 0 outside."""
    counts, windings = np.diff(offsets)[cells], np.empty(len(cells))
    for part in batches(counts, 1 << 15):
        spokes = triangles[ranges(offsets[cells[part]], counts[part])].T - x[:, None, part].repeat(counts[part], axis=2)
        a, b, c = unit(spokes).swapaxes(0, 1)
        angles = np.arctan2(dot(a, cross(b, c)), 1 + dot(a, b) + dot(b, c) + dot(c, a))
        windings[part] = np.add.reduceat(angles, offsets_from(counts[part])[:-1]) / (2 * np.pi)
    return windings


def _fill(walls: _ConvexFaces) -> tuple[np.ndarray, np.ndarray]:
    """Cones from one corner of each convex region over the fans of the faces that do not hold it."""
    labels, first = first_appearance(walls.regions)
    tips = walls.tails.take(first[labels], 1)
    apexes = walls.fans()[1]
    touching = np.bincount(walls.polygons, (walls.tails == tips).all(axis=0))[walls.polygons] > 0
    keep = ~touching & (walls.tails != apexes).any(axis=0) & (walls.heads != apexes).any(axis=0)
    return np.stack([x[:, keep].T for x in (tips, apexes, walls.tails, walls.heads)], axis=1), walls.regions[keep]
