"""How good a solution is: its residual in each field's own units, and what rounding in the matrix does to it.

With the scales R and C, the residual of x is |R (b - A x)| / |R b|. A stable solve leaves about eps (|x / C| + |R b|),
as the scaled matrix has entries of order 1. Rounding the entries of A acts as a load of eps |A| |x|, and the response
to that load estimates the error (Skeel, J. ACM 26, 1979).

Vectors have the shape (own rows,), and every function is collective; see layout.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybridc_runtime.errors import SolveError, warn
from hybridc_runtime.solvers.balancing import Scales
from hybridc_runtime.solvers.krylov import EPSILON, LinearMap
from hybridc_runtime.solvers.layout import RowLayout
from hybridc_runtime.solvers.singularity import ADVICE
from hybridc_runtime.solvers.system import LinearSystem

ROUNDING = 4 * EPSILON  # the residual of a stable solve, relative to the terms that it sums
LAG = 100.0  # a component is neglected if its relative residual is this many times that of the whole
UNSCALED_RESIDUAL = 1e-9  # is allowed in any case, since the solvers work on the scaled one
NEARLY_SOLVED = 1e-4  # above this residual of the whole, no component can be told to lag behind it

# Relative residuals of the scaled system.
HARMLESS_RESIDUAL = 1e-6  # is below the discretisation error of nearly any mesh, so it gets no warning
FAILED_RESIDUAL = 1e-4  # is no solution; a singular system with a nearly compatible load leaves as little
EXCUSED_ROUNDING = 1e-13  # times the size of x, is put down to rounding: some hundreds of terms meet in a row
HOPELESS_RESIDUAL = 0.1  # leaves no correct digit, so not even rounding excuses it

# Rounding spoils a field if it may move it by the share SPOILT of its range, which would show in a plot. A nearly
# constant field is judged as if its range were FLAT times its size, or an exact constant would always be spoilt.
# So nothing is spoilt if the least singular value is above SUSPICIOUS.
SPOILT = 1e-2
FLAT = 1e-4
SUSPICIOUS = EPSILON / (SPOILT * FLAT)
MARGIN = 10.0  # by which the error may exceed eps times the solution over the least singular value
HIGH_CONTRAST = 1e4  # between diagonal entries of one field; a region may then float, whatever the solution shows
# Two estimates of the least singular value lie above it, and are divided by these.
ENERGY_SAFETY = 10.0  # the energy of a solution
RESPONSE_SAFETY = 100.0  # the response to one load, which must then serve for all later ones


class Residual(NamedTuple):
    """Sizes are those of the scaled system, relative to its load."""

    vector: np.ndarray  # unscaled; if only some components lag behind, the others' rows are zero
    size: float
    x_size: float
    is_rounding: bool  # whether no solver could do better
    lagging: float  # the largest relative residual among neglected components, or 0


def residual_of(system: LinearSystem, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> Residual:
    """One norm hides a small field beside a large one, so each component is also held against what drives it."""
    rows, columns = system.scaling.rows, system.scaling.columns
    vector = system.residual(rhs, x)
    left, load, size = map(system.layout.length, (rows * vector, rows * rhs, x / columns))
    whole = Residual(vector, left / (load or 1), size / (load or 1), left <= ROUNDING * (size + load), 0.0)
    is_nearly_solved = whole.is_rounding or whole.size < NEARLY_SOLVED
    if (system.has_one_component and system.evened_scales is None) or not is_nearly_solved:
        return whole
    allowed = LAG * max(tolerance, 0 if whole.is_rounding else whole.size, ROUNDING)
    lags = _lags(system, rhs, x, vector, (rows, columns), allowed)
    if system.evened_scales is not None:  # a few rows with huge scales would hide all the others
        lags = np.maximum(lags, _lags(system, rhs, x, vector, system.evened_scales, max(allowed, UNSCALED_RESIDUAL)))
    if not lags.any():
        return whole
    return whole._replace(vector=vector * (lags > 0)[system.component], lagging=float(lags.max()))


def _lags(
    system: LinearSystem, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray, scales: Scales, allowed: float
) -> np.ndarray:
    """Each component's relative residual under these scales, or 0 if it is allowed or rounding explains it."""
    layout, component, count = system.layout, system.component, system.component_count
    rows, columns = scales
    scaled = rows * residual, rows * rhs, x / columns
    squares = np.array([np.bincount(component, (part * part.conj()).real, count) for part in scaled])
    lefts, loads, sizes = np.sqrt(layout.sum(squares))
    is_doubtful = lefts > allowed * loads + LAG * ROUNDING * sizes
    if is_doubtful.any():  # other components may bring larger terms into its equations
        terms = rows * system.matrix.multiply_absolute(np.abs(x))
        sizes = np.sqrt(layout.sums_by_label(component, terms**2, count))
        is_doubtful &= lefts > allowed * loads + LAG * ROUNDING * sizes
    lags = np.zeros(count)
    for i in np.flatnonzero(is_doubtful):
        is_own = component == i
        couplings = rows * system.matrix.multiply_absolute(np.abs(x) * ~is_own)
        drive = loads[i] + layout.length(couplings * is_own)
        if drive and lefts[i] > allowed * drive + LAG * ROUNDING * sizes[i]:
            lags[i] = lefts[i] / drive
    return lags


