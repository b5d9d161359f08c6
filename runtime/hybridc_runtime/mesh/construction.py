"""From a user's points and loops to a checked mesh."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import edge_keys, first_appearance, offsets_from
from .geometry import polygon_moments
from .hashing import cycle_hashes, set_hashes
from .orientation import outward_signs
from .ragged import Ragged

if TYPE_CHECKING:
    from .core import Mesh


def flattened_cells(cells: Any) -> tuple[Ragged, np.ndarray]:
    return Ragged.from_lists(chain.from_iterable(cells)), offsets_from([len(cell) for cell in cells])


def polygon_mesh(cls: type[Mesh], points: Any, loops: Any, repair: bool, cell_tags: Any, facet_tags: Any) -> Mesh:
    points, loops = np.array(points, float)[:, :2], Ragged.from_lists(loops)
    loops = loops.where(loops.values != loops.following())
    loops = loops.reversed(polygon_moments(points, loops)[0] < 0)
    tails, heads = loops.values, loops.following()
    labels, first = first_appearance(edge_keys(tails, heads))
    signs = np.where(tails == tails[first][labels], 1, -1)
    facets = Ragged.from_lists(np.column_stack([tails[first], heads[first]]))
    return _finish(cls, points, loops.with_values(labels), signs, facets, cell_tags, facet_tags)


def polyhedron_mesh(
    cls: type[Mesh], points: Any, loops: Any, offsets: Any, repair: bool, cell_tags: Any, facet_tags: Any
) -> Mesh:
    points, loops = np.array(points, float), Ragged.from_lists(loops)
    loops = loops.reversed(outward_signs(points, loops, offsets)[0] < 0)
    hashes = cycle_hashes(loops, len(points))
    labels, first = first_appearance(np.abs(hashes))
    signs = np.where(hashes == hashes[first][labels], 1, -1)
    return _finish(cls, points, Ragged(offsets, labels), signs, loops.take(first), cell_tags, facet_tags)


def _finish(
    cls: type[Mesh], points: Any, cells: Ragged, signs: Any, facets: Ragged, cell_tags: Any, facet_tags: Any
) -> Mesh:
    hashes = set_hashes(facets, len(points))
    found = {t: np.isin(hashes, set_hashes(Ragged.from_lists(r), len(points))) for t, r in (facet_tags or {}).items()}
    used = np.bincount(facets.values, minlength=len(points)) > 0
    facets = facets.with_values((np.cumsum(used) - 1)[facets.values])
    return cls(points[used], cells, signs, facets, cell_tags=cell_tags, facet_tags=found)
