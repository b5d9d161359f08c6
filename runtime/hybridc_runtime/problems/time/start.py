"""The start of a run: its initial state, and a stepper that suits the form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.assembly.backend import Guess
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError, SolveError, introduce, warn
from hybridc_runtime.fields import Solution
from hybridc_runtime.problems.guesses import check_for_outputs
from hybridc_runtime.problems.time.schemes import DIRK, IMEX, RK, Scheme
from hybridc_runtime.problems.time.stages import Stages
from hybridc_runtime.problems.time.steppers import ExplicitStepper, ImplicitStepper, MultistepStepper, Stepper
from hybridc_runtime.problems.time.timed_data import in_time
from hybridc_runtime.reserved import EXPLICIT


def initial_states(compiled: Compiled, initial: Guess, data: Mapping[str, Any]) -> dict[str, Any]:
    """Check the initial values, and return those of the States. One among the data replaces that of a solution."""
    if initial is None:
        return {}
    if not isinstance(initial, Mapping):
        raise DataError("The initial values are a solution, or a dictionary from field names to data.")
    fields = [space.name for space in compiled.fields]
    states = [name for name in compiled.states if name in initial]
    if isinstance(initial, Solution):
        if fields and not any(name in initial for name in fields):
            raise DataError(f"The initial solution has none of the fields {', '.join(fields)}. Give a dictionary.")
    else:
        check_names(initial, [*fields, *compiled.states], "field or state", "The problem")
        if twice := [name for name in states if name in data]:
            raise DataError(f"The State {twice[0]!r} is given twice, among the initial values and as data.")
    return {name: initial[name] for name in states if name not in data}


def initial_state(stages: Stages, initial: Guess, time: float) -> np.ndarray:
    """The projection of the initial values of the fields."""
    backend, compiled, form = stages.backend, stages.compiled, stages.form
    if not form and compiled.manifest["type"] == "linear":
        return stages.zeros  # nothing depends on it
    check_for_outputs(backend, stages.data.at(time, **{EXPLICIT: 1.0}), initial, form["fields"] if form else ())
    values = {}
    for space in compiled.fields:
        if initial is not None and space.name in initial:
            value = initial[space.name]
            function = in_time(space.name, value, space.shape, compiled.is_complex, stages.assembler.view.mesh)
            values[space.name] = function(time) if function else value
    state = backend.initial_state(values)
    if form and not backend.agree(not state.any()):
        # A velocity that is left out is meant to be zero. A trace, or a displacement in equilibrium, hardly is.
        spaces = compiled.fields
        tied = [spaces[i].name for i in form["fields"] if i not in form["rows"] or spaces[i].kind != "cell"]
        if missing := [repr(name) for name in tied if name not in values]:
            warn(f"Dt acts on {', '.join(missing)} too, which start from zero as no initial value is given.")
    return state


def stepper_for(scheme: Scheme, stages: Stages, time: float, state: np.ndarray) -> Stepper:
    """The stepper of a scheme, or an error if the scheme cannot take this form and data."""
    form = stages.form
    if not form:
        return Stepper(stages, state)
    if changing := sorted(stages.data.changing & {*form["steady_data"]}):
        raise DataError(f"'{changing[0]}' must not depend on time, as it stands in or beside a Dt that is nonlinear.")
    if isinstance(scheme, RK):
        return _explicit_stepper(scheme, stages, time, state)
    if isinstance(scheme, DIRK):
        return ImplicitStepper(stages, time, state, scheme.order)
    if isinstance(scheme, IMEX) and form["has_explicit"]:
        stages.explicit_weight = 0.0
    return MultistepStepper(stages, time, state, scheme.order)


def _explicit_stepper(scheme: RK, stages: Stages, time: float, state: np.ndarray) -> Stepper:
    assert stages.form
    changing = sorted(stages.data.changing & {*stages.form["explicit_steady_data"]})
    if changing or not stages.compiled.family("mass"):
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
        introduce(error, f"RK cannot find the fields without Dt from the others, at t = {time:g}. {advice}\n")
        raise
