"""One call of a C function on a run of a group's items, and the errors that it can report."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.inputs import Inputs
from hybridc_runtime.assembly.memory import aligned_empty
from hybridc_runtime.errors import DataError, Mention, SolveError

_LEAST_WORKSPACE = 1 << 15  # numbers; enough for most low-order kernels at the first try
_LARGEST_KEPT = 16 << 20  # bytes of a workspace that waits for the next run, whose pages are then mapped already


class NeedsPivoting(Exception):
    """Elimination without pivoting could not be trusted on some cell."""


class NotFinite(SolveError):
    """A kernel met NaN or infinity."""


class BadData(DataError):
    """C found a Coefficient to be NaN or infinite."""


@dataclass
class Job:
    """One C function over one group. `arrays` and `settings` go into its hc_call."""

    function: Any
    group: Group
    inputs: Inputs | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    exports: np.ndarray | None = None  # one row for each item
    adds: int = 0  # at most how many numbers an item adds to shared global entries
    samplers: Any = field(init=False)

    def __post_init__(self) -> None:
        self.samplers = self.inputs.samplers(self.group) if self.inputs and self.inputs.sources else ()


class Workspace:
    """One thread's memory. It grows when a kernel asks for more."""

    def __init__(self) -> None:
        self._deferred = np.empty((0, 2), np.int64)
        self.memory = aligned_empty(_LEAST_WORKSPACE)

    def deferred(self, capacity: int) -> np.ndarray:
        if len(self._deferred) < capacity:
            self._deferred = np.empty((capacity, 2), np.int64)
        return self._deferred

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes + self._deferred.nbytes


_idle_workspaces: list[Workspace] = []


@contextmanager
def borrowed_workspace() -> Iterator[Workspace]:
    try:
        workspace = _idle_workspaces.pop()
    except IndexError:
        workspace = Workspace()
    yield workspace
    if workspace.nbytes <= _LARGEST_KEPT:
        _idle_workspaces.append(workspace)


class Chunk:
    def __init__(self, job: Job, items: slice, workspace: Workspace) -> None:
        self.job, self.group, self.items, self._workspace = job, job.group, items, workspace
        self.compiled = compiled = job.group.view.compiled
        fields = {"mesh": job.group.view.geometry.c, "group": job.group.c, "begin": items.start, "end": items.stop}
        fields |= job.settings | {name: compiled.pointer(array) for name, array in job.arrays.items()}
        if job.exports is not None:
            fields["exports"] = compiled.pointer(job.exports[items])
        if job.inputs is not None:
            self.samples = compiled.ffi.new("hc_samples[]", list(job.inputs.samples))
            fields |= job.inputs.c_fields | {"samples": self.samples}
        self.c = compiled.ffi.new("hc_call *", fields)

    def __len__(self) -> int:
        return self.items.stop - self.items.start

    def run(self, deferred: np.ndarray | None, count: int) -> int:
        """Additions that must wait for earlier chunks follow the first `count` of `deferred`. Returns the new count."""
        job = self.job
        if deferred is not None:
            self.c.deferred, self.c.deferred_count = self.compiled.pointer(deferred), count
        if job.inputs is not None and len(job.samplers):
            whole = bool(job.inputs.sampled)
            self.call(self.compiled.lib.hc_sample_and_run, job.function, job.samplers, len(job.samplers), whole)
        else:
            self.call(job.function)
        return self.c.deferred_count

    def call(self, function: Any, *arguments: Any) -> None:
        compiled, workspace = self.compiled, self._workspace
        while True:
            self.c.workspace = compiled.pointer(workspace.memory)
            self.c.workspace_size = len(workspace.memory) // compiled.lanes
            status = function(self.c, *arguments)
            if status != compiled.lib.HC_NEEDS_WORKSPACE:
                break
            workspace.memory = aligned_empty(2 * self.c.workspace_size * compiled.lanes)
        if status != compiled.lib.HC_OK:
            raise self._failure(status)

    def _failure(self, status: int) -> Exception:
        lib, inputs = self.compiled.lib, self.job.inputs
        if status == lib.HC_NEEDS_PIVOTING:
            return NeedsPivoting()
        if self.compiled.samples_natively and status == lib.HC_BAD_DATA:
            return BadData("A Coefficient is NaN or infinite at a quadrature point.")
        where = self.group.name(self.c.failed_item)
        if status == lib.HC_SINGULAR_OPERATOR and inputs is not None:
            return SolveError(
                f"The local operator {inputs.kernel.operators[self.c.failed_operator]} is singular on ",
                where,
                ". Check that the coefficients in its equations are finite and do not vanish there.",
            )
        if status == lib.HC_SINGULAR_BLOCK and inputs is not None:
            condensed = inputs.kernel.layout[: inputs.kernel.condensed]
            return singular_block([self.compiled.fields[block.field].name for block in condensed], where)
        if status == lib.HC_POOR_BASIS:
            return SolveError(
                "No accurate basis of this degree exists on ", where, ". Lower the degree or split the cell."
            )
        if inputs is not None and inputs.kernel.has_roots:
            return NotFinite(
                "hc.root did not converge on ",
                where,
                ", or the form is NaN or infinite there. Give it a closer guess, take a smaller step, or look for a "
                "division by zero.",
            )
        return NotFinite(
            "The form is NaN or infinite on ",
            where,
            ". Look for a division by zero, or for sqrt, ln or a power outside its domain; conditional can guard "
            "these.",
        )


def singular_block(names: list[str], where: Mention | str) -> SolveError:
    return SolveError(
        f"The local block of {', '.join(map(repr, dict.fromkeys(names)))} is singular on ",
        where,
        ", so the static condensation operator cannot eliminate it. Check the stabilisation and the coefficients "
        "there, or name a field that only the global system determines, such as a mean pressure, in Problem(keep=...).",
    )
