"""A mesh whose cells have not been joined yet, and the edits that repairs are made of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hybridc_runtime.arrays import check_size, edge_keys, first_appearance, offsets_from, ranges
from hybridc_runtime.errors import MeshError
from hybridc_runtime.hashing import cycle_hashes, set_hashes
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.mesh.tags import Tag
from hybridc_runtime.ragged import Ragged


class Routine(str):
    """A repair that ordinary files need and that cannot change a result, so it is listed without a warning."""


class Trust(IntEnum):
    """What holds by construction, and needs no search."""

    NOTHING = 0
    CELLS = 1  # no cell crosses itself
    CONTACTS = 2  # besides, cells share a face wherever they touch, and the repairs are part of the format


@dataclass(frozen=True)
class Draft:
    """Cells as loops of vertices. A *side* is a facet as one cell lists it: an edge of a loop in 2D, a loop in 3D."""

    points: np.ndarray
    loops: Ragged
    side_offsets: np.ndarray  # where each cell's sides start
    origins: np.ndarray  # for each side, what it takes its tags from; -1 for nothing
    merged_into: np.ndarray | None = None  # for each point, the one that stands for it
    repairs: tuple[str, ...] = ()
    rounding: Rounding = Rounding()
    trust: Trust = Trust.NOTHING
    parents: np.ndarray | None = None  # once cells have been dropped, the number that each had at first

    @classmethod
    def of(
        cls, points: np.ndarray, loops: Ragged, offsets: np.ndarray | None = None, origins: np.ndarray | None = None
    ) -> Draft:
        """Polygons, or polyhedra if `offsets` groups the loops. Each side is its own origin unless told."""
        check_size(len(points), "vertices")
        check_size(len(loops.values), "corners")
        offsets = loops.offsets if offsets is None else offsets
        return cls(points, loops, offsets, np.arange(offsets[-1], dtype=np.int32) if origins is None else origins)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def sides(self) -> Ragged:
        if self.dim == 3:
            return self.loops
        return Ragged.from_lists(np.column_stack([self.loops.values, self.loops.following()]))

    @property
    def cells(self) -> Ragged:
        """The sides of each cell."""
        return Ragged(self.side_offsets, np.arange(self.side_offsets[-1], dtype=np.int32))

    def cell_of_side(self, side: int) -> int:
        return int(np.searchsorted(self.side_offsets, side, "right")) - 1

    def cell_of_loop(self, loop: int) -> int:
        return int(loop) if self.dim == 2 else self.cell_of_side(loop)

    def cell_of_corner(self, position: int) -> int:
        return self.cell_of_loop(int(np.searchsorted(self.loops.offsets, position, "right")) - 1)

    def noting(self, repair: str) -> Draft:
        return replace(self, repairs=(*self.repairs, repair))

    def with_corners(self, counts: np.ndarray, values: np.ndarray) -> Draft:
        """Replace each corner of each loop by `counts` corners."""
        loops = Ragged(offsets_from(counts)[self.loops.offsets], values)
        if self.dim == 3:
            return replace(self, loops=loops)
        return replace(self, loops=loops, side_offsets=loops.offsets, origins=self.origins.repeat(counts))

    def without_repeats(self) -> Draft:
        """Drop each corner that the next one repeats."""
        keep = self.loops.values != self.loops.following()
        return self if keep.all() else self.with_corners(keep, self.loops.values[keep])

    def merged(self, target: np.ndarray) -> Draft:
        """Replace each vertex by its target."""
        merged_into = target if self.merged_into is None else target[self.merged_into]
        loops = self.loops.with_values(target[self.loops.values])
        return replace(self, loops=loops, merged_into=merged_into).without_repeats()

    def reversed(self, mask: np.ndarray) -> Draft:
        """Run the loops under the mask backwards."""
        if not mask.any():
            return self
        origins = self.origins
        if self.dim == 2:
            turned = self.loops.with_values(origins).reversed(mask).following()
            origins = np.where(mask.repeat(self.loops.counts), turned, origins)
        return replace(self, loops=self.loops.reversed(mask), origins=origins)

    def with_split_edges(self, ends: np.ndarray, vertices: np.ndarray, fractions: np.ndarray) -> Draft:
        """Insert each vertex, at its fraction of the way between `ends` (n, 2), in every loop that has that edge."""
        keys = edge_keys(*ends.T)
        order = np.lexsort((np.where(ends[:, 0] < ends[:, 1], fractions, 1 - fractions), keys))
        keys, vertices = keys[order], vertices[order]
        tails, heads = self.loops.values, self.loops.following()
        touched = np.zeros(len(self.points), bool)
        touched[ends] = True
        at = np.flatnonzero(touched[tails] & touched[heads])
        wanted = edge_keys(tails[at], heads[at])
        starts = np.searchsorted(keys, wanted)
        added = np.searchsorted(keys, wanted, "right") - starts
        counts = np.ones(len(tails), np.int64)
        counts[at] += added
        sources = ranges(starts, added)
        sources = np.where(
            (tails[at] < heads[at]).repeat(added), sources, (2 * starts + added - 1).repeat(added) - sources
        )
        values = tails.repeat(counts)
        values[ranges(offsets_from(counts)[at] + 1, added)] = vertices[sources]
        return self.with_corners(counts, values)

    def with_replaced_faces(self, faces: np.ndarray, counts: np.ndarray, pieces: Ragged) -> Draft:
        """In 3D, replace each of the faces by its `counts` consecutive pieces."""
        starts, sizes = np.arange(len(self.loops)), np.ones(len(self.loops), np.int64)
        starts[faces], sizes[faces] = len(self.loops) + offsets_from(counts)[:-1], counts
        loops = Ragged.concatenate([self.loops, pieces]).take(ranges(starts, sizes))
        offsets = offsets_from(sizes)[self.side_offsets]
        return replace(self, loops=loops, side_offsets=offsets, origins=self.origins.repeat(sizes))

    def without_faces(self, dropped: np.ndarray) -> Draft:
        """In 3D, leave out the faces under the mask, and the cells that have no others."""
        if not dropped.any():
            return self
        offsets, kept = offsets_from(~dropped)[self.side_offsets], np.flatnonzero(~dropped)
        return replace(
            self, loops=self.loops.take(kept), side_offsets=offsets, origins=self.origins[kept]
        ).without_empty_cells()

    def without_empty_cells(self) -> Draft:
        kept = np.flatnonzero(np.diff(self.side_offsets))
        count = len(self.side_offsets) - 1 - len(kept)
        if not count:
            return self
        if not len(kept):
            raise MeshError("cell 0 has zero volume" + ", and so have all others" * (count > 1))
        offsets, parents = self.side_offsets[np.append(kept, -1)], kept if self.parents is None else self.parents[kept]
        return replace(self, side_offsets=offsets, parents=parents).noting(
            f"dropped {counted(count, 'collapsed cell')}"
        )

    def joined(self) -> tuple[np.ndarray, Ragged, np.ndarray, Ragged]:
        """The arguments of `Mesh`, with one facet for each pair of opposite sides. Sides must face outwards."""
        if self.dim == 2:
            tails, heads = self.loops.values, self.loops.following()
            labels, first = first_appearance(edge_keys(tails, heads))
            facets, marks = Ragged.from_lists(np.column_stack([tails[first], heads[first]])), tails
        else:
            marks = cycle_hashes(self.loops, len(self.points))
            labels, first = first_appearance(np.abs(marks), set_hashes(self.loops, len(self.points)))
            facets = self.loops.take(first)
        backwards = marks != marks[first][labels]
        cell_facets = Ragged(self.side_offsets, labels)
        self._check_sharing(cell_facets, backwards, first, facets)
        return self.points, cell_facets, 1 - 2 * backwards.astype(np.int8), facets

    def _check_sharing(self, cell_facets: Ragged, backwards: np.ndarray, first: np.ndarray, facets: Ragged) -> None:
        labels, owners = cell_facets.values, cell_facets.owners
        for sides in (np.flatnonzero(~backwards), np.flatnonzero(backwards)):
            counts = np.bincount(labels[sides], minlength=1)
            if counts.max() > 1:
                facet = int(np.argmax(counts > 1))
                a, b = owners[sides[labels[sides] == facet][:2]]
                where = f"the facet with the vertices {facets[facet].tolist()}"
                if a == b:
                    raise MeshError(f"cell {a} lists {where} twice")
                if set(cell_facets[a]) == set(cell_facets[b]):
                    raise MeshError(f"cells {a} and {b} overlap: one is a duplicate of the other")
                raise MeshError(f"cells {a} and {b} overlap: both lie on the same side of {where}")
        twice = sides[owners[sides] == owners[first[labels[sides]]]]
        if len(twice):
            raise MeshError(
                f"cell {owners[twice[0]]} lies on both sides of the facet with the vertices "
                f"{facets[labels[twice[0]]].tolist()}; split the cell, or give a slit its own vertices and repair=False"
            )

    def facet_tags(self, cell_facets: Ragged, tags: Mapping[Tag, np.ndarray]) -> dict[Tag, np.ndarray]:
        """Pass tags from the origins to the facets that `joined` made."""
        return {tag: cell_facets.values[np.isin(self.origins, members)] for tag, members in tags.items()}


def counted(count: int, singular: str, plural: str = "") -> str:
    return f"1 {singular}" if count == 1 else f"{count} {plural or singular + 's'}"
