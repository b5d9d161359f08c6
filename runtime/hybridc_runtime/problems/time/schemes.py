"""Time schemes for `Solver.steps`. They are chosen at run time, so one compiled form serves them all.

A step `dt` is shortened evenly where that is needed to land on a requested time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

from hybridc_runtime.checks import whole_number
from hybridc_runtime.errors import DataError

__all__ = ["BDF", "DIRK", "IMEX", "RK"]


@dataclass(frozen=True)
class Scheme:
    order: int
    dt: float | None = None
    _orders: ClassVar[tuple[int, int]]

    def __post_init__(self) -> None:
        name = type(self).__name__
        whole_number(f"The order of {name}", self.order, *self._orders)
        if self.dt is None and getattr(self, "tolerance", None) is None:
            raise DataError(f"{name} needs a step, as in {name}({self.order}, dt=0.01).")
        if self.dt is not None and not _lies_in(self.dt, math.inf):
            raise DataError(f"dt must be a positive number, not {self.dt!r}.")


@dataclass(frozen=True)
class BDF(Scheme):
    """Backward differences: one solve a step, and one matrix for the whole run, its start included.

    Order 3 is unstable for undamped waves.

    Args:
        order: 1 (backward Euler), 2 or 3.
        dt: The step.

    Example:
        ```python
        for solution in solver.steps({"uT": u0}, [0, 0.5, 1], hc.schemes.BDF(2, dt=0.01), f=0, g=0):
            print(solution.t)
        ```
    """

    _orders = 1, 3


@dataclass(frozen=True)
class DIRK(Scheme):
    """A diagonally implicit Runge-Kutta method, L-stable and stiffly accurate. Its stages share one matrix.

    Args:
        order: 2, 3 or 4, with 4, 6 or 8 solves a step. Data that moves in a stiff problem lowers it.
        dt: The step or, beside a tolerance, the longest step, by default a tenth of the run.
        tolerance: Choose each step so that it errs by no more than this, relative to the largest size that each
            component has had. A step whose Newton iteration fails is then tried again, shorter.
    """

    tolerance: float | None = None
    _orders = 2, 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None and not _lies_in(self.tolerance, 1):
            raise DataError(f"The tolerance must lie between 0 and 1, not {self.tolerance!r}.")


@dataclass(frozen=True)
class RK(Scheme):
    """An explicit Runge-Kutta method. With a mass on each cell alone, it assembles no matrix.

    Args:
        order: 2 or 3 (strong stability preserving), or 4 (the classical method).
        dt: The step, which must be within the method's limit of stability.
    """

    _orders = 2, 4


@dataclass(frozen=True)
class IMEX(Scheme):
    """Backward differences, with the terms in `hc.explicit` extrapolated from the earlier steps.

    If the other terms are linear, one matrix serves the whole run.

    Args:
        order: 2 or 3.
        dt: The step, which the explicit terms limit.
    """

    _orders = 2, 3


def _lies_in(value: object, limit: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < limit
