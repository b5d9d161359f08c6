"""The operator of shift and invert, through the condensed solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hybridc_runtime.assembly.backend import Backend
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.systems import Timer
from hybridc_runtime.fields import bind
from hybridc_runtime.reserved import SHIFT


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
        x, y = np.random.default_rng(1).standard_normal((2, self.size))
        mx, my = self.mass(x), self.mass(y)
        x, y = x * (mx != 0), y * (mx != 0)
        self._mass_trace = float(np.abs(x * mx).sum())
        self.weighs_by_mass = bool(abs(y @ self.mass(x) - np.conj(x @ my)) <= 1e-12 * self._mass_trace < (x @ mx).real)
        self.support: np.ndarray | slice = _as_slice(np.flatnonzero(mx)) if self.weighs_by_mass else slice(None)

    @property
    def is_hermitian(self) -> bool:
        """An inexact solve is not quite."""
        is_exact = self.backend.tolerance is None or self.backend.tolerance < 1e-8
        return self.assembler.symmetric and self.weighs_by_mass and not self.is_complex and is_exact

    def weigh_equally(self) -> None:
        self.weighs_by_mass, self.support = False, slice(None)

    def state(self, vector: np.ndarray, imaginary_sign: int = 1) -> np.ndarray:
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

    def set_shift(self, shift: complex) -> None:
        """Factor a - shift m. `scale` is then about the size of the largest eigenvalue, even if that failed."""
        vars(self).pop("inverse", None)  # free the old factors before making new ones
        value = np.array([shift.real, shift.imag] if self.is_complex else shift.real)
        data = {**self.data, SHIFT: bind("shift", value, value.shape, self.assembler.view.mesh, varying=False)}
        self.shift, self.scale = shift, abs(shift)
        with self.timer("assemble"):
            operator, _ = self.assembler.assemble(data)
        self.scale = max(abs(shift), np.abs(operator.matrix.diagonal()).sum() / (self._mass_trace or 1))
        with self.timer("solve"):
            self.inverse = self.backend.inverse(operator, data, None)

    def _whole(self, x: np.ndarray) -> np.ndarray:
        vector = np.zeros(self.size, self.dtype)
        vector[self.support] = x
        return vector

    def weigh(self, x: np.ndarray) -> np.ndarray:
        return self.mass(self._whole(x))[self.support] if self.weighs_by_mass else x

    def apply(self, x: np.ndarray, weighed: np.ndarray) -> np.ndarray:
        self.solves += 1
        self._advance()
        load = self.state(self._whole(weighed) if self.weighs_by_mass else self.mass(x), self._row_sign)
        with self.timer("assemble"):
            load = self.assembler.condensed(self.inverse.operator, load)
        return self._vector(self.inverse.solve(load, np.zeros(self._fixed.stop - self._fixed.start), self.timer))


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] == len(places) - 1 else places
