"""The entities of a mesh that a Mask stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridc_runtime.entities import Mask, entity_dimension
from hybridc_runtime.errors import DataError
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.tags import BOUNDARY


def companion(mask: Mask) -> Mask | None:
    """Under dF, dE and dV a tag may name cells. All entities seen from those are in the set too."""
    return replace(mask, kind="cell") if mask.where == "seen" and mask.kind != "cell" else None


def members_of(mesh: Mesh, mask: Mask) -> np.ndarray:
    """One truth value for each entity of the mask's kind."""
    dimension = entity_dimension(mask.kind, mesh.dim)
    members = np.zeros(mesh.num_faces(dimension), bool)
    cells, facets = _tagged(mesh, mask)
    for chosen, own in ((cells, mesh.dim), (facets, mesh.dim - 1)):
        if len(chosen):
            members[chosen if own == dimension else mesh.faces(own, dimension).take(chosen).values] = True
    return _with_twins(mesh, dimension, members) if mask.where == "on" else members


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
    members[twins[members]] = True
    return members[twins]
