"""The direct route: factors of the scaled matrix, and a look at whether it is singular.

The look is inverse iteration on S'S for the scaled matrix S. It takes one solve with a random load, and one with the
transpose only if the first response is large. Loads have the shape (own rows,) or (own rows, loads).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import CompileError, warn
from hybridc_runtime.solvers import costs, frontal
from hybridc_runtime.solvers.accuracy import SUSPICIOUS
from hybridc_runtime.solvers.factors import ZeroPivot, factor_completely
from hybridc_runtime.solvers.scaling import Scaling
from hybridc_runtime.solvers.singularity import SINGULAR, check_known_modes, singular_error
from hybridc_runtime.solvers.system import LinearSystem
from hybridc_runtime.solvers.team import Team

SLOW_WITHOUT_C = 500_000  # entries
DOUBTFUL = 1e-12  # a least singular value that the rounding in the factors could have lent a singular matrix
SMALL_PART = 0.03  # the random load's part along any unit vector is about 0.3, and below this in one case of twelve
FOUND_AGAIN = 0.5  # the distance from a unit vector within which a solve with its image counts as having found it

Substitution = Callable[[np.ndarray, bool], np.ndarray]  # solves with the matrix, or with its transpose


class Factorisation(NamedTuple):
    name: str
    substitute: Substitution


class Factoriser:
    """Makes factors, and keeps the analysis of a pattern for later matrices, as in Newton's. Copies start empty."""

    def __init__(self) -> None:
        self._analysis: frontal.Analysis | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Factoriser, ()

    def factorise(self, system: LinearSystem, team: Team) -> Factorisation:
        """Raises MemoryError if the factors do not fit, and may raise ZeroPivot."""
        structure = system.structure
        return self._factorise_whole(
            system.matrix.csr, system.scaling, structure.symmetric, lambda: frontal.sites_of(structure.unknowns()), team
        )

    def _factorise_whole(
        self,
        matrix: sp.csr_matrix,
        scaling: Scaling,
        symmetric: bool,
        sites: Callable[[], frontal.Sites | None],
        team: Team,
    ) -> Factorisation:
        """For a matrix that this process holds whole."""
        try:
            analysis = self._analysis
            if analysis is None or not analysis.suits(matrix):
                is_late = scaling.depth > 0
                analysis = self._analysis = frontal.analyse(matrix, team, sites(), is_late if is_late.any() else None)
            return _multifrontal(matrix, scaling, symmetric, analysis, team)
        except CompileError as error:
            if matrix.nnz > SLOW_WITHOUT_C:
                warn(f"The direct solver runs many times slower without its C. {str(error).splitlines()[0]}")
            return _superlu(matrix, scaling)


class Direct:
    """Raises MemoryError if the factors do not fit. Its first solve raises SolveError if the matrix is singular."""

    def __init__(self, system: LinearSystem, team: Team, factoriser: Factoriser) -> None:
        self._system = system
        self._is_transposed = False
        self._is_examined = False
        try:
            self.name, self._substitute = factoriser.factorise(system, team)
        except ZeroPivot:
            check_known_modes(system)
            raise singular_error(system.structure, None) from None

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution, for a vector or for each column of an array, and no iterations."""
        if self._is_examined:
            return self._substitute(rhs, self._is_transposed), 0
        # A random load rides along, which costs little: reading the factors is most of a substitution.
        system = self._system
        count = 1 if rhs.ndim == 1 else rhs.shape[1]
        loads = np.empty((count + 1, len(rhs)), rhs.dtype)
        loads[:-1] = rhs.T
        loads[-1] = (system.layout.random().random(len(rhs)) - 0.5) / system.scaling.rows
        responses = self._substitute(loads.T, False).T
        system.smallest = _least_singular_value(system, self._substitute, responses[-1] / system.scaling.columns)
        self._is_examined = True
        return responses[:-1].T.reshape(rhs.shape), 0

    def examine(self) -> None:
        """Find out now whether the matrix is singular."""
        if not self._is_examined:
            self.solve(np.zeros((self._system.matrix.rows, 0), self._system.matrix.csr.dtype), None)

    def transposed(self) -> Direct:
        """The route for the transpose, with the same factors."""
        self.examine()
        other = copy.copy(self)
        other._is_transposed = not self._is_transposed
        return other


def _multifrontal(
    matrix: sp.csr_matrix, scaling: Scaling, symmetric: bool, analysis: frontal.Analysis, team: Team
) -> Factorisation:
    rows: np.ndarray | None
    if symmetric and matrix.dtype.kind != "c":
        rows = scaling.columns
    else:  # the sign and size of an equation may be all that hides a symmetry
        choices = [np.abs(scaling.rows), np.where(scaling.depth == 1, -scaling.rows, scaling.rows)]
        rows = next((each for each in choices if frontal.is_symmetric(analysis, matrix, (each, scaling.columns))), None)
    symmetric = rows is not None
    scales = scaling.rows if rows is None else rows, scaling.columns
    numbers = (analysis.size.entries + analysis.size.largest_front**2) * (1 if symmetric else 2)
    if not costs.is_free(numbers * matrix.dtype.itemsize):
        raise MemoryError  # the system would promise the memory, and kill the process when it is used
    factors = frontal.Factors(analysis, matrix, scales, symmetric, team)
    return Factorisation(f"direct (multifrontal {'LDL' if factors.symmetric else 'LU'})", factors.solve)


def _superlu(matrix: sp.csr_matrix, scaling: Scaling) -> Factorisation:
    factors = factor_completely(scaling.apply(matrix))

    def substitute(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        first, last = (scaling.columns, scaling.rows) if transposed else (scaling.rows, scaling.columns)
        return (last * factors.solve((first * rhs.T).T, transposed).T).T

    return Factorisation("direct (SuperLU)", substitute)


def _least_singular_value(system: LinearSystem, substitute: Substitution, response: np.ndarray) -> float:
    """Of the scaled matrix, from its response to a random load. Raises SolveError if it is as good as zero."""
    rows, columns, length = system.scaling.rows, system.scaling.columns, system.layout.length
    size = length(response)
    if size < SMALL_PART / SUSPICIOUS:
        return SMALL_PART / size
    mode = response / size
    size = length(substitute(mode.conj() / columns, True) / rows)
    smallest = 1 / size if 0 < size < math.inf else 0.0
    if smallest < DOUBTFUL:
        check_known_modes(system)
        # A true null vector has no image from which the factors could find it again.
        found = substitute(system.matrix.multiply(columns * mode), False) / columns
        if smallest <= SINGULAR or not length(found - mode) < FOUND_AGAIN:
            raise singular_error(system.structure, mode)
    return smallest
