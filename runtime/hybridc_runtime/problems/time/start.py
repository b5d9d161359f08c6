"""The start of a run: its initial state, and a stepper that suits the form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError, SolveError, warn
from hybridc_runtime.fields import Solution
from hybridc_runtime.problems.time.schemes import DIRK, IMEX, RK, Scheme
from hybridc_runtime.problems.time.stages import Stages
from hybridc_runtime.problems.time.steppers import ExplicitStepper, ImplicitStepper, MultistepStepper, Stepper
from hybridc_runtime.problems.time.timed_data import in_time


def initial_values(backend: Backend, initial: Guess) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the fields, and those of the States."""
    compiled = backend.assembler.compiled
    fields, given = [space.name for space in compiled.fields], {} if initial is None else initial
    if not isinstance(given, Mapping):
        raise DataError("The initial values are a solution, or a dictionary from field names to data.")
    if not isinstance(given, Solution):
        check_names(given, [*fields, *compiled.states], "field or state", "The problem")
    elif fields and not any(name in given for name in fields):
        raise DataError(f"The initial solution has none of the fields {', '.join(fields)}. Give a dictionary.")
    return {n: given[n] for n in fields if n in given}, {n: given[n] for n in compiled.states if n in given}


def initial_state(stages: Stages, values: dict[str, Any], time: float) -> np.ndarray:
    compiled, mesh = stages.compiled, stages.assembler.view.mesh
    if not stages.form and compiled.manifest["type"] == "linear":
        return stages.zeros  # nothing depends on it
    for space in (space for space in compiled.fields if space.name in values):
        if function := in_time(space.name, values[space.name], space.shape, compiled.is_complex, mesh):
            values[space.name] = function(time)
    state = stages.backend.initial_state(values)
    if stages.form and not stages.backend.agree(not state.any()):
        # A velocity that is left out is meant to be zero. A trace, or a displacement in equilibrium, hardly is.
        spaces, rows = compiled.fields, stages.form["rows"]
        tied = [spaces[i].name for i in stages.form["fields"] if i not in rows or spaces[i].kind != "cell"]
        if missing := [repr(name) for name in tied if name not in values]:
            warn(f"Dt acts on {', '.join(missing)} too, which start from zero as no initial value is given.")
    return state


def stepper_for(scheme: Scheme, stages: Stages, time: float, state: np.ndarray, goes_on: bool) -> Stepper:
    """`goes_on` says that the state comes from an earlier run that ended at this time."""
    form = stages.form
    if not form:
        return Stepper(stages, time, state)
    for name in stages.data.changing & {*form["steady_data"]}:
        raise DataError(f"'{name}' must not depend on time, as it stands in or beside a Dt that is nonlinear.")
    changing = sorted(stages.data.changing & {*form["explicit_steady_data"]})
    has_mass = bool(stages.compiled.family("mass")) and not changing
    if isinstance(scheme, RK):
        return _explicit_stepper(scheme, stages, time, state, has_mass, changing)
    if isinstance(scheme, DIRK):
        slope = _known_slope(stages, time, state) if goes_on and has_mass else None
        stages.y_is_state &= slope is None
        return ImplicitStepper(stages, time, state, scheme.order, slope)
    if isinstance(scheme, IMEX) and form["has_explicit"]:
        stages.explicit_weight = 0.0
    return MultistepStepper(stages, time, state, scheme.order)


def _explicit_stepper(
    scheme: RK, stages: Stages, time: float, state: np.ndarray, has_mass: bool, changing: list[str]
) -> Stepper:
    if not has_mass:
        factor = f"'{changing[0]}', which depends on time" if changing else "an unknown or by Time"
        raise DataError(f"RK needs the form as Dt(...) + ..., but here Dt is multiplied by {factor}. Use BDF or DIRK.")
    if not stages.compiled.family("stage") and not stages.compiled.family("invert_mass"):
        raise DataError(
            "RK needs the fields without Dt to follow from the others alone, and a pressure or another multiplier "
            "does not. Use IMEX, BDF or DIRK."
        )
    try:
        return ExplicitStepper(stages, time, state, scheme.order)
    except SolveError as error:
        advice = "If one is a pressure or another multiplier, use IMEX, BDF or DIRK."
        error.args = (f"RK cannot find the fields without Dt from the others, at t = {time:g}. {advice}\n{error}",)
        raise


def _known_slope(stages: Stages, time: float, state: np.ndarray) -> np.ndarray | None:
    """dM/dt, if the state satisfies the equations without Dt. A restart then takes the steps of an unbroken run."""
    assert stages.form
    backend, numbering = stages.backend, stages.assembler.numbering
    fixed, algebraic = slice(numbering.free, numbering.kept), ~stages.in_fields(stages.form["rows"])
    slope, gap = stages.vector("residual", time, state), np.zeros_like(state)
    gap[fixed] = stages.fixed_values(time) - state[fixed]
    shaken = stages.vector("residual", time, state * (1 + 1e-8 * np.random.default_rng(0).standard_normal(len(state))))
    slope[fixed] = shaken[fixed] = 0
    sizes, norms = backend.norms(state), backend.norms
    if (norms(slope) > norms(shaken - slope))[algebraic].any() or (norms(gap) > 1e-8 * sizes).any():
        return None
    slope[algebraic[backend.components]] = 0
    return slope