def check_residual(name: str, residual: Residual, tolerance: float) -> None:
    """Rounding x alone leaves a residual in proportion to x, which excuses an ill-conditioned system up to a point."""
    round_off, size = EXCUSED_ROUNDING * residual.x_size, residual.size
    if not size <= max(tolerance, HARMLESS_RESIDUAL, min(round_off, FAILED_RESIDUAL)):
        text = f"The linear solver ({name}) left a relative residual of {size:.1e}"
        if not size <= max(FAILED_RESIDUAL, min(round_off, HOPELESS_RESIDUAL)):
            raise SolveError(f"{text}: it did not converge, or the system is singular or incompatible. If so: {ADVICE}")
        warn(f"{text}, which may exceed the discretisation error.")
    elif residual.lagging > HARMLESS_RESIDUAL:
        warn(
            f"The linear solver ({name}) left a relative residual of {residual.lagging:.1e} in a field or region that "
            "is small beside the others, so it may be wrong there. Use linear_solver='direct', or other units."
        )


def may_be_spoilt(system: LinearSystem, rhs: np.ndarray, x: np.ndarray) -> bool:
    """A cheap test. Without the least singular value, the signs are a high contrast or a solution of low energy."""
    smallest = system.smallest
    layout = system.layout
    if smallest is None:
        if system.scale_contrast > HIGH_CONTRAST and system.component_contrast > HIGH_CONTRAST:
            return True
        scaled = x / system.scaling.columns
        energy = abs(layout.dot(rhs * system.scaling.rows, scaled.conj())) / (layout.length(scaled) ** 2 or 1.0)
        smallest = energy / ENERGY_SAFETY
    if smallest >= SUSPICIOUS:
        return False
    return any(
        MARGIN * EPSILON * layout.largest(np.abs(x[is_own])) > SPOILT * spread * smallest
        for _, is_own, spread in _fields(system, x)
    )


def _fields(system: LinearSystem, x: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each field's name, the mask of its rows, and the range of its means over the entities."""
    unknowns, layout = system.structure.unknowns(), system.layout
    for number, name in enumerate(unknowns.field_names):
        is_own = unknowns.field == number
        if not layout.anywhere(is_own.any()):
            continue
        is_mean = is_own & (unknowns.degree == layout.least(unknowns.degree[is_own]))
        means = x[is_mean]
        component = unknowns.component[is_mean]
        count = int(layout.largest(component)) + 1
        if layout.sum(len(means)) > count:
            yield name, is_own, max(_range(layout, means[component == i]) for i in range(count))
        else:  # a global number has no range
            yield name, is_own, layout.largest(np.abs(means))


def _range(layout: RowLayout, values: np.ndarray) -> float:
    """That of the real parts plus that of the imaginary ones."""
    return sum(layout.largest(part) - layout.least(part) for part in (values.real, values.imag))


def warn_if_spoilt(system: LinearSystem, x: np.ndarray, solve_roughly: LinearMap) -> bool:
    """Estimate what the rounding of the matrix did to x, which no refinement undoes. Returns whether it warned.

    The estimate is Skeel's bound if the inverse has one sign.
    """
    scaling, layout = system.scaling, system.layout
    terms = system.matrix.multiply_absolute(np.abs(x))
    if not layout.anywhere(terms.any()):
        return False
    response = solve_roughly(np.copysign(terms, scaling.rows).astype(x.dtype))
    if system.smallest is None:  # later solves with this matrix need not look again, if it has a wide margin
        stiffness = layout.length(scaling.rows * terms) / (layout.length(response / scaling.columns) or 1.0)
        system.smallest = stiffness / RESPONSE_SAFETY
    errors = EPSILON / 2 * np.abs(response)
    sizes = np.abs(scaling.rows) * scaling.columns * terms
    for name, is_own, spread in _fields(system, x):
        error = layout.largest(errors[is_own])
        spread = max(spread, FLAT * layout.largest(sizes[is_own]))
        if error > SPOILT * spread:
            warn(
                f"Rounding may have changed {name!r} by {np.divide(error, spread):.0%} of its range: the "
                "global system is too ill-conditioned for double precision. The usual causes are a very high contrast "
                "in a coefficient and very thin cells. Subtracting a large constant from the solution, such as a "
                "background pressure, reduces the error in proportion."
            )
            return True
    return False
