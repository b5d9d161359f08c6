"""The route that calls the user's own solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import DataError
from hybridc_runtime.solvers.system import LinearSystem


class Given:
    """The function gets copies, as many solvers overwrite their input."""

    name = "callable"

    def __init__(self, system: LinearSystem, function: Callable[[sp.csr_matrix, np.ndarray], Any]) -> None:
        self._matrix, self._function = system.matrix.csr, function

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        result, size = self._function(self._matrix.copy(), rhs.copy()), len(rhs)
        try:
            x = np.asarray(result)
        except ValueError:
            x = np.array(None)
        kinds, numbers = ("fiuc", "numbers") if rhs.dtype.kind == "c" else ("fiu", "real numbers")
        if x.dtype.kind not in kinds or x.shape not in ((size,), (size, 1)):
            found = f"{x.dtype} values of shape {x.shape}" if isinstance(result, np.ndarray) else type(result).__name__
            raise DataError(f"The linear_solver callable must return only x, {size} {numbers}, not {found}.")
        return x.astype(rhs.dtype).ravel(), 0
