"""The entities of a mesh that a Mask stands for."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybridc_runtime.entities import Mask, entity_dimension
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.region import Region
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.tags import BOUNDARY


def companion(mask: Mask) -> Mask | None:
    """Under dF, dE and dV a tag may name cells. All entities seen from those are in the set too."""
    return replace(mask, kind="cell") if mask.where == "seen" and mask.kind != "cell" else None


def members_of(mesh: Mesh, mask: Mask) -> np.ndarray:
    """One truth value for each entity of the mask's kind."""
    dimension = entity_dimension(mask.kind, mesh.dim)
    cells, facets = _tagged(mesh, mask)
    members = _held_by(mesh, mesh.dim, cells, dimension) | _held_by(mesh, mesh.dim - 1, facets, dimension)
    return _with_twins(mesh, dimension, members) if mask.where == "on" else members


def region_of(mesh: Mesh, on: Mask, dimension: int) -> Region:
    """The cells that the tags of an on= name, and the entities of a dimension that these cells or its facets hold."""
    cells, facets = _tagged(mesh, on)
    in_region, entities = _held_by(mesh, mesh.dim, cells, mesh.dim), _held_by(mesh, mesh.dim, cells, dimension)
    if dimension < mesh.dim:
        entities |= _held_by(mesh, mesh.dim - 1, facets, dimension)
    return Region(in_region, _with_twins(mesh, dimension, entities))


class Targets(NamedTuple):
    """Truth values: the entities that get a value, the cells that may give one, and those among them that go first."""

    entities: np.ndarray
    cells: np.ndarray
    own_cells: np.ndarray


def targets_of(mesh: Mesh, wanted: np.ndarray, on: Mask, split: np.ndarray | None) -> Targets:
    """Where a field with on= takes the values that are `wanted` on some facets, edges or vertices.

    An entity is seen from a cell of the region, which may lie across a periodic seam. Other cells serve only for
    the entities of a facet tag that no such cell holds, and for their own side of a `split` facet.
    """
    dimension = entity_dimension(on.kind, mesh.dim)
    cells, facets = _tagged(mesh, on)
    held = _held_by(mesh, mesh.dim, cells, dimension)
    reached = _with_twins(mesh, dimension, held)
    loose = _with_twins(mesh, dimension, _held_by(mesh, mesh.dim - 1, facets, dimension)) & ~reached
    across_seam = held & _with_twins(mesh, dimension, wanted) & ~_with_twins(mesh, dimension, wanted & held)
    if split is not None:
        loose |= split & reached
        across_seam &= ~split
    own_cells = _held_by(mesh, mesh.dim, cells, mesh.dim)
    other_cells = _held_by(mesh, dimension, np.flatnonzero(wanted & loose), mesh.dim)
    return Targets(wanted & (held | loose) | across_seam, own_cells | other_cells, own_cells)


def _held_by(mesh: Mesh, own_dimension: int, chosen: np.ndarray, dimension: int) -> np.ndarray:
    """For each entity of `dimension`, whether it holds one of the chosen entities or is held by one."""
    members = np.zeros(mesh.num_faces(dimension), bool)
    if len(chosen):
        members[chosen if own_dimension == dimension else mesh.faces(own_dimension, dimension).take(chosen).values] = (
            True
        )
    return members


def _tagged(mesh: Mesh, mask: Mask) -> tuple[np.ndarray, np.ndarray]:
    """The cells and the facets whose entities are meant."""
    nothing, tags = np.zeros(0, np.int32), mask.tags
    if tags is not None and mask.where in ("on", "seen"):
        of_cells = tuple(tag for tag in tags if tag in mesh.cell_tags and tag not in mesh.facet_tags)
        others = tuple(tag for tag in tags if tag not in of_cells)
        if mask.where == "seen":
            return (
                (mesh.cells_tagged(of_cells), nothing) if mask.kind == "cell" else (nothing, mesh.facets_tagged(others))
            )
        if mask.kind != "cell":
            for tag in (tag for tag in others if tag in mesh.cell_tags):
                raise DataError(
                    f"on={tag!r} is ambiguous: the mesh tags both cells and facets so. Give one a new name."
                )
            return mesh.cells_tagged(of_cells), mesh.facets_tagged(others)
    if mask.kind == "cell":
        return np.arange(mesh.num_cells) if tags is None else mesh.cells_tagged(tags), nothing
    chosen = np.full(mesh.num_facets, tags is None)
    chosen[mesh.facets_tagged(tags or ())] = True
    if mask.where in ("boundary", "interior"):
        is_outer = np.zeros(mesh.num_facets, bool)
        is_outer[mesh.facets_tagged(BOUNDARY)] = True
        # The two sides of a periodic seam are one facet, so the tag of either names it.
        chosen = chosen & is_outer if mask.where == "boundary" else _with_twins(mesh, mesh.dim - 1, chosen) & ~is_outer
    return nothing, np.flatnonzero(chosen)


def _with_twins(mesh: Mesh, dimension: int, members: np.ndarray) -> np.ndarray:
    twins = mesh.identified(dimension) if dimension < mesh.dim else None
    if twins is None:
        return members
    classes = np.zeros(len(members), bool)
    classes[twins[members]] = True
    return classes[twins]
