"""Bases and other tables of the mesh alone, kept for the kernels that run again and again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hybridc_runtime.assembly.chunks import Job
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.manifest import Kernel
from hybridc_runtime.assembly.memory import aligned_empty

_RUNS_BEFORE_KEEPING = 8  # the few residuals of one Newton solve would not pay for the memory
_MOST_FOR_EACH_UNKNOWN = 24  # numbers; this bounds the memory by a multiple of the local unknowns
# Bytes that may be kept beyond that bound. High degrees have the largest tables, gain most, and come with few cells.
_ALLOWANCE = 100e6


class KeptTables:
    def __init__(self) -> None:
        self._runs: Counter[tuple[Kernel, Group]] = Counter()
        self._tables: dict[tuple[Kernel, Group], np.ndarray] = {}
        self._allowance_left = _ALLOWANCE

    @contextmanager
    def lent_to(self, jobs: list[Job]) -> Iterator[None]:
        """The jobs must run inside. Tables that they fill are kept only if all succeed."""
        new = {}
        for job in jobs:
            if job.inputs is None or not job.inputs.kernel.tables:
                continue
            key = job.inputs.kernel, job.group
            self._runs[key] += 1
            if key in self._tables:
                job.arrays["tables"], job.settings["tables_filled"] = self._tables[key], True
            elif self._runs[key] > _RUNS_BEFORE_KEEPING and (size := self._granted(*key)):
                job.arrays["tables"] = new[key] = aligned_empty(size)
        yield
        self._tables |= new

    def _granted(self, kernel: Kernel, group: Group) -> int:
        """How many numbers the tables of a group take, or 0 if they are not to be kept."""
        each, lanes = int(group.evaluate(kernel.tables)), group.view.compiled.lanes
        size = each * -(-len(group) // lanes) * lanes
        if each <= _MOST_FOR_EACH_UNKNOWN * group.table.size:
            return size
        if 8 * size > self._allowance_left:
            return 0
        self._allowance_left -= 8 * size
        return size
