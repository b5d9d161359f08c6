"""The operator of shift and invert, through the condensed solver.

A vector has an entry for each unknown that the process holds, condensed and fixed ones included, or for each pair of a
real and an imaginary part. Results are zero at ghosts, so an inner product is a local one summed over the processes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Timer
from hybridc_runtime.fields import bind
from hybridc_runtime.reserved import SHIFT
from hybridc_runtime.solvers.folding import ComplexPairs

_EPSILON = float(np.finfo(float).eps)
_MASS_ROUNDING = 1e-12  # of a product with m, relative to the sum of its terms
_EXACT_SOLVES = 1e-8  # a tolerance below this keeps T Hermitian to the accuracy that is asked of the pairs


class Pencil:
    """T = (a - shift m)^-1 m, for Arnoldi's method. Under MPI every method is collective.

    The inner product is m, which has the units right and makes T Hermitian if a is, unless m is none.
    """

    def __init__(self, backend: Backend, data: Bound, advance: Callable[[], object]) -> None:
        self._advance = advance  # a progress bar
        self.backend = backend
        self.assembler = backend.assembler
        self.layout = backend.row_layout
        self.data = data
        self.timer = Timer()
        self.solves = 0
        numbering, compiled = self.assembler.numbering, self.assembler.compiled
        self.is_complex = compiled.is_complex
        self.dtype: np.dtype = np.dtype(complex if self.is_complex else float)
        self._fixed = slice(numbering.free, numbering.kept)
        self._row_sign = -1 if compiled.manifest.get("imaginary_rows") == -1 else 1
        self._pairs = _complex_pairs(backend) if self.is_complex else None
        self.size = len(self._vector(np.zeros(numbering.size)))
        self._least_diagonal: np.ndarray | None = None  # over the shifts, since a far one evens it out
        self._probe_mass()

    def _probe_mass(self) -> None:
        """Two random vectors show which rows m has, how large they are, and whether it may be an inner product."""
        total = self.layout.sum
        x, y = np.random.default_rng(1 + self.layout.rank).standard_normal((2, self.size))
        mx, my = self.mass(x), self.mass(y)
        row_sizes = np.abs(mx) + np.abs(my)
        self._row_weights = np.divide(1, np.sqrt(row_sizes), out=np.zeros(self.size), where=row_sizes > 0)
        self._mass_trace = total(float(np.abs(x * mx).sum()))
        noise = _MASS_ROUNDING * self._mass_trace
        self.has_hermitian_mass = bool(abs(total(y @ mx - np.conj(x @ my))) <= noise)
        self.weighs_by_mass = self.has_hermitian_mass and bool(total(x @ mx).real > noise)
        self.support: np.ndarray | slice = _as_slice(np.flatnonzero(row_sizes)) if self.weighs_by_mass else slice(None)

    @property
    def is_hermitian(self) -> bool:
        """An inexact solve is not quite."""
        is_exact = self.backend.tolerance is None or self.backend.tolerance < _EXACT_SOLVES
        return self.assembler.symmetric and self.weighs_by_mass and not self.is_complex and is_exact

    def weigh_equally(self) -> None:
        """Use the Euclidean inner product, since m has turned out to be none."""
        self.weighs_by_mass, self.support = False, slice(None)

    def state(self, vector: np.ndarray) -> np.ndarray:
        """A new state for the assembler: real, zero at the fixed unknowns, and with its ghosts."""
        state = self._pairs.unfold(vector) if self._pairs else vector.copy()
        state[self._fixed] = 0
        return self.backend.shared(state)

    def _real(self, vector: np.ndarray, imaginary_sign: int = 1) -> np.ndarray:
        return self._pairs.unfold(vector, imaginary_sign) if self._pairs else vector

    def _vector(self, real: np.ndarray, imaginary_sign: int = 1) -> np.ndarray:
        return self._pairs.fold(real, imaginary_sign) if self._pairs else real

    def mass(self, vector: np.ndarray) -> np.ndarray:
        """m, without the rows and columns of the fixed unknowns."""
        state = self.state(vector)
        with self.timer("assemble"):
            load = self.assembler.vector("mass", self.data, state)
        load[self._fixed] = 0
        return self._vector(load, self._row_sign)

    def load_norm(self, load: np.ndarray) -> float:
        """The size of a product with m. Rows are weighed by m's own, so that the units of the fields cancel."""
        return self.layout.length(self._row_weights * load)

    def roundings(self, modes: np.ndarray) -> np.ndarray:
        """How far the rounding of the matrix may move the eigenvalue of each mode, given with |m(u, u)| = 1."""
        diagonal = self._diagonal  # the largest entries
        energies = np.array([diagonal @ self._real(mode)[: len(diagonal)] ** 2 for mode in modes])
        return _EPSILON * (self.layout.sum(energies) + abs(self.shift))

    def softest_range(self, mode: np.ndarray) -> float:
        """About the largest eigenvalue of the softest material, from the least diagonal entry of each component."""
        diagonal = self._least_diagonal
        if diagonal is None:
            return np.inf
        rows = np.flatnonzero(diagonal)
        component = self.backend.components[rows]
        least = np.full(len(self.backend.blocks), np.inf)
        np.minimum.at(least, component, diagonal[rows])
        least = self.layout.min(least)
        return float(self.layout.sum(least[component] @ self._real(mode)[rows] ** 2)) or np.inf

    def set_shift(self, shift: complex) -> None:
        """Factor a - shift m. `rounding` is then about that of the largest eigenvalue, even if this failed."""
        vars(self).pop("inverse", None)  # free the old factors before making new ones
        value = np.array([shift.real, shift.imag] if self.is_complex else shift.real)
        data = {**self.data, SHIFT: bind("shift", value, value.shape, self.assembler.view.mesh, varying=False)}
        self.shift = shift
        self.rounding = _EPSILON * abs(shift)
        with self.timer("assemble"):
            operator, _ = self.assembler.assemble(data)
        numbering = self.assembler.numbering
        shares = np.zeros(numbering.size)
        shares[: numbering.free] = operator.matrix.diagonal()
        diagonal = self._diagonal = np.abs(self.backend.collected(shares)[: numbering.free])
        self._least_diagonal = diagonal if self._least_diagonal is None else np.minimum(self._least_diagonal, diagonal)
        self.rounding = max(self.rounding, _EPSILON * self.layout.sum(diagonal.sum()) / (self._mass_trace or 1))
        with self.timer("solve"):
            self.inverse = self.backend.inverse(operator, data, None)

    def _whole(self, x: np.ndarray) -> np.ndarray:
        vector = np.zeros(self.size, self.dtype)
        vector[self.support] = x
        return vector

    def weigh(self, x: np.ndarray) -> np.ndarray:
        return self.mass(self._whole(x))[self.support] if self.weighs_by_mass else x

    def apply(self, x: np.ndarray, weighed: np.ndarray) -> np.ndarray:
        return self.solve(self._whole(weighed) if self.weighs_by_mass else self.mass(x))

    def solve(self, load: np.ndarray) -> np.ndarray:
        """(a - shift m)^-1 times a load."""
        self.solves += 1
        self._advance()
        with self.timer("assemble"):
            load = self.assembler.condensed(self.inverse.operator, self._real(load, self._row_sign))
        state = self.inverse.solve(load, np.zeros(self._fixed.stop - self._fixed.start), self.timer)
        return self._vector(self.backend.owned(state))


def _complex_pairs(backend: Backend) -> ComplexPairs:
    """Components 2c and 2c + 1 of a field are a real and an imaginary part."""
    numbering = backend.assembler.numbering
    blocks = [(field, component) for field, component in backend.blocks if component % 2 == 0]
    real, imaginary = (np.concatenate([numbering.dofs(f, c + part).ravel() for f, c in blocks]) for part in (0, 1))
    real, first = np.unique(real, return_index=True)  # entities may share their unknowns
    return ComplexPairs(real, imaginary[first], numbering.size)


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    is_run = len(places) and places[-1] - places[0] == len(places) - 1
    return slice(places[0], places[-1] + 1) if is_run else places
