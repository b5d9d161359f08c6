"""An output replaces the unknown of the same name in a solution, which then cannot give that unknown back."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.errors import DataError, HybridcError, warn
from hybridc_runtime.fields import Solution

_SAME = 1e-6  # relative; far above the rounding errors of a projection


def check_for_outputs(backend: Backend, data: Bound, guess: Guess, evolving: Collection[int] = ()) -> None:
    """Refuse such an output as the initial value of a field under Dt, and warn of it as a mere first guess."""
    if not isinstance(guess, Solution):
        return
    compiled = backend.assembler.compiled
    for index, space in enumerate(compiled.fields):
        name = space.name
        is_output = name in guess.outputs and name in compiled.manifest["outputs"]
        if not is_output or _is_the_unknown(backend, data, index):
            continue
        cause = f"The solution's {name!r} is an output, which has replaced the unknown of that name"
        advice = "Give the output another name, or give the unknown's value in a dictionary."
        if index in evolving:
            raise DataError(f"{cause}, so a run cannot go on from it. {advice}")
        warn(f"{cause}, so it may be a poor first guess. {advice}")


def _is_the_unknown(backend: Backend, data: Bound, index: int) -> bool:
    """Whether the output gives back arbitrary values of the field, as that of outputs={"u": u} does."""
    numbering, name = backend.assembler.numbering, backend.assembler.compiled.fields[index].name
    state = backend.shared(np.random.default_rng(0).uniform(-1, 1, numbering.size))
    state[numbering.void] = 0
    try:
        returned = backend.initial_state({name: backend.solution(data, state, {})[name]})
    except HybridcError:  # it has another shape, or lives elsewhere
        return False
    in_field = [field == index for field, _ in backend.blocks]
    return bool((backend.norms(returned - state) <= _SAME * backend.norms(state))[in_field].all())
