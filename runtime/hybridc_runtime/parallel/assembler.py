"""The serial assembler, made to work on one rank's cells."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled, Kernel
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.errors import DataError
from hybridc_runtime.mesh.tags import BOUNDARY
from hybridc_runtime.parallel.collective import on_all
from hybridc_runtime.parallel.layout import RankLayout
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.ownership import Ownership


class PartView(MeshView):
    """Assembly skips the ghosts. Outputs do not, so that they can serve as data on both sides of a cut."""

    mesh: MeshPart

    def __init__(self, compiled: Compiled, mesh: MeshPart) -> None:
        super().__init__(compiled, mesh)
        # Kernels take a facet with one cell for the boundary, where they do not step inside to evaluate data.
        cells, is_cut = mesh.facet_cells.copy(), mesh.facet_cells[:, 1] < 0
        is_cut[mesh.facets_tagged(BOUNDARY)] = False
        if (twins := mesh.identified(mesh.dim - 1)) is not None:
            is_cut &= np.bincount(twins)[twins] == 1
        cells[is_cut, 1] = cells[is_cut, 0]
        self.geometry.c.facet_cells = self.geometry.keep(cells)

    def agree_on_sets(self) -> None:
        """Collective. At the far side of the ghosts, only the owner sees all that makes a field live or split."""
        compiled, mesh = self.compiled, self.mesh
        masks = [mask for space in compiled.fields for mask in (space.on, space.split) if mask]
        masks += [m for k in compiled.kernels.values() for m in (*k.masks, *(k.support or ())) if m.where == "on"]
        for mask in dict.fromkeys(masks):
            with mesh.ownership.together():
                members = self.sets.mask(mask).astype(np.uint8)
            if (dimension := self.dimension(mask.kind)) < mesh.dim:
                mesh.ownership.halo(dimension).update(members)
                twins = mesh.identified(dimension)
                self.sets.replace(mask, (members if twins is None else members[twins]).astype(bool))
        for space in compiled.fields:
            if space.on and on_all(mesh.comm, not self.sets.mask(space.on).any()):
                tags = ", ".join(map(repr, space.on.tags or ()))
                raise DataError(
                    f"The field {space.name!r} lives on {tags}, which selects no {space.kind} of this mesh."
                )

    def chosen_items(self, kernel: Kernel, cells: np.ndarray) -> np.ndarray | None:
        return self.mesh.owned.take(cells[0]) if kernel in self.compiled.family("assemble") else None

    @cached_property
    def patch_frames(self) -> np.ndarray:
        """Collective: the one patch is the whole mesh."""
        mesh, total = self.mesh, self.mesh.comm.allreduce
        x = mesh.points[mesh.faces(mesh.dim, 0).take(np.flatnonzero(mesh.owned)).values]
        count = total(len(x))
        centre = total(x.sum(axis=0)) / count
        # One rank's axes serve all: another processor might round them to other signs.
        variances, axes = mesh.comm.bcast(np.linalg.eigh(total((x - centre).T @ (x - centre)) / count))
        scaled_axes = axes.T / np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))[:, None]
        return np.tile(np.vstack([centre, scaled_axes]), (mesh.num_cells, 1, 1))


class RankAssembler(Assembler):
    """These methods are collective. Matrices and loads hold this rank's share; see RankLayout."""

    def __init__(
        self, view: MeshView, ownership: Ownership, condense: bool, threads: int, quadrature_degree: int | None
    ) -> None:
        self.together = ownership.together
        with self.together():
            super().__init__(view, condense, threads, quadrature_degree)
        self.layout = RankLayout(self.numbering, ownership)

    def assemble(self, data: Bound, state: np.ndarray | None = None, **options: Any) -> tuple[Operator, np.ndarray]:
        with self.together():
            return super().assemble(data, state, **options)

    def vector(
        self, name: str, data: Bound, state: np.ndarray | None = None, operator: Operator | None = None, **options: Any
    ) -> np.ndarray:
        with self.together():
            load = super().vector(name, data, state, operator, **options)
        return self.layout.collect(load)

    def condensed(self, operator: Operator, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        with self.together():
            return super().condensed(operator, load, transposed)

    def recover(
        self, operator: Operator, vector: np.ndarray, free: np.ndarray, fixed: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        with self.together():
            state = super().recover(operator, vector, free, fixed, transposed)
        return self.layout.update(state)

    def fixed_values(self, data: Bound) -> np.ndarray:
        state, fixed = np.zeros(self.numbering.size), slice(self.numbering.free, self.numbering.kept)
        with self.together():
            state[fixed] = super().fixed_values(data)
        return self.layout.update(state)[fixed].copy()
