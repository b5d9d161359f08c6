"""Which patches are assembled together, and where each patch's unknowns lie in their common system."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.arrays import batches, offsets_from
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering, slots_of
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.errors import DataError
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.union import Union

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
    def __init__(self, compiled: Compiled, union: Union) -> None:
        super().__init__(compiled, union.mesh, union.owners[union.mesh.dim])
        # Points on a facet move to their cell's side unless it is on the boundary, which here means the domain's.
        sides = union.mesh.facet_cells.copy()
        cut = (sides[:, 1] < 0) & (union.whole.facet_cells[union.originals[union.mesh.dim - 1], 1] >= 0)
        sides[cut, 1] = sides[cut, 0]
        self.c.facet_cells = self._keep(sides)
        twins = union.mesh.identified(0)
        if twins is not None and any(space.kind == "global" and space.modes.stop > 1 for space in compiled.fields):
            for vertex in np.flatnonzero(twins != np.arange(len(twins)))[:1]:
                raise DataError(
                    f"Patch {union.indices[union.owners[0][vertex]]} reaches across a periodic boundary, where x "
                    "jumps, so a PatchSpace cannot span it. Make the patches on the mesh before periodic()."
                )


class Layout:
    """The free unknowns of a union, by patch and then by field. Patch p has the rows `order[starts[p]:starts[p + 1]]`.

    `places` is each row's number within its patch, and `sizes[p, f]` counts the unknowns of field f.
    """

    def __init__(self, union: Union, numbering: Numbering, whole_numbering: Callable[[], Numbering]) -> None:
        self.union, self._numbering, self._whole_numbering = union, numbering, whole_numbering
        self._fields = numbering.view.compiled.fields
        self.names = [space.name for space in self._fields]
        keys = self._for_each_row(lambda field, _, d: self._owners(field, d)[:, None] * len(self.names) + field)
        self.order = np.argsort(keys, kind="stable")
        self.sizes = np.bincount(keys, minlength=len(union.indices) * len(self.names)).reshape(-1, len(self.names))
        self.starts = offsets_from(self.sizes.sum(axis=1))
        self.places = np.empty(len(keys), np.int64)
        self.places[self.order] = np.arange(len(keys)) - self.starts[:-1].repeat(np.diff(self.starts))

    def _owners(self, field: int, dimension: int) -> np.ndarray:
        is_global = self._fields[field].kind == "global"
        return np.arange(len(self.union.indices)) if is_global else self.union.owners[dimension]

    def owners(self) -> np.ndarray:
        """The patch of every unknown, the fixed and the condensed ones too."""
        return self._for_each_row(lambda field, _, d: self._owners(field, d)[:, None], only_free=False)

    def _for_each_row(self, values: Callable[[int, int, int], np.ndarray], only_free: bool = True) -> np.ndarray:
        """`values(field, component, dimension)` has a row for each entity and a column for each mode."""
        numbering = self._numbering
        table = np.empty(numbering.size, np.int64)
        for slot in (slot for slot in numbering.slots if not (only_free and slot.condensed)):
            for (field, component), _ in slot.offsets:
                table[numbering.dofs(field, component)] = values(field, component, numbering.view.dimension(slot.kind))
        return table[: numbering.free].copy() if only_free else table

    @cached_property
    def whole_rows(self) -> np.ndarray:
        whole = self._whole_numbering()

        def rows(field: int, component: int, dimension: int) -> np.ndarray:
            if self._fields[field].kind == "global":
                return np.array(-1)
            dofs = whole.dofs(field, component, self.union.originals[dimension])
            return np.where(dofs < whole.free, dofs, -1)

        return self._for_each_row(rows)

    @cached_property
    def degrees(self) -> np.ndarray:
        def degrees(field: int, component: int, dimension: int) -> np.ndarray:
            modes = self._fields[field].modes
            return np.searchsorted([monomials.count(dimension, t) for t in range(modes.stop)], modes, side="right")

        return self._for_each_row(degrees)

    def rows(self, members: np.ndarray) -> np.ndarray:
        """The rows of one patch, or of several of one size."""
        return self.order[self.starts[members][..., None] + np.arange(self.sizes[members.flat[0]].sum())]

    def stacks(self) -> Iterator[np.ndarray]:
        """Patches whose fields have equal sizes, few enough for their dense matrices to take little memory."""
        order = np.lexsort(self.sizes.T)
        for alike in np.split(order, np.flatnonzero(np.diff(self.sizes[order], axis=0).any(axis=1)) + 1):
            step = max(1, STACK_ENTRIES // max(1, int(self.sizes[alike[0]].sum()) ** 2))
            yield from np.split(alike, range(step, len(alike), step))
