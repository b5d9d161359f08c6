"""Run C on chunks of items, on threads, with a result that does not depend on their number."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.inputs import Inputs
from hybridc_runtime.assembly.manifest import Compiled, aligned_empty
from hybridc_runtime.assembly.work import flops_per_item
from hybridc_runtime.errors import SolveError
from hybridc_runtime.progress import progress

_FLOPS_PER_CHUNK = 4e7  # a few milliseconds: long beside Python's share, and short for Ctrl-C
_POINTS_PER_CHUNK = 1 << 16  # the arrays of a user's function then stay in the cache
_ITEMS_PER_CHUNK = 4096
_LEAST_WORKSPACE = 2048  # vectors; enough for most low-order kernels at the first try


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

    def chunks(self, lanes: int) -> list[slice]:
        group, size = self.group, self.group.table.size
        flops = (
            4 * self.adds + size * group.table.condensed + (flops_per_item(self.inputs, group) if self.inputs else 0)
        )
        points = self.inputs.sampled_points(group) if self.inputs else 0
        most = min(_FLOPS_PER_CHUNK / (flops + 1), _POINTS_PER_CHUNK / (points + 1), _ITEMS_PER_CHUNK)
        items = len(group) if self.exports is None else len(self.exports)
        step = lanes * int(-(-items // (lanes * -(-items // max(most, 1)))))
        return [slice(begin, min(begin + step, items)) for begin in range(0, items, step)]


class Worker:
    """One thread's workspace."""

    def __init__(self, compiled: Compiled, defers: bool) -> None:
        self.compiled, self._defers = compiled, defers
        self._workspace, self._deferred = np.empty(0), np.empty((0, 2), np.int64)
        self.chunk = slice(0, 0)

    def run(self, job: Job, chunk: slice) -> np.ndarray:
        """Returns the additions that must wait for earlier chunks."""
        pointer, inputs = self.compiled.pointer, job.inputs
        self.job, self.chunk = job, chunk
        fields = {
            "mesh": job.group.view.c,
            "group": job.group.c,
            "begin": chunk.start,
            "end": chunk.stop,
            **job.settings,
        }
        self._call = call = self.compiled.ffi.new("hc_call *", fields)
        for name, array in job.arrays.items():
            setattr(call, name, pointer(array))
        if job.exports is not None:
            call.exports = pointer(job.exports[chunk])
        if self._defers and job.adds:
            if len(self._deferred) < (capacity := job.adds * (chunk.stop - chunk.start)):
                self._deferred = np.empty((capacity, 2), np.int64)
            call.deferred = pointer(self._deferred)
        if inputs is not None:
            self._samples = inputs.new_samples()
            call.rules, call.masks, call.values, call.samples = inputs.rules, inputs.masks, inputs.values, self._samples
            self._sampled = inputs.sample(self, job.group, self._samples)
        self.call(job.function)
        return self._deferred[: call.deferred_count].copy()

    def call(self, function: Any, *arguments: Any) -> None:
        lib, call, lanes = self.compiled.lib, self._call, self.compiled.lanes
        while True:
            call.workspace, call.workspace_size = self.compiled.pointer(self._workspace), len(self._workspace) // lanes
            status = function(call, *arguments)
            if status != lib.HC_NEEDS_WORKSPACE:
                break
            self._workspace = aligned_empty(max(call.workspace_size * 3 // 2, _LEAST_WORKSPACE) * lanes)
        if status != lib.HC_OK:
            raise self._failure(status)

    def _failure(self, status: int) -> Exception:
        lib, inputs = self.compiled.lib, self.job.inputs
        if status == lib.HC_NEEDS_PIVOTING:
            return NeedsPivoting()
        where = self.job.group.name(self._call.failed_item)
        if status == lib.HC_SINGULAR_OPERATOR and inputs is not None:
            return SolveError(
                f"The local operator {inputs.kernel.operators[self._call.failed_operator]} is singular on {where}. "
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


class _Run:
    """Chunks start in order, and their deferred additions are made in order."""

    def __init__(self, compiled: Compiled, tasks: list[tuple[Job, slice]], advance: Callable[..., object]) -> None:
        self.compiled, self.advance = compiled, advance
        self.tasks = iter(enumerate(tasks))
        self.errors: dict[int, BaseException] = {}
        self._finished: dict[int, np.ndarray] = {}
        self._committed = 0
        self._lock = threading.Lock()

    def work(self, defers: bool) -> None:
        worker, number = Worker(self.compiled, defers), -1
        try:
            while not self.errors:
                with self._lock:
                    task = next(self.tasks, None)
                if task is None:
                    return
                number, (job, chunk) = task
                self._commit(number, worker.run(job, chunk))
                self.advance(chunk.stop - chunk.start)
        except BaseException as error:
            self.errors[number if isinstance(error, Exception) else -1] = error

    def _commit(self, number: int, deferred: np.ndarray) -> None:
        with self._lock:
            self._finished[number] = deferred
            while (ready := self._finished.pop(self._committed, None)) is not None:
                if len(ready):
                    self.compiled.lib.hc_commit(self.compiled.pointer(ready), len(ready))
                self._committed += 1


def run_jobs(compiled: Compiled, jobs: list[Job], threads: int, label: str) -> None:
    tasks = [(job, chunk) for job in jobs for chunk in job.chunks(compiled.lanes)]
    with progress(sum(chunk.stop - chunk.start for _, chunk in tasks), label) as advance:
        run = _Run(compiled, tasks, advance)
        helpers = [
            threading.Thread(target=contextvars.copy_context().run, args=(run.work, True))
            for _ in range(min(threads, len(tasks)) - 1)
        ]
        try:
            for helper in helpers:
                helper.start()
            run.work(defers=bool(helpers))
        except BaseException as error:
            run.errors[-1] = error
        for helper in helpers:  # they write into arrays that the caller owns
            if helper.ident is not None:
                helper.join()
    if run.errors:
        raise run.errors[min(run.errors)]
