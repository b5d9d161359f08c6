"""How good a solution is: its residual in each field's own units, and what rounding in the matrix does to it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hybridc_runtime.errors import SolveError, warn
from hybridc_runtime.solvers.algebra import norm
from hybridc_runtime.solvers.balancing import Scales
from hybridc_runtime.solvers.krylov import EPSILON
from hybridc_runtime.solvers.singularity import ADVICE
from hybridc_runtime.solvers.system import System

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


def length(vector: np.ndarray) -> float:
    """The 2-norm of a real or complex vector."""
    return norm(np.ascontiguousarray(vector).view(float))


class Residual(NamedTuple):
    """Sizes are those of the scaled system, relative to its load."""

    vector: np.ndarray  # unscaled; if only some components lag behind, the others' rows are zero
    size: float
    x_size: float
    is_rounding: bool  # whether no solver could do better
    lagging: float  # the largest relative residual among neglected components, or 0


def residual_of(system: System, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> Residual:
    """One norm hides a small field beside a large one, so each component is also held against what drives it."""
    rows, vector = system.scaling.rows, system.residual(rhs, x)
    left, load, size = map(length, (rows * vector, rows * rhs, x / system.scaling.columns))
    whole = Residual(vector, left / (load or 1), size / (load or 1), left <= ROUNDING * (size + load), 0.0)
    is_nearly_solved = whole.is_rounding or whole.size < NEARLY_SOLVED
    if (system.has_one_component and system.evened_scales is None) or not is_nearly_solved:
        return whole
    allowed = LAG * max(tolerance, 0 if whole.is_rounding else whole.size, ROUNDING)
    lags = _lags(system, rhs, x, vector, (rows, system.scaling.columns), allowed)
    if system.evened_scales is not None:  # a few rows with huge scales would hide all the others
        lags = np.maximum(lags, _lags(system, rhs, x, vector, system.evened_scales, max(allowed, UNSCALED_RESIDUAL)))
    if not lags.any():
        return whole
    return whole._replace(vector=vector * (lags > 0)[system.component], lagging=float(lags.max()))


def _lags(
    system: System, rhs: np.ndarray, x: np.ndarray, residual: np.ndarray, scales: Scales, allowed: float
) -> np.ndarray:
    """Each component's relative residual under these scales, or 0 if it is allowed or rounding explains it."""
    component, (rows, columns) = system.component, scales
    scaled = rows * residual, rows * rhs, x / columns
    lefts, loads, sizes = (np.sqrt(np.bincount(component, (part * part.conj()).real)) for part in scaled)
    lags = np.zeros(len(lefts))
    is_doubtful = lefts > allowed * loads + LAG * ROUNDING * sizes
    if is_doubtful.any():  # other components may bring larger terms into its equations
        sizes = np.sqrt(np.bincount(component, (rows * system.matrix.multiply_absolute(np.abs(x))) ** 2))
        is_doubtful &= lefts > allowed * loads + LAG * ROUNDING * sizes
    for i in np.flatnonzero(is_doubtful):
        is_own = component == i
        drive = loads[i] + length(rows * system.matrix.multiply_absolute(np.abs(x) * ~is_own) * is_own)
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


def may_be_spoilt(system: System, rhs: np.ndarray, x: np.ndarray) -> bool:
    """A cheap test. Without the least singular value, the signs are a high contrast or a solution of low energy."""
    smallest, scaling = system.smallest, system.scaling
    if smallest is None:
        if _contrast(system) > HIGH_CONTRAST:
            return True
        scaled = x / scaling.columns
        energy = abs(np.einsum("i,i", rhs * scaling.rows, scaled.conj())) / (length(scaled) ** 2 or 1.0)
        smallest = energy / ENERGY_SAFETY
    if smallest >= SUSPICIOUS:
        return False
    fields = _fields(system, x)
    return any(MARGIN * EPSILON * np.abs(x[rows]).max() > SPOILT * spread * smallest for _, rows, spread in fields)


def _fields(system: System, x: np.ndarray) -> Iterator[tuple[str, np.ndarray, float]]:
    """Each field's name, the mask of its rows, and the range of its means over the entities."""
    unknowns = system.structure.unknowns()
    for number, name in enumerate(unknowns.field_names):
        if (is_own := unknowns.field == number).any():
            means = np.flatnonzero(is_own & (unknowns.degree == unknowns.degree[is_own].min()))
            values, component = x[means], unknowns.component[means]
            parts = (values[component == i] for i in range(int(component.max()) + 1))
            spread = max(float(np.ptp(part.real) + np.ptp(part.imag)) for part in parts if len(part))
            yield name, is_own, spread if len(means) > component.max() + 1 else float(np.abs(values).max())


def _contrast(system: System) -> float:
    scales, unknowns = system.scaling.columns, system.structure.unknowns()
    if scales.max() ** 2 <= HIGH_CONTRAST * scales.min() ** 2:
        return 1.0
    means = (scales[(system.component == i) & (unknowns.degree == 0)] for i in range(int(system.component.max()) + 1))
    return max((float(own.max() / own.min()) ** 2 for own in means if len(own)), default=1.0)


def warn_if_spoilt(system: System, x: np.ndarray, solve_roughly: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Each entry of the matrix was rounded, which no refinement undoes. That acts as a load of eps |A| |x|, and the
    response to it estimates the error (Skeel's bound, if the inverse has one sign). Returns whether it warned."""
    scaling, terms = system.scaling, system.matrix.multiply_absolute(np.abs(x))
    if not terms.any():
        return False
    response = solve_roughly(np.copysign(terms, scaling.rows).astype(x.dtype))
    if system.smallest is None:  # later solves with this matrix need not look again, if it has a wide margin
        stiffness = length(scaling.rows * terms) / (length(response / scaling.columns) or 1.0)
        system.smallest = stiffness / RESPONSE_SAFETY
    errors, sizes = EPSILON / 2 * np.abs(response), np.abs(scaling.rows) * scaling.columns * terms
    for name, is_own, spread in _fields(system, x):
        error, spread = errors[is_own].max(), max(spread, FLAT * sizes[is_own].max())
        if error > SPOILT * spread:
            warn_of_rounding(name, error / spread)
            return True
    return False


def warn_of_rounding(name: str, share: float) -> None:
    warn(
        f"Rounding may have changed {name!r} by {share:.0%} of its range: the "
        "global system is too ill-conditioned for double precision. The usual causes are a very high contrast "
        "in a coefficient and very thin cells. Subtracting a large constant from the solution, such as a "
        "background pressure, reduces the error in proportion."
    )
