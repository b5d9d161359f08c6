"""The condensed system that users see under MPI."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Timer
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.fields.values import real_array
from hybridc_runtime.parallel.assembler import RankAssembler
from hybridc_runtime.parallel.libraries import petsc
from hybridc_runtime.parallel.matrices import DistributedMatrix, vector_of
from hybridc_runtime.parallel.options import using_petsc


class DistributedSystem:
    """`matrix` is a PETSc Mat and `rhs` a Vec. With a GlobalSpace, the matrix offers only products.

    PETSc is real, so a complex system comes as its real image, with a row for each real and each imaginary part.
    """

    def __init__(
        self,
        assembler: RankAssembler,
        data: Bound,
        state: np.ndarray | None,
        solution: Callable[[Bound, np.ndarray, Mapping[str, Any]], Solution],
    ) -> None:
        self._assembler = assembler
        self._data = data
        self._state = state
        self._solution = solution
        self._timer = Timer()
        numbering, layout = assembler.numbering, assembler.layout
        with self._timer("assemble"), using_petsc():
            petsc().garbage_cleanup(layout.comm)
            self._operator, self._vector = assembler.assemble(data, state)
            self._fixed = assembler.fixed_values(data)
            if state is not None:
                self._fixed -= state[numbering.free : numbering.kept]
            self.matrix = DistributedMatrix(layout, self._operator.matrix).operator()
            share = assembler.reduced_rhs(self._operator, self._vector, self._fixed)
            self.rhs = vector_of(layout.collected(share), layout.comm)

    def recover(self, x: Any) -> Solution:
        """The solution for a Vec like `rhs`, or for this rank's entries of one. Collective."""
        assembler, timer, count = self._assembler, Timer(self._timer), self.rhs.getLocalSize()
        with assembler.together():
            x = np.array(real_array("recover was given", getattr(x, "array_r", x)))
            if x.shape != (count,) or not np.isfinite(x).all():
                found = f"shape {x.shape}" if x.shape != (count,) else "NaN or infinity"
                raise DataError(f"recover takes {count} finite numbers on this rank, but was given {found}.")
        with timer("recover"):
            state = assembler.recover(self._operator, self._vector, assembler.layout.with_ghosts(x), self._fixed)
        with using_petsc():
            product = self.rhs.duplicate()
            self.matrix.mult(vector_of(x, assembler.layout.comm), product)
            residual = (self.rhs - product).norm() / (self.rhs.norm() or 1)
        info = {"time": dict(timer), "linear_solver": "external", "iterations": 0, "residual": residual}
        return self._solution(self._data, state if self._state is None else self._state + state, info)

    def __repr__(self) -> str:
        return f"<System of {self.rhs.getSize()} unknowns on {self._assembler.layout.comm.size} ranks>"
