"""Which patches are assembled together, and where each patch's unknowns lie in their common system."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.arrays import batches, offsets_from
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering, slots_of
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.union import Union, with_patch_tags

DENSE_LIMIT = 1200  # on the sum of a patch's cells' unknowns; a larger patch is a chunk of its own
CHUNK_ENTRIES = 1 << 23  # of the cells' local matrices
CHUNK_CELLS = 1 << 15
STACK_ENTRIES = 1 << 19


def chunks_of(patches: Patches, compiled: Compiled, condense: bool) -> list[tuple[np.ndarray, bool]]:
    """Runs of the patches that are not empty, and whether a run is one patch too large for dense algebra."""
    mesh, cells = patches.mesh, patches._cells
    local, kept, shared = np.zeros(mesh.num_cells), np.zeros(mesh.num_cells), 0
    for slot in slots_of(compiled, condense):
        size = slot.size * mesh.faces(mesh.dim, entity_dimension(slot.kind, mesh.dim)).counts
        local += size
        if slot.kind == "global":
            shared += slot.size
        elif not slot.condensed:
            kept += size
    indices = np.flatnonzero(cells.counts)
    starts = cells.offsets[indices]
    large = np.add.reduceat(kept[cells.values], starts) + shared > DENSE_LIMIT
    costs = np.add.reduceat(np.maximum(local**2, CHUNK_ENTRIES // CHUNK_CELLS)[cells.values], starts).astype(np.int64)
    cuts = np.zeros(len(indices) + 1, bool)
    cuts[[run.start for run in batches(costs, CHUNK_ENTRIES)]] = cuts[-1] = True
    cuts[:-1] |= large
    cuts[1:] |= large
    bounds = np.flatnonzero(cuts).tolist()
    return [(indices[start:stop], bool(large[start])) for start, stop in zip(bounds, bounds[1:])]


class UnionView(MeshView):
    """Each patch has global unknowns of its own."""

    def __init__(self, compiled: Compiled, union: Union) -> None:
        super().__init__(compiled, union.mesh, union.owners[union.mesh.dim])
        # Points on a facet move to their cell's side unless it is on the boundary, which here means the domain's.
        sides = union.mesh.facet_cells.copy()
        cut = (sides[:, 1] < 0) & (union.whole.facet_cells[union.originals[union.mesh.dim - 1], 1] >= 0)
        sides[cut, 1] = sides[cut, 0]
        self.geometry.c.facet_cells = self.geometry.keep(sides)
        twins = union.mesh.identified(0)
        if twins is not None and any(space.kind == "global" and space.modes.stop > 1 for space in compiled.fields):
            for vertex in np.flatnonzero(twins != np.arange(len(twins)))[:1]:
                raise DataError(
                    f"Patch {union.indices[union.owners[0][vertex]]} reaches across a periodic boundary, where x "
                    "jumps, so a PatchSpace cannot span it. Make the patches on the mesh before periodic()."
                )


def system_unknowns(numbering: Numbering) -> np.ndarray:
    """The unknown of each row of the system that users see. A complex one stands for its imaginary part too."""
    has_row = np.arange(numbering.size) < numbering.free
    if numbering.view.compiled.manifest.get("complex_linear"):
        for slot in numbering.slots:
            for (field, component), _ in slot.offsets:
                if component % 2:
                    has_row[numbering.dofs(field, component)] = False
    return np.flatnonzero(has_row)


class WholeSystem:
    """The rows of the system that `Solver.assemble` gives on the whole mesh, found only if someone asks."""

    def __init__(self, compiled: Compiled, mesh: Mesh, tags: KnownTags, condense: bool) -> None:
        self._compiled = compiled
        self._mesh = mesh
        self.tags = tags
        self._condense = condense

    @cached_property
    def numbering(self) -> Numbering:
        one_patch = np.zeros(self._mesh.num_cells, np.int32)
        return Numbering(MeshView(self._compiled, with_patch_tags(self._mesh, self.tags), one_patch), self._condense)

    @cached_property
    def rows(self) -> np.ndarray:
        """Of each unknown, or -1 if it has none."""
        unknowns = system_unknowns(self.numbering)
        rows = np.full(self.numbering.size, -1)
        rows[unknowns] = np.arange(len(unknowns))
        return rows


class PatchLayout:
    """The rows of a union's system, by patch and then by field. Patch p has `order[starts[p]:starts[p + 1]]`.

    `places` is each row's number within its patch, and `sizes[p, f]` counts the rows of field f.
    `owners` is the patch of every unknown, the fixed and the condensed ones too.
    """

    def __init__(self, union: Union, numbering: Numbering, whole: WholeSystem) -> None:
        self.union = union
        self._numbering = numbering
        self._whole = whole
        self._fields = numbering.view.compiled.fields
        self._unknowns = system_unknowns(numbering)
        self.is_complex = bool(numbering.view.compiled.manifest.get("complex_linear"))
        self.names = [space.name for space in self._fields]
        self.owners = self._for_each_unknown(self._owners)
        fields = self._for_each_unknown(lambda slot, field, component: field)
        keys = self.owners[self._unknowns] * len(self.names) + fields[self._unknowns]
        self.order = np.argsort(keys, kind="stable")
        self.sizes = np.bincount(keys, minlength=len(union.indices) * len(self.names)).reshape(-1, len(self.names))
        self.starts = offsets_from(self.sizes.sum(axis=1))
        self.places = np.empty(len(keys), np.int64)
        self.places[self.order] = np.arange(len(keys)) - self.starts[:-1].repeat(np.diff(self.starts))

    def _for_each_unknown(self, values: Callable[[int, int, int], Any]) -> np.ndarray:
        """`values(slot, field, component)` has a row for each of the slot's entries and a column for each mode."""
        numbering = self._numbering
        table = np.zeros(numbering.size, np.int64)
        for index, slot in enumerate(numbering.slots):
            for (field, component), _ in slot.offsets:
                table[numbering.dofs(field, component)] = values(index, field, component)
        return table

    def _dimension(self, field: int) -> int:
        return self._numbering.view.dimension(self._fields[field].kind)

    def _owners(self, slot: int, field: int, component: int) -> np.ndarray:
        entities = self._numbering.entities(slot)[:, None]
        return entities if self._fields[field].kind == "global" else self.union.owners[self._dimension(field)][entities]

    @cached_property
    def whole_rows(self) -> np.ndarray:
        """For each row, that of the whole mesh's system, or -1."""
        return self._for_each_unknown(self._whole_rows)[self._unknowns]

    def _whole_rows(self, slot: int, field: int, component: int) -> np.ndarray | int:
        space, mesh, originals = self._fields[field], self.union.mesh, self.union.originals
        if space.kind == "global":
            return -1
        entities = self._numbering.entities(slot)
        cells = None
        if space.split:  # the entries beyond the facets are second sides
            sides = (np.arange(len(entities)) >= mesh.num_facets).astype(np.intp)
            cells = originals[mesh.dim][mesh.facet_cells[entities, sides]]
        unknowns = self._whole.numbering.dofs(field, component, originals[self._dimension(field)][entities], cells)
        return self._whole.rows[unknowns]

    @cached_property
    def degrees(self) -> np.ndarray:
        """Of each row's basis function."""
        return self._for_each_unknown(self._degrees)[self._unknowns]

    def _degrees(self, slot: int, field: int, component: int) -> np.ndarray:
        modes = self._fields[field].modes
        counts = [monomials.count(self._dimension(field), degree) for degree in range(modes.stop)]
        return np.searchsorted(counts, modes, side="right")

    def rows(self, members: np.ndarray) -> np.ndarray:
        """The rows of one patch, or of several of one size."""
        return self.order[self.starts[members][..., None] + np.arange(self.sizes[members.flat[0]].sum())]

    def stacks(self) -> Iterator[np.ndarray]:
        """Patches whose fields have equal sizes, few enough for their dense matrices to take little memory."""
        order = np.lexsort(self.sizes.T)
        for alike in np.split(order, np.flatnonzero(np.diff(self.sizes[order], axis=0).any(axis=1)) + 1):
            step = max(1, STACK_ENTRIES // max(1, int(self.sizes[alike[0]].sum()) ** 2))
            yield from np.split(alike, range(step, len(alike), step))
