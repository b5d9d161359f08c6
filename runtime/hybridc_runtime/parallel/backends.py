"""What a Solver does differently on PETSc, and across ranks."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.assembly.backend import Backend, Guess, values_by_field
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.systems import OperatorInverse
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data, Solution
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.parallel.assembler import PartView, RankAssembler
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.collective import on_all, unsupported
from hybridc_runtime.parallel.data import RankRestriction, shared_from_root
from hybridc_runtime.parallel.fields import DistributedSolution
from hybridc_runtime.parallel.gathered_factors import GatheringFactoriser
from hybridc_runtime.parallel.linear_solver import RankSolver
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.options import checked_options
from hybridc_runtime.parallel.ownership import Ownership
from hybridc_runtime.parallel.systems import DistributedSystem
from hybridc_runtime.reserved import PATCH_FRAME
from hybridc_runtime.solvers import Method


def petsc_backend(
    compiled: Compiled,
    mesh: Mesh,
    method: Method,
    options: Mapping[str, Any] | None,
    tolerance: float | None,
    *settings: Any,
) -> Backend:
    """`settings` are those of an Assembler."""
    options = checked_options(options)
    if not isinstance(mesh, MeshPart):
        assembler = RankAssembler(MeshView(compiled, mesh), Ownership.whole(mesh), *settings)
        return PetscBackend(assembler, method, options, tolerance)
    if callable(method):
        raise unsupported("A callable linear_solver", "Choose a solver with petsc_options, or call assemble.")
    if method == "direct" and options:
        raise DataError("linear_solver='direct' does not use petsc_options. Leave out one of the two.")
    with mesh.ownership.together():
        view = PartView(compiled, mesh)
    view.agree_on_sets()
    if any(PATCH_FRAME in kernel.data_names for kernel in compiled.kernels.values()):
        _ = view.patch_frames  # now, while the ranks may communicate
    return DistributedBackend(RankAssembler(view, mesh.ownership, *settings), method, options, tolerance)


class PetscBackend(Backend):
    assembler: RankAssembler

    def __init__(
        self, assembler: RankAssembler, method: Method, options: Mapping[str, Any], tolerance: float | None
    ) -> None:
        super().__init__(assembler, method, tolerance)
        self.options = options
        self.row_layout = self.layout = assembler.layout

    @property
    def unknowns(self) -> int:
        return self.layout.totals["unknowns"]

    def inverse(self, operator: Operator, data: Bound, state: np.ndarray | None) -> OperatorInverse:
        modes = RankModes(self.assembler, data, state)
        solver = RankSolver(operator.matrix, modes, self.method, self.options, self.tolerance, self._factoriser)
        return OperatorInverse(self.assembler, operator, solver)

    def collected(self, load: np.ndarray) -> np.ndarray:
        return self.layout.collect(load)

    def shared(self, state: np.ndarray) -> np.ndarray:
        return self.layout.update(state)

    def owned(self, vector: np.ndarray) -> np.ndarray:
        return self.layout.without_ghosts(vector)


class DistributedBackend(PetscBackend):
    def __init__(
        self, assembler: RankAssembler, method: Method, options: Mapping[str, Any], tolerance: float | None
    ) -> None:
        super().__init__(assembler, method, options, tolerance)
        self._factoriser = GatheringFactoriser(self.layout, self.part.cell_numbers)

    @property
    def part(self) -> MeshPart:
        assert isinstance(self.assembler.view, PartView)
        return self.assembler.view.mesh

    def agree(self, condition: bool) -> bool:
        return on_all(self.layout.comm, condition)

    def together(self) -> AbstractContextManager[None]:
        return self.assembler.together()

    def own_items(self, cells: np.ndarray) -> np.ndarray | slice:
        return self.part.owned[cells]

    def by_cell(self, shares: np.ndarray, count: int) -> np.ndarray:
        part = self.part
        if self.agree(count == part.num_cells) and not self.agree(count == part.total_cells):
            halo = part.ownership.halo(part.dim)
            halo.collect(shares)
            halo.update(shares)
            return shares
        whole = np.zeros((part.total_cells, shares.shape[1]))
        whole[part.cell_numbers] = shares
        return self.total(whole)

    @cached_property
    def _restriction(self) -> RankRestriction:
        return RankRestriction(self.part)

    def bind(self, data: Mapping[str, Any]) -> Bound:
        with self.assembler.together():
            shapes = {name: declared.shape for name, declared in self.assembler.compiled.data.items()}
        data = shared_from_root(data, shapes, self.part)
        with self.assembler.together():
            return super().bind(self._restriction.data(data, shapes))

    def rebound(self, name: str, value: Any, tags: KnownTags) -> Data:
        with self.assembler.together():
            shape = self.assembler.compiled.data[name].shape
            return super().rebound(name, self._restriction.datum(name, value, shape), tags)

    def updated(self, data: Bound, state: np.ndarray) -> Bound:
        with self.assembler.together():
            return super().updated(data, state)

    def initial_state(self, guess: Guess) -> np.ndarray:
        shapes = {space.name: space.shape for space in self.assembler.compiled.fields}
        with self.assembler.together():
            values = values_by_field(self.assembler.compiled, guess)
            state = super().initial_state(self._restriction.data(values, shapes))
        return self.layout.update(state)

    def system(self, data: Bound, state: np.ndarray | None) -> Any:
        return DistributedSystem(self.assembler, data, state, self.solution)

    def solution(self, data: Bound, state: np.ndarray, info: Mapping[str, Any]) -> Solution:
        info = {**info, **self.layout.totals, "ranks": self.layout.comm.size}
        with self.assembler.together():
            local = super().solution(data, state, info)
        return DistributedSolution(local, self.part, info)
