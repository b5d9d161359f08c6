"""One call of a C function on a run of a group's items, and the errors that it can report."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.memory import aligned_empty
from hybridc_runtime.errors import SolveError

if TYPE_CHECKING:
    from hybridc_runtime.assembly.inputs import Inputs

_LEAST_WORKSPACE = 4096  # vectors; enough for most low-order kernels at the first try


class NeedsPivoting(Exception):
    """Elimination without pivoting could not be trusted on some cell."""


class NotFinite(SolveError):
    """A kernel met NaN or infinity."""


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


class Workspace:
    """One thread's memory. It grows when a kernel asks for more."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self._deferred = np.empty((0, 2), np.int64)
        self.grow(0)

    def grow(self, vectors: int) -> None:
        self.size = max(2 * vectors, _LEAST_WORKSPACE)
        self._memory = aligned_empty(self.size * self.compiled.lanes)
        self.pointer = self.compiled.pointer(self._memory)

    def deferred(self, capacity: int) -> np.ndarray:
        if len(self._deferred) < capacity:
            self._deferred = np.empty((capacity, 2), np.int64)
        return self._deferred


class Chunk:
    def __init__(self, job: Job, items: slice, workspace: Workspace) -> None:
        self.job, self.group, self.items, self._workspace = job, job.group, items, workspace
        self.compiled = compiled = workspace.compiled
        fields = {"mesh": job.group.view.c, "group": job.group.c, "begin": items.start, "end": items.stop}
        fields |= job.settings | {name: compiled.pointer(array) for name, array in job.arrays.items()}
        if job.exports is not None:
            fields["exports"] = compiled.pointer(job.exports[items])
        if job.inputs is not None:
            self.samples = job.inputs.new_samples()
            fields |= job.inputs.c_fields | {"samples": self.samples}
        self.c = compiled.ffi.new("hc_call *", fields)

    def __len__(self) -> int:
        return self.items.stop - self.items.start

    def run(self, defers: bool) -> np.ndarray:
        """Returns the additions that must wait for earlier chunks."""
        deferred = self._workspace.deferred(self.job.adds * len(self) * defers)
        if defers:
            self.c.deferred = self.compiled.pointer(deferred)
        self.call(self.job.function)
        return deferred[: self.c.deferred_count].copy()

    def call(self, function: Any, *arguments: Any) -> None:
        lib, workspace = self.compiled.lib, self._workspace
        while True:
            self.c.workspace, self.c.workspace_size = workspace.pointer, workspace.size
            status = function(self.c, *arguments)
            if status != lib.HC_NEEDS_WORKSPACE:
                break
            workspace.grow(self.c.workspace_size)
        if status != lib.HC_OK:
            raise self._failure(status)

    def _failure(self, status: int) -> Exception:
        lib, inputs = self.compiled.lib, self.job.inputs
        if status == lib.HC_NEEDS_PIVOTING:
            return NeedsPivoting()
        where = self.group.name(self.c.failed_item)
        if status == lib.HC_SINGULAR_OPERATOR and inputs is not None:
            return SolveError(
                f"The local operator {inputs.kernel.operators[self.c.failed_operator]} is singular on {where}. "
                "Check that the coefficients in its equations are finite and do not vanish there."
            )
        if status == lib.HC_SINGULAR_BLOCK and inputs is not None:
            condensed = inputs.kernel.layout[: inputs.kernel.condensed]
            return singular_block([self.compiled.fields[block.field].name for block in condensed], where)
        if status == lib.HC_POOR_BASIS:
            return SolveError(
                f"No accurate basis of this degree exists on {where}. Lower the degree or split the cell."
            )
        return NotFinite(
            f"The form is NaN or infinite on {where}. Look for a division by zero, or for sqrt, ln or a power "
            "outside its domain; conditional can guard these."
        )


def singular_block(names: list[str], where: str) -> SolveError:
    return SolveError(
        f"The local block of {', '.join(map(repr, dict.fromkeys(names)))} is singular on {where}, so the static "
        "condensation operator cannot eliminate it. Check the stabilisation and the coefficients there, or name "
        "a field that only the global system determines, such as a mean pressure, in Problem(keep=...)."
    )
