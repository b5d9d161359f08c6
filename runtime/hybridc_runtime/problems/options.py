"""Check the options that `Solver` and `PatchSolver` share."""

from __future__ import annotations

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.checks import whole_number
from hybridc_runtime.errors import DataError
from hybridc_runtime.native.cpu import available_cores
from hybridc_runtime.problems.newton import NewtonOptions
from hybridc_runtime.quadrature import MAX_DEGREE


class AssemblyOptions(NamedTuple):
    """The arguments of an Assembler, after its view."""

    condense: bool
    threads: int
    quadrature_degree: int | None


def assembly_options(condense: Any, threads: Any, quadrature_degree: Any) -> AssemblyOptions:
    if not isinstance(condense, (bool, np.bool_)):
        raise DataError(f"condense must be True or False, not {condense!r}.")
    if quadrature_degree is not None:
        quadrature_degree = whole_number("quadrature_degree", quadrature_degree, 0, MAX_DEGREE)
    threads = available_cores() if threads is None else whole_number("threads", threads, 1)
    return AssemblyOptions(bool(condense), threads, quadrature_degree)


def newton_options(tolerance: Any, iterations: Any) -> NewtonOptions:
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise DataError(f"newton_tolerance must lie between 0 and 1, not {tolerance!r}.")
    return NewtonOptions(float(tolerance), whole_number("newton_iterations", iterations, 1))
