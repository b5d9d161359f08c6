"""Run jobs in chunks, on threads, with a result that does not depend on their number."""

from __future__ import annotations

import contextvars
import math
import threading
from collections.abc import Callable

import numpy as np

from hybridc_runtime.assembly.chunks import Chunk, Job, Workspace
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.sampling import sample
from hybridc_runtime.assembly.work import flops_per_item
from hybridc_runtime.progress import progress

_FLOPS_PER_TASK = 4e7  # a few milliseconds: long beside Python's share, and short for Ctrl-C
_POINTS_PER_TASK = 1 << 15  # the arrays of a user's function then stay in the cache
_ITEMS_PER_TASK = 4096
_TASKS_PER_THREAD = 6  # so that all threads finish at about the same time
_SMALLEST_SHARE = 0.15

# Small groups share a task, and with it one call of each of the user's functions.
Task = list[tuple[Job, slice]]


def _share_of_item(job: Job) -> float:
    """How much of a task one item takes up."""
    points = 0
    flops: float = 4 * job.adds + job.group.table.size * job.group.table.condensed
    if job.inputs is not None:
        flops, points = flops + flops_per_item(job.inputs, job.group), job.inputs.sampled_points(job.group)
    return max(flops / _FLOPS_PER_TASK, points / _POINTS_PER_TASK, 1 / _ITEMS_PER_TASK)


def _plan(jobs: list[Job], lanes: int, threads: int) -> list[Task]:
    costs = [(len(job.group if job.exports is None else job.exports), _share_of_item(job)) for job in jobs]
    whole = sum(items * share for items, share in costs)
    full = 1.0 if threads == 1 else min(max(whole / (threads * _TASKS_PER_THREAD), _SMALLEST_SHARE), 1.0)
    tasks: list[Task] = []
    filled = math.inf
    for job, (items, share) in zip(jobs, costs):
        step = lanes * math.ceil(items / math.ceil(items * share / full) / lanes)
        for begin in range(0, items, step):
            end = min(begin + step, items)
            filled += (end - begin) * share
            if filled > full or tasks[-1][-1][0].inputs is not job.inputs:
                tasks.append([])
                filled = (end - begin) * share
            tasks[-1].append((job, slice(begin, end)))
    return tasks


class _Run:
    """Tasks start in order, and their deferred additions are made in order."""

    def __init__(self, compiled: Compiled, tasks: list[Task], advance: Callable[..., object]) -> None:
        self.compiled, self.advance = compiled, advance
        self.tasks = iter(enumerate(tasks))
        self.errors: dict[int, BaseException] = {}
        self._finished: dict[int, list[np.ndarray]] = {}
        self._committed = 0
        self._lock = threading.Lock()

    def work(self, defers: bool) -> None:
        number = -1
        try:
            workspace = Workspace(self.compiled)
            while not self.errors:
                with self._lock:
                    number, task = next(self.tasks, (-1, []))
                if not task:
                    return
                chunks, inputs = [Chunk(job, items, workspace) for job, items in task], task[0][0].inputs
                samples = sample(inputs, chunks) if inputs is not None else None
                self._commit(number, [chunk.run(defers) for chunk in chunks])
                del samples  # C read them until now
                self.advance(sum(map(len, chunks)))
        except BaseException as error:
            self.errors[number if isinstance(error, Exception) else -1] = error

    def _commit(self, number: int, deferred: list[np.ndarray]) -> None:
        with self._lock:
            self._finished[number] = deferred
            while (ready := self._finished.pop(self._committed, None)) is not None:
                for additions in filter(len, ready):
                    self.compiled.lib.hc_commit(self.compiled.pointer(additions), len(additions))
                self._committed += 1


def run_jobs(compiled: Compiled, jobs: list[Job], threads: int, label: str) -> None:
    tasks = _plan(jobs, compiled.lanes, threads)
    with progress(sum(len(job.group) for job in jobs), label) as advance:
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
