"""The operator of shift and invert, through the condensed solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Timer
from hybridc_runtime.fields import bind
from hybridc_runtime.reserved import SHIFT

_EPSILON = float(np.finfo(float).eps)
_MASS_ROUNDING = 1e-12  # of a product with m, relative to the sum of its terms
_EXACT_SOLVES = 1e-8  # a tolerance below this keeps T Hermitian to the accuracy that is asked of the pairs


class Pencil:
    """T = (a - shift m)^-1 m, for Arnoldi's method. Vectors of a complex problem have one entry for each pair.

    The inner product is m, which has the units right and makes T Hermitian if a is, unless m is none.
    """

    def __init__(self, backend: Backend, data: Bound, advance: Callable[[], object]) -> None:
        self._advance = advance  # a progress bar
        self.backend, self.assembler, self.data, self.timer = backend, backend.assembler, data, Timer()
        numbering, manifest = self.assembler.numbering, self.assembler.compiled.manifest
        self.solves, self.size = 0, numbering.size
        self.is_complex = self.assembler.compiled.is_complex
        self.dtype: np.dtype = np.dtype(complex if self.is_complex else float)
        self._fixed = slice(numbering.free, numbering.kept)
        self._row_sign = -1 if manifest.get("imaginary_rows") == -1 else 1
        if self.is_complex:
            pairs = [(field, c) for field, c in backend.blocks if c % 2 == 0]
            self._parts = [np.concatenate([numbering.dofs(f, c + i).ravel() for f, c in pairs]) for i in (0, 1)]
            self._parts = [part[np.unique(self._parts[0], return_index=True)[1]] for part in self._parts]
            self.size = len(self._parts[0])
        self._least_diagonal: np.ndarray | None = None  # over the shifts, since a far one evens it out
        self._probe_mass()

    def _probe_mass(self) -> None:
        """Two random vectors show which rows m has, how large they are, and whether it may be an inner product."""
        x, y = np.random.default_rng(1).standard_normal((2, self.size))
        mx, my = self.mass(x), self.mass(y)
        row_sizes = np.abs(mx) + np.abs(my)
        self._row_weights = np.divide(1, np.sqrt(row_sizes), out=np.zeros(self.size), where=row_sizes > 0)
        self._mass_trace = float(np.abs(x * mx).sum())
        noise = _MASS_ROUNDING * self._mass_trace
        self.has_hermitian_mass = bool(abs(y @ mx - np.conj(x @ my)) <= noise)
        self.weighs_by_mass = self.has_hermitian_mass and bool((x @ mx).real > noise)
        self.support: np.ndarray | slice = _as_slice(np.flatnonzero(row_sizes)) if self.weighs_by_mass else slice(None)

    @property
    def is_hermitian(self) -> bool:
        """An inexact solve is not quite."""
        is_exact = self.backend.tolerance is None or self.backend.tolerance < _EXACT_SOLVES
        return self.assembler.symmetric and self.weighs_by_mass and not self.is_complex and is_exact

    def weigh_equally(self) -> None:
        """Use the Euclidean inner product, since m has turned out to be none."""
        self.weighs_by_mass, self.support = False, slice(None)

    def state(self, vector: np.ndarray, imaginary_sign: int = 1) -> np.ndarray:
        """The vector in the real layout of the assembler."""
        if not self.is_complex:
            return vector
        state = np.zeros(self.assembler.numbering.size)
        state[self._parts[0]], state[self._parts[1]] = vector.real, imaginary_sign * vector.imag
        return state

    def _vector(self, state: np.ndarray, imaginary_sign: int = 1) -> np.ndarray:
        return state if not self.is_complex else state[self._parts[0]] + 1j * imaginary_sign * state[self._parts[1]]

    def mass(self, vector: np.ndarray) -> np.ndarray:
        """m, without the rows and columns of the fixed unknowns."""
        state = self.state(np.array(vector))
        state[self._fixed] = 0
        with self.timer("assemble"):
            load = self.assembler.vector("mass", self.data, state)
        load[self._fixed] = 0
        return self._vector(load, self._row_sign)

    def load_norm(self, load: np.ndarray) -> float:
        """The size of a product with m. Rows are weighed by m's own, so that the units of the fields cancel."""
        return float(np.linalg.norm(self._row_weights * load))

    def roundings(self, modes: np.ndarray) -> np.ndarray:
        """How far the rounding of the matrix may move the eigenvalue of each mode, given with |m(u, u)| = 1."""
        diagonal = np.abs(self.inverse.operator.matrix.diagonal())  # the largest entries
        energies = np.array([diagonal @ self.state(mode)[: len(diagonal)] ** 2 for mode in modes])
        return _EPSILON * (energies + abs(self.shift))

    def softest_range(self, mode: np.ndarray) -> float:
        """About the largest eigenvalue of the softest material, from the least diagonal entry of each component."""
        diagonal = self._least_diagonal
        if diagonal is None or not diagonal.any():
            return np.inf
        rows = np.flatnonzero(diagonal)
        component, least = self.backend.components[rows], np.full(len(self.backend.blocks), np.inf)
        np.minimum.at(least, component, diagonal[rows])
        return float(least[component] @ self.state(mode)[rows] ** 2) or np.inf

    def set_shift(self, shift: complex) -> None:
        """Factor a - shift m. `rounding` is then about that of the largest eigenvalue, even if this failed."""
        vars(self).pop("inverse", None)  # free the old factors before making new ones
        value = np.array([shift.real, shift.imag] if self.is_complex else shift.real)
        data = {**self.data, SHIFT: bind("shift", value, value.shape, self.assembler.view.mesh, varying=False)}
        self.shift, self.rounding = shift, _EPSILON * abs(shift)
        with self.timer("assemble"):
            operator, _ = self.assembler.assemble(data)
        diagonal = np.abs(operator.matrix.diagonal())
        self._least_diagonal = diagonal if self._least_diagonal is None else np.minimum(self._least_diagonal, diagonal)
        self.rounding = max(self.rounding, _EPSILON * diagonal.sum() / (self._mass_trace or 1))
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
            load = self.assembler.condensed(self.inverse.operator, self.state(load, self._row_sign))
        return self._vector(self.inverse.solve(load, np.zeros(self._fixed.stop - self._fixed.start), self.timer))


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places
