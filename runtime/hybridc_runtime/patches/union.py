"""The disjoint union of some patches, as one mesh."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import first_appearance, pair_keys
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.errors import DataError, Mention, settling_numbers
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.shapes import curves_of
from hybridc_runtime.mesh.tags import BOUNDARY, Tag
from hybridc_runtime.patches.sets import Patches

DOMAIN_BOUNDARY, PATCH_INTERFACE = "domain_boundary", "patch_interface"


class Union:
    """Each patch gets copies of its cells, facets, edges and vertices, in the order of the original mesh.

    Loops and signs are copied as they are, so every basis and every "+" side is that of the original.
    For the entities of dimension d, `originals[d]` gives what they copy and `owners[d]` their place in `indices`.
    """

    def __init__(self, patches: Patches, indices: np.ndarray, tags: KnownTags) -> None:
        """`indices` are the numbers of the patches, and `tags` those of the whole mesh."""
        self.whole = whole = patches.mesh
        self.indices = indices
        dim = whole.dim
        cells = patches._cells.take(indices)
        self.first_cells = cells.offsets[:-1]  # of each patch, in the union
        self.originals = {dim: cells.values}
        self.owners = {dim: cells.owners}
        cell_facets = self._copy_faces(dim, dim - 1)
        facet_vertices = self._copy_faces(dim - 1, 0)
        edge_tables = {(2, 1): self._copy_faces(2, 1), (1, 0): self._copy_faces(1, 0)} if dim == 3 else {}
        self.mesh = mesh = Mesh(
            whole.points[self.originals[0]],
            cell_facets,
            whole.cell_facet_signs[whole.cell_facets.positions(cells.values)],
            facet_vertices,
            cell_tags=_copied_tags(tags.cell_tags, cells.values),
            facet_tags=_copied_tags(tags.facet_tags, self.originals[dim - 1]),
            curves=curves_of(whole, self.originals[dim - 1]),
            identified=self._twins(),
        )
        mesh._faces.update(edge_tables)  # left to itself, the copy might point an edge the other way
        if whole._agglomerated_from is not None:
            fine, members = whole._agglomerated_from
            mesh._agglomerated_from = fine, members.take(cells.values)
        self._tag_boundary()

    def _tag_boundary(self) -> None:
        boundary = self.mesh.facets_tagged(BOUNDARY)
        is_outer = _among(self.originals[self.mesh.dim - 1][boundary], self.whole.facets_tagged(BOUNDARY))
        self.mesh.tag_facets(DOMAIN_BOUNDARY, boundary[is_outer])
        self.mesh.tag_facets(PATCH_INTERFACE, boundary[~is_outer])

    def _copy_faces(self, d: int, s: int) -> Ragged:
        """Give each patch one copy of the s-faces of its d-faces, and return the copies that each d-face has."""
        table = self.whole.faces(d, s).take(self.originals[d])
        keys, numbers = np.unique(pair_keys(self.owners[d].repeat(table.counts), table.values), return_inverse=True)
        self.originals[s], self.owners[s] = keys.astype(np.int32), (keys >> 32).astype(np.int32)
        return table.with_values(numbers)

    def _twins(self) -> dict[int, np.ndarray]:
        """Periodic twins stay identified within a patch that holds both."""
        identified = {}
        for d in range(self.whole.dim):
            if (twins := self.whole.identified(d)) is not None:
                classes, first = first_appearance(pair_keys(self.owners[d], twins[self.originals[d]]))
                identified[d] = first[classes]
        return identified

    def naming_originals(self) -> AbstractContextManager[None]:
        """A block whose errors name the original cell and the patch."""
        return settling_numbers(self.as_original)

    def as_original(self, mention: Mention) -> Mention:
        d = entity_dimension(mention.kind, self.mesh.dim)
        patch = self.indices[self.owners[d][mention.numbers[0]]]
        originals = tuple(int(self.originals[d][number]) for number in mention.numbers)
        return replace(mention, numbers=originals).followed_by(f"of patch {patch}")


def with_patch_tags(mesh: Mesh, known: KnownTags) -> Mesh:
    """The mesh as one patch. It may have the patch tags already, so that one form serves both solvers."""
    tags = {DOMAIN_BOUNDARY: mesh.facets_tagged(BOUNDARY), PATCH_INTERFACE: np.zeros(0, np.int32)}
    for tag, facets in tags.items():
        if not np.array_equal(known.facet_tags.get(tag, facets), facets):
            raise DataError(f"Patches define the facet tag {tag!r}, but the mesh uses it for other facets. Rename it.")
    return Mesh(
        mesh.points,
        mesh.cell_facets,
        mesh.cell_facet_signs,
        mesh.facet_vertices,
        cell_tags=known.cell_tags,
        facet_tags={**known.facet_tags, **tags},
        curves=mesh.curves,
        identified=mesh._identified,
    )


def _copied_tags(tags: Mapping[Tag, np.ndarray], originals: np.ndarray) -> dict[Tag, np.ndarray]:
    return {tag: _among(originals, members) for tag, members in tags.items()}


def _among(numbers: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Like np.isin for sorted members, at a cost that does not grow with the whole mesh."""
    if not len(members):
        return np.zeros(len(numbers), bool)
    return members.take(np.searchsorted(members, numbers), mode="clip") == numbers
