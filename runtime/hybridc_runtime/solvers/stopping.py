"""When an iterate is accurate enough. Norms over all rows hide a field of little energy, so each answers for itself."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.solvers.krylov import EPSILON
from hybridc_runtime.solvers.system import LinearSystem

DEFAULT_TOLERANCE = 1e-13  # as accurate as factors, on any mesh large enough to be solved iteratively
ROUND_OFF = 8 * EPSILON  # the residual that rounding leaves, relative to |A| |x|


class FieldCheck:
    """Compares each field's error with the field, in its own units. Global numbers follow from the others."""

    def __init__(self, system: LinearSystem) -> None:
        self._system = system

    @cached_property
    def _field(self) -> np.ndarray | None:
        """Of each row, from 1, and 0 for global numbers; None if there is only one."""
        unknowns = self._system.structure.unknowns()
        if unknowns.field.min() == unknowns.field.max():
            return None
        return (unknowns.field.astype(np.intp) + 1) * np.repeat(
            unknowns.node_entity_dim >= 0, np.diff(unknowns.node_starts)
        )

    @property
    def has_several(self) -> bool:
        return self._field is not None

    def _norms(self, vector: np.ndarray) -> np.ndarray:
        if self._field is None:
            return np.array([0.0, self._system.algebra.norm(vector)])
        return np.sqrt(np.bincount(self._field, vector * vector))

    def excess(self, x: np.ndarray, error: np.ndarray, residual: np.ndarray, tolerance: float) -> float:
        """The largest error of a field that could still be better, as a multiple of what the tolerance allows.

        If that exceeds 1, the residual of fields that are right to round-off is set to zero: it would drown the rest.
        """
        errors, allowed = self._norms(error), tolerance * self._norms(x)
        errors[0] = 0
        if (errors <= allowed).all():
            return 0.0
        scaling = self._system.scaling
        weights = scaling.rows * scaling.columns  # the inverse diagonal
        noise = ROUND_OFF * self._norms(weights * self._system.matrix.multiply_absolute(np.abs(x)))
        is_exact = self._norms(weights * residual) <= noise
        is_open = (errors > allowed) & ~is_exact
        if is_open.any() and self._field is not None:
            residual[is_exact[self._field]] = 0
        return float((errors / np.maximum(allowed, tolerance * errors))[is_open].max(initial=0))
