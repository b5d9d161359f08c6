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


class KeptTables:
    def __init__(self) -> None:
        self._runs: Counter[tuple[Kernel, Group]] = Counter()
        self._tables: dict[tuple[Kernel, Group], np.ndarray] = {}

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
            elif self._runs[key] > _RUNS_BEFORE_KEEPING and (size := _size(*key)):
                job.arrays["tables"] = new[key] = aligned_empty(size)
        yield
        self._tables |= new


def _size(kernel: Kernel, group: Group) -> int:
    each, lanes = int(group.evaluate(kernel.tables)), group.view.compiled.lanes
    return each * -(-len(group) // lanes) * lanes if each <= _MOST_FOR_EACH_UNKNOWN * group.table.size else 0
