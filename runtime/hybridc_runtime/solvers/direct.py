"""The direct route: factors of the scaled matrix, and a look at whether it is singular."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import numpy as np

from hybridc_runtime.errors import CompileError, warn
from hybridc_runtime.solvers import costs, frontal
from hybridc_runtime.solvers.accuracy import SUSPICIOUS, length
from hybridc_runtime.solvers.factors import ZeroPivot, factor_completely
from hybridc_runtime.solvers.singularity import SINGULAR, check_known_modes, singular_error
from hybridc_runtime.solvers.system import System
from hybridc_runtime.solvers.team import Team

Inverse = Callable[[np.ndarray, bool], np.ndarray]  # of the matrix, or of its transpose
SLOW_WITHOUT_C = 500_000  # entries
DOUBTFUL = 1e-12  # a least singular value that the rounding in the factors could have lent a singular matrix


class Memory:
    """What the solvers of successive matrices with one pattern share, as in Newton's method. Copies start empty."""

    def __init__(self) -> None:
        self._analysis: frontal.Analysis | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()

    def analysis(self, system: System, team: Team) -> frontal.Analysis:
        analysis, matrix = self._analysis, system.matrix.csr
        if analysis is None or not analysis.suits(matrix):
            sites, late = frontal.sites_of(system.structure.unknowns()), system.scaling.depth > 0
            analysis = self._analysis = frontal.analyse(matrix, team, sites, late if late.any() else None)
        return analysis


class Direct:
    """Raises MemoryError if the factors do not fit. Its first solve raises SolveError if the matrix is singular."""

    def __init__(self, system: System, team: Team, memory: Memory) -> None:
        self._system, self._is_transposed, self._is_examined = system, False, False
        try:
            self.name, self._invert = _multifrontal(system, team, memory)
        except CompileError as error:
            if system.matrix.csr.nnz > SLOW_WITHOUT_C:
                warn(f"The direct solver runs many times slower without its C. {str(error).splitlines()[0]}")
            self.name, self._invert = "direct (SuperLU)", _superlu(system)

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution, for a vector or for each column of an array, and no iterations."""
        if self._is_examined:
            return self._invert(rhs, self._is_transposed), 0
        # A random load rides along, which costs little: reading the factors is most of a substitution.
        system, size = self._system, len(rhs)
        loads = np.empty((rhs.size // size + 1, size), rhs.dtype)
        loads[:-1] = rhs.T
        loads[-1] = (np.random.default_rng(0).random(size) - 0.5) / system.scaling.rows
        responses = self._invert(loads.T, False).T
        system.smallest = _least_singular_value(system, self._invert, responses[-1] / system.scaling.columns)
        self._is_examined = True
        return responses[:-1].T.reshape(rhs.shape), 0

    def examine(self) -> None:
        """Find out now whether the matrix is singular."""
        if not self._is_examined:
            self.solve(np.zeros((self._system.matrix.rows, 0), self._system.matrix.csr.dtype), None)

    def transposed(self) -> Direct:
        self.examine()
        other = copy.copy(self)
        other._is_transposed = not self._is_transposed
        return other


def _multifrontal(system: System, team: Team, memory: Memory) -> tuple[str, Inverse]:
    matrix, scaling, analysis = system.matrix.csr, system.scaling, memory.analysis(system, team)
    if system.structure.symmetric and not system.is_complex:
        scales, symmetric = (scaling.columns, scaling.columns), True
    else:  # the sign and size of an equation may be all that hides a symmetry
        choices = [np.abs(scaling.rows), np.where(scaling.depth == 1, -scaling.rows, scaling.rows)]
        rows = next((rows for rows in choices if frontal.is_symmetric(analysis, matrix, (rows, scaling.columns))), None)
        scales, symmetric = (scaling.rows if rows is None else rows, scaling.columns), rows is not None
    numbers = (analysis.size.entries + analysis.size.largest_front**2) * (1 if symmetric else 2)
    if not costs.is_free(numbers * matrix.dtype.itemsize):
        raise MemoryError  # the system would promise the memory, and kill the process when it is used
    factors = frontal.Factors(analysis, matrix, scales, symmetric, team)
    return f"direct (multifrontal {'LDL' if factors.symmetric else 'LU'})", factors.solve


def _superlu(system: System) -> Inverse:
    scaling = system.scaling
    try:
        factors = factor_completely(scaling.apply(system.matrix.csr))
    except ZeroPivot:
        check_known_modes(system)
        raise singular_error(system.structure, None) from None

    def invert(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        first, last = (scaling.columns, scaling.rows) if transposed else (scaling.rows, scaling.columns)
        return (last * factors.solve((first * rhs.T).T, transposed).T).T

    return invert


def _least_singular_value(system: System, invert: Inverse, mode: np.ndarray) -> float:
    """Of the scaled matrix, from its response to a random load. Raises SolveError if it is as good as zero."""
    rows, columns, size = system.scaling.rows, system.scaling.columns, length(mode)
    # The load's part along any unit vector is about 0.3, and below 0.03 in one case of twelve.
    if size < 0.03 / SUSPICIOUS:
        return 0.03 / size
    mode = mode / size
    size = length(invert(mode.conj() / columns, True) / rows)
    smallest = 1 / size if 0 < size < math.inf else 0.0
    if smallest < DOUBTFUL:
        check_known_modes(system)
        # A true null vector has no image from which the factors could find it again.
        found = invert(system.matrix.multiply(columns * mode), False) / columns
        if smallest <= SINGULAR or not length(found - mode) < 0.5:
            raise singular_error(system.structure, mode)
    return smallest
