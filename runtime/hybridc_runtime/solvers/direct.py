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

Inverse = Callable[[np.ndarray, bool], np.ndarray]  # of the matrix, or of its transpose
SLOW_WITHOUT_C = 500_000  # entries
DOUBTFUL = 1e-12  # a least singular value that the rounding in the factors could have lent a singular matrix


class Memory:
    """What the solvers of successive matrices with one pattern share, as in Newton's method. Copies start empty."""

    def __init__(self) -> None:
        self._analysis: frontal.Analysis | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()

    def analysis(self, system: System, threads: int) -> frontal.Analysis:
        analysis, matrix = self._analysis, system.matrix.csr
        if analysis is None or not analysis.suits(matrix):
            sites, late = frontal.sites_of(system.structure.unknowns()), system.scaling.depth > 0
            analysis = self._analysis = frontal.analyse(matrix, sites, late if late.any() else None, threads)
        return analysis


class Direct:
    """Factors of a matrix that has been shown not to be singular. Raises MemoryError if they do not fit."""

    def __init__(self, system: System, threads: int, memory: Memory) -> None:
        self._is_transposed = False
        try:
            self.name, self._invert = _multifrontal(system, threads, memory)
        except CompileError as error:
            if system.matrix.csr.nnz > SLOW_WITHOUT_C:
                warn(f"The direct solver runs many times slower without its C. {str(error).splitlines()[0]}")
            self.name, self._invert = "direct (SuperLU)", _superlu(system)
        system.smallest = _least_singular_value(system, self._invert)

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution, for a vector or for each column of an array, and no iterations."""
        return self._invert(rhs, self._is_transposed), 0

    def transposed(self) -> Direct:
        other = copy.copy(self)
        other._is_transposed = not self._is_transposed
        return other


def _multifrontal(system: System, threads: int, memory: Memory) -> tuple[str, Inverse]:
    matrix, scaling, analysis = system.matrix.csr, system.scaling, memory.analysis(system, threads)
    if system.structure.symmetric and not system.is_complex:
        scales, symmetric = (scaling.columns, scaling.columns), True
    else:  # the sign and size of an equation may be all that hides a symmetry
        choices = [np.abs(scaling.rows), np.where(scaling.depth == 1, -scaling.rows, scaling.rows)]
        rows = next((rows for rows in choices if frontal.is_symmetric(analysis, matrix, (rows, scaling.columns))), None)
        scales, symmetric = (scaling.rows if rows is None else rows, scaling.columns), rows is not None
    numbers = (analysis.size.entries + analysis.size.largest_front**2) * (1 if symmetric else 2)
    if not costs.is_free(numbers * matrix.dtype.itemsize):
        raise MemoryError  # the system would promise the memory, and kill the process when it is used
    factors = frontal.factor(analysis, matrix, scales, symmetric, threads)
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


def _least_singular_value(system: System, invert: Inverse) -> float:
    """Of the scaled matrix, by inverse iteration from a random load. Raises SolveError if it is as good as zero."""
    rows, columns = system.scaling.rows, system.scaling.columns
    load = np.random.default_rng(0).random(len(rows))
    load -= 0.5
    # A random load has a part of about 0.3 along any unit vector, and less than 0.003 once in a hundred times.
    left = invert(load / columns, True) / rows
    size = length(left)
    if size < 0.003 / SUSPICIOUS:
        return 0.003 / size
    mode = invert(left.conj() / (size * rows), False) / columns
    size = length(mode)
    smallest = 1 / size if 0 < size < math.inf else 0.0
    if smallest < DOUBTFUL:
        check_known_modes(system)
        # A true null vector has no image from which the factors could find it again.
        found = invert(system.matrix.multiply(columns * mode), False) / columns
        if smallest <= SINGULAR or not length(found - mode) < size / 2:
            raise singular_error(system.structure, mode)
    return smallest
