"""Run jobs in chunks, on threads, with a result that does not depend on their number."""

from __future__ import annotations

import contextvars
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np

from hybridc_runtime.assembly.chunks import BadData, Chunk, Job, Workspace, borrowed_workspace
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.sampling import sample
from hybridc_runtime.progress import progress

# Work is counted in operations, of which a core does some 2e10 a second in these kernels.
_LARGEST_TASK = 8e7  # short enough for Ctrl-C
_SMALLEST_TASK = 6e6  # long beside Python's share, and beside waking a thread
_FOR_ANY_ITEM, _FOR_AN_ADDITION, _FOR_A_SAMPLE = 600, 8, 40
_FOR_A_STORED_NUMBER = 8  # of the factors or the exports, which come from memory or go there
_POINTS_PER_TASK = 1 << 15  # the arrays of a user's function then stay in the cache
_IDLE_SECONDS = 1.0
_EXIT_SECONDS = 0.1  # the longest wait for a thread that has ended to leave the system's count

# Small groups share a task, and with it one call of each of the user's functions.
Task = list[tuple[Job, slice]]


def _work_of_item(job: Job) -> float:
    stored = job.group.table.size * job.group.table.condensed + (0 if job.exports is None else job.exports[:1].size)
    work = float(_FOR_ANY_ITEM + _FOR_AN_ADDITION * job.adds + _FOR_A_STORED_NUMBER * stored)
    if job.inputs is None:
        return work
    setup, group = job.inputs.setup, job.group
    work += setup.flops(group)
    work += _FOR_A_SAMPLE * sum(setup.points(rule, group) * len(each) for (rule, _), each in job.inputs.sources.items())
    points = max((setup.points(rule, group) for rule, _ in job.inputs.sampled), default=0)
    return max(work, points * _LARGEST_TASK / _POINTS_PER_TASK)


def _plan(jobs: list[Job], lanes: int, threads: int) -> list[Task]:
    """Tasks get smaller towards the end, so that all threads finish at about the same time."""
    costs = [(len(job.group if job.exports is None else job.exports), _work_of_item(job)) for job in jobs]
    left, room, share = sum(items * work for items, work in costs), 0.0, 0.0
    tasks: list[Task] = []
    for job, (items, work) in zip(jobs, costs):
        begin = 0
        while begin < items:
            if room <= 0 or tasks[-1][-1][0].inputs is not job.inputs:
                if not len(tasks) % threads:  # one round of equal tasks
                    rounds = 2 if threads > 1 and left > 2 * threads * _SMALLEST_TASK else 1
                    share = min(max(left / (rounds * threads), _SMALLEST_TASK), _LARGEST_TASK)
                room = share if left > share + _SMALLEST_TASK / 2 else left
                tasks.append([])
            end = min(begin + lanes * max(math.ceil(room / work / lanes), 1), items)
            tasks[-1].append((job, slice(begin, end)))
            room, left, begin = room - (end - begin) * work, left - (end - begin) * work, end
    return tasks


