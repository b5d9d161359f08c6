"""An assembled operator with its linear solver, and the condensed system that users see."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.results import solution_of
from hybridc_runtime.assembly.structure import structure_of
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.solvers.folding import Folding


class Timer(dict[str, float]):
    """Seconds spent in each phase."""

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self[phase] = self.get(phase, 0.0) + time.perf_counter() - start


def base_info(assembler: Assembler, timer: Timer) -> dict[str, Any]:
    numbering = assembler.numbering
    return {"unknowns": numbering.free, "condensed_unknowns": numbering.size - numbering.kept, "time": dict(timer)}


class GlobalSolver(Protocol):
    """Solves with one condensed matrix. `info` describes the last solve."""

    info: dict[str, Any]

    def solve(self, rhs: np.ndarray, /) -> np.ndarray: ...


class OperatorInverse:
    """Solves with one operator for any number of loads."""

    def __init__(self, assembler: Assembler, operator: Operator, linear_solver: GlobalSolver) -> None:
        self.assembler, self.operator, self.linear_solver = assembler, operator, linear_solver

    def solve(self, vector: np.ndarray, fixed: np.ndarray, timer: Timer, transposed: bool = False) -> np.ndarray:
        """All unknowns, for a condensed load and the values of the fixed ones, which are zero if `transposed`."""
        with timer("solve"):
            rhs = self.assembler.reduced_rhs(self.operator, vector, fixed)
            free = self.linear_solver.solve(rhs, transposed=True) if transposed else self.linear_solver.solve(rhs)  # type: ignore[call-arg]
        with timer("recover"):
            return self.assembler.recover(self.operator, vector, free, fixed, transposed)


class System:
    """`matrix @ x = rhs` for the unknowns that are neither condensed nor fixed by a Dirichlet condition."""

    def __init__(self, assembler: Assembler, data: Bound, state: np.ndarray | None = None) -> None:
        self._assembler, self._data, self._state, self._timer = assembler, data, state, Timer()
        numbering = assembler.numbering
        with self._timer("assemble"):
            self._operator, self._vector = assembler.assemble(data, state)
            self._fixed = assembler.fixed_values(data) - (
                0 if state is None else state[numbering.free : numbering.kept]
            )
            self.matrix = self._operator.matrix
            self.rhs = assembler.reduced_rhs(self._operator, self._vector, self._fixed)
        self.structure = structure_of(assembler, data, state)
        self._folding = folding = Folding(self.structure) if self.structure.imaginary_rows else None
        if folding:
            self.matrix, self.rhs = folding.matrix(self.matrix), folding.fold(self.rhs, folding.row_sign)
            self.structure = folding.structure

    def recover(self, x: Any) -> Solution:
        """The solution for these values of the system's unknowns. For `F == 0`, that after one Newton step."""
        try:
            x = np.asarray(x).astype(self.rhs.dtype, casting="same_kind")
        except (TypeError, ValueError):
            raise DataError(f"recover takes an array of {'' if self._folding else 'real '}numbers.") from None
        if x.shape != self.rhs.shape or not np.isfinite(x).all():
            found = f"shape {x.shape}" if x.shape != self.rhs.shape else "NaN or infinity"
            raise DataError(f"recover takes {len(self.rhs)} finite numbers, one for each row, but was given {found}.")
        timer = Timer(self._timer)
        with timer("recover"):
            free = self._folding.unfold(x) if self._folding else x
            state = self._assembler.recover(self._operator, self._vector, free, self._fixed)
        residual = float(np.linalg.norm(self.rhs - self.matrix @ x) / (np.linalg.norm(self.rhs) or 1))
        info = {**base_info(self._assembler, timer), "linear_solver": "external", "iterations": 0, "residual": residual}
        return solution_of(self._assembler, self._data, state if self._state is None else self._state + state, info)

    def __repr__(self) -> str:
        return f"<System of {len(self.rhs)} unknowns with {self.matrix.nnz} stored entries>"
