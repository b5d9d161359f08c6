"""What a Solver does differently on PETSc, and across ranks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Operator
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.newton import Newton
from hybridc_runtime.assembly.solver import Backend
from hybridc_runtime.assembly.systems import Inverse
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.parallel.assembler import PartView, RankAssembler
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.collective import on_all, unsupported
from hybridc_runtime.parallel.data import local_value, shared_from_root
from hybridc_runtime.parallel.fields import DistributedSolution
from hybridc_runtime.parallel.layout import Layout
from hybridc_runtime.parallel.linear_solver import PetscSolver
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.options import checked_options
from hybridc_runtime.parallel.ownership import Ownership
from hybridc_runtime.parallel.systems import DistributedSystem
from hybridc_runtime.reserved import PATCH_FRAME


def petsc_backend(compiled: Compiled, mesh: Mesh, method: Any, options: Any, *settings: Any) -> Backend:
    """`settings` are those of an Assembler."""
    options = checked_options(options)
    if not isinstance(mesh, MeshPart):
        return PetscBackend(RankAssembler(MeshView(compiled, mesh), Ownership.whole(mesh), *settings), options)
    if method not in ("auto", "iterative", "petsc"):
        raise unsupported(
            "A callable linear_solver" if callable(method) else f"linear_solver={method!r}",
            "Choose a solver with petsc_options; a PETSc that has MUMPS factors with {'pc_type': 'lu'}.",
        )
    if compiled.manifest["type"] == "eigen":
        raise unsupported("An Eigenproblem", "Solve it in one process.")
    with mesh.ownership.together():
        view = PartView(compiled, mesh)
    if any(PATCH_FRAME in kernel.data_names for kernel in compiled.kernels.values()):
        _ = view.patch_frames  # now, while the ranks may communicate
    return DistributedBackend(RankAssembler(view, mesh.ownership, *settings), options)


class PetscBackend(Backend):
    assembler: RankAssembler

    def __init__(self, assembler: RankAssembler, options: Mapping[str, Any]) -> None:
        super().__init__(assembler, "petsc")
        self.options, self.layout = options, assembler.layout
        self._matrix_data = assembler.compiled.manifest["matrix_data"]

    @property
    def unknowns(self) -> int:
        return self.layout.totals["unknowns"]

    def inverse(self, operator: Operator, data: Bound, state: np.ndarray | None) -> Inverse:
        solver: Any = PetscSolver(operator.matrix, RankModes(self.assembler, data, state), self.options)
        # PETSc has its own copy. This one is needed again only to see whether a user's function has changed.
        if state is not None or all(data[name].same_as(data[name]) for name in self._matrix_data):
            share = operator.matrix
            share.data, share.indices, share.indptr = np.full(1, np.nan), share.indices[:0].copy(), 0 * share.indptr
        return Inverse(self.assembler, operator, solver)

    def newton(self, data: Bound, tolerance: float, iterations: int) -> Newton:
        return _Newton(self, data, tolerance, iterations)

    def eigenpairs(self, data: Bound, count: int, shift: float | None) -> Any:
        raise DataError("eigenpairs is not supported with linear_solver='petsc'. Leave linear_solver out.")


class DistributedBackend(PetscBackend):
    @property
    def part(self) -> MeshPart:
        assert isinstance(self.assembler.view, PartView)
        return self.assembler.view.mesh

    def agree(self, condition: bool) -> bool:
        return on_all(self.layout.comm, condition)

    def _local(self, values: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
        return {n: local_value(n, value, shapes[n], self.part) if n in shapes else value for n, value in values.items()}

    def bind(self, data: Mapping[str, Any]) -> Bound:
        with self.assembler.together():
            shapes = {name: declared.shape for name, declared in self.assembler.compiled.data.items()}
        data = shared_from_root(data, shapes, self.part)
        with self.assembler.together():
            return super().bind(self._local(data, shapes))

    def initial_state(self, guess: Any) -> np.ndarray:
        shapes = {space.name: space.shape for space in self.assembler.compiled.fields}
        with self.assembler.together():
            if isinstance(guess, Solution):
                guess = {name: guess[name] for name in shapes if name in guess}
            state = super().initial_state(self._local(guess, shapes) if isinstance(guess, Mapping) else guess)
        return self.layout.update(state)

    def system(self, data: Bound, state: np.ndarray | None) -> Any:
        return DistributedSystem(self.assembler, data, state, self.solution)

    def solution(self, data: Bound, state: np.ndarray, info: Mapping[str, Any]) -> Solution:
        info = {**info, **self.layout.totals, "ranks": self.layout.comm.size}
        with self.assembler.together():
            local = super().solution(data, state, info)
        return DistributedSolution(local, self.part, info)


class _CollectedProduct:
    """A rank's share of a matrix, whose products come as collected loads."""

    def __init__(self, layout: Layout, share: Any) -> None:
        self.layout, self.share = layout, share

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.layout.collect(self.layout.padded(self.share @ x))[: self.layout.free]


class _Newton(Newton):
    def __init__(self, backend: PetscBackend, data: Bound, tolerance: float, iterations: int) -> None:
        super().__init__(backend.assembler, data, backend.method, tolerance, iterations)
        self.backend = backend

    def norm(self, vector: np.ndarray) -> float:
        return self.backend.layout.norm(vector)

    def inverse(self, state: np.ndarray) -> tuple[Inverse, np.ndarray]:
        with self.timer("assemble"):
            operator, vector = self.assembler.assemble(self.data, state)
        operator = replace(operator, lift=_CollectedProduct(self.backend.layout, operator.lift))
        with self.timer("solve"):
            return self.backend.inverse(operator, self.data, state), vector