class _Run:
    """Tasks start in order, and their deferred additions are made in order."""

    def __init__(self, compiled: Compiled, tasks: list[Task], advance: Callable[..., object]) -> None:
        self.compiled, self.advance = compiled, advance
        self.errors: dict[int, BaseException] = {}
        self._tasks: Iterator[tuple[int, Task]] = enumerate(tasks)
        self._finished: dict[int, np.ndarray] = {}
        self._committed = 0
        self._busy_helpers: list[threading.Lock] = []
        self._lock, self._commit_lock = threading.Lock(), threading.Lock()

    def work(self) -> None:
        number = -1
        try:
            with borrowed_workspace() as workspace:
                while True:
                    with self._lock:
                        number, task = (-1, []) if self.errors else next(self._tasks, (-1, []))
                    if not task:
                        return
                    self._do(number, task, workspace)
        except BaseException as error:
            self.errors[number if isinstance(error, Exception) else -1] = error

    def _do(self, number: int, task: Task, workspace: Workspace) -> None:
        chunks, inputs = [Chunk(job, items, workspace) for job, items in task], task[0][0].inputs
        samples = sample(inputs, inputs.sampled, chunks) if inputs is not None and inputs.sampled else None
        waits, count = number > self._committed, 0
        deferred = workspace.deferred(sum(chunk.job.adds * len(chunk) for chunk in chunks) if waits else 0)
        try:
            for chunk in chunks:
                count = chunk.run(deferred if waits else None, count)
        except BadData:
            assert inputs is not None
            sample(
                inputs, inputs.kernel.samples, [Chunk(job, items, workspace) for job, items in task]
            )  # names the point
            raise
        del samples  # C read them until now
        with self._commit_lock:
            self._finished[number] = deferred[:count] if number == self._committed else deferred[:count].copy()
            while (ready := self._finished.pop(self._committed, None)) is not None:
                if len(ready):
                    self.compiled.lib.hc_commit(self.compiled.pointer(ready), len(ready))
                self._committed += 1
        self.advance(sum(map(len, chunks)))

    def help(self) -> None:
        with (busy := threading.Lock()):
            self._busy_helpers.append(busy)
            self.work()

    def wait(self) -> None:
        """Helpers write into arrays that the caller owns. One that starts after this finds no task."""
        for busy in self._busy_helpers:
            while True:
                try:
                    with busy:
                        break
                except BaseException as error:
                    self.errors[-1] = error
        self._tasks = iter(())


class _Helpers:
    """Threads that stay for a moment after a run, because starting one takes as long as a small run.

    They end before a fork, since Python warns of one in a process that has threads.
    """

    def __init__(self) -> None:
        self._requests: SimpleQueue[Callable[[], None] | None] = SimpleQueue()  # None ends a thread
        self._threads: list[threading.Thread] = []
        self._idle, self._lock = 0, threading.Lock()
        self._runs: set[_Run] = set()
        self._ending = threading.RLock()

    def start(self, run: _Run, count: int) -> None:
        """Have that many threads help with a run, which must then be released."""
        with self._ending, self._lock:
            self._runs.add(run)
            for _ in range(count):
                if self._idle:
                    self._idle -= 1
                else:
                    thread = threading.Thread(target=self._serve, name="hybridc assembly", daemon=True)
                    thread.start()
                    self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
                self._requests.put(partial(contextvars.copy_context().run, run.help))

    def release(self, run: _Run) -> None:
        self._runs.discard(run)

    def end(self) -> None:
        """End all threads, unless a run needs them: it may be waiting for the caller."""
        with self._ending:
            if self._runs:
                return
            for _ in self._threads:
                self._requests.put(None)
            for thread in self._threads:
                _join_wholly(thread)
            self._requests, self._threads, self._idle = SimpleQueue(), [], 0

    def _serve(self) -> None:
        while True:
            try:
                request = self._requests.get(timeout=_IDLE_SECONDS)
            except Empty:
                with self._lock:
                    if self._idle:  # or else a request is on its way
                        self._idle -= 1
                        return
                continue
            if request is None:
                return
            request()
            del request  # it holds the run's arrays
            with self._lock:
                self._idle += 1


def _join_wholly(thread: threading.Thread) -> None:
    """`join` may return while Linux still counts the thread."""
    thread.join()
    deadline = time.monotonic() + _EXIT_SECONDS
    while os.path.exists(f"/proc/self/task/{thread.native_id}") and time.monotonic() < deadline:
        time.sleep(0)


_helpers = _Helpers()
os.register_at_fork(before=_helpers.end, after_in_child=_helpers.__init__)  # type: ignore[misc]


def run_jobs(compiled: Compiled, jobs: list[Job], threads: int, label: str) -> None:
    tasks = _plan(jobs, compiled.lanes, threads)
    with progress(sum(len(job.group) for job in jobs), label) as advance:
        run = _Run(compiled, tasks, advance)
        try:
            if (helpers := min(threads, len(tasks)) - 1) > 0:
                _helpers.start(run, helpers)
            run.work()
        except BaseException as error:
            run.errors[-1] = error
        run.wait()
        _helpers.release(run)
    if run.errors:
        raise run.errors[min(run.errors)]
