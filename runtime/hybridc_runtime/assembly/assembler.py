"""A compiled problem on one mesh: its kernels, run over all cells and interior facets."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.chunks import Job, NeedsPivoting, singular_block
from hybridc_runtime.assembly.groups import Group, groups_for
from hybridc_runtime.assembly.inputs import Inputs
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import Kernel
from hybridc_runtime.assembly.memory import aligned_empty, aligned_parts
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering
from hybridc_runtime.assembly.pattern import Pattern, numbered_system
from hybridc_runtime.assembly.threads import run_jobs
from hybridc_runtime.manifest import Projection


@dataclass(frozen=True)
class Operator:
    """The condensed matrix, the columns of the fixed unknowns, and the factors of each group's condensed blocks."""

    matrix: sp.csr_matrix
    lift: sp.csr_matrix
    factors: Mapping[Group, np.ndarray]
    pivoted: bool


class Assembler:
    """Vectors have an entry for every unknown, in the order of the Numbering."""

    def __init__(self, view: MeshView, condense: bool, threads: int, quadrature_degree: int | None) -> None:
        self.view, self.compiled = view, view.compiled
        self.threads, self.quadrature_degree = threads, quadrature_degree
        for kernel in self.compiled.kernels.values():  # unknown tags are reported now, and later tagging is harmless
            for mask in (*kernel.masks, *(kernel.support or ())):
                view.mask(mask)
        self.numbering = Numbering(view, condense)
        self.symmetric = all(kernel.symmetric for kernel in self.compiled.family("assemble"))
        self._symmetric_cells = all(kernel.symmetric for kernel in self.compiled.family("assemble")[:1])
        self._groups: dict[Kernel, list[Group]] = {}
        self._pattern: Pattern | None = None
        self._lock = threading.RLock()

    def groups(self, kernel: Kernel) -> list[Group]:
        with self._lock:
            if kernel not in self._groups:
                self._groups[kernel] = groups_for(self.numbering, kernel)
            return self._groups[kernel]

    @property
    def pattern(self) -> Pattern:
        with self._lock:
            if self._pattern is None:
                for name in ("load", "mass"):  # they run on the groups of the assembly kernels
                    for kernel in self.compiled.family(name):
                        self.view.provide(kernel.needs)
                groups = [group for kernel in self.compiled.family("assemble") for group in self.groups(kernel)]
                self._pattern = Pattern(self.numbering, groups)
            return self._pattern

    def _jobs(self, name: str, data: Bound, system: Any, state: np.ndarray | None) -> Iterator[Job]:
        for kernel, assembly in zip(self.compiled.family(name), self.compiled.family("assemble")):
            inputs = Inputs(self.view, kernel, data, self.quadrature_degree)
            for group in self.groups(assembly):
                kept = group.table.size - group.table.condensed
                arrays = {} if state is None else {"state": state}
                settings = {"system": system, "symmetric": kernel.symmetric}
                yield Job(kernel.function, group, inputs, arrays, settings, adds=kept + kept**2 * (kernel is assembly))

    def assemble(self, data: Bound, state: np.ndarray | None = None) -> tuple[Operator, np.ndarray]:
        """The operator and the condensed load, at the given state if the problem is nonlinear."""
        if self.compiled.manifest["undetermined"] and self.numbering.size > self.numbering.kept:
            raise singular_block(self.compiled.manifest["undetermined"], "cell 0 and every other cell")
        try:
            return self._assemble(data, state, pivoted=False)
        except NeedsPivoting:
            pass  # leaving the handler frees the first attempt's arrays
        return self._assemble(data, state, pivoted=True)

    def _assemble(self, data: Bound, state: np.ndarray | None, pivoted: bool) -> tuple[Operator, np.ndarray]:
        arrays, vector = self.pattern.allocate(), aligned_empty(self.numbering.size)
        vector[:] = 0
        jobs = list(self._jobs("assemble", data, self.pattern.system(vector=vector, **arrays), state))
        factors = self._allocate_factors([job for job in jobs if job.group.table.condensed], pivoted)
        self._run(jobs, factors, pivoted, "assembling")
        return Operator(*self.pattern.matrices(**arrays), factors, pivoted), vector

    def _allocate_factors(self, jobs: list[Job], pivoted: bool) -> dict[Group, np.ndarray]:
        lanes, sizes = self.compiled.lanes, []
        for job in jobs:
            call = self.compiled.ffi.new("hc_call *", {"group": job.group.c, "pivoting": pivoted, **job.settings})
            sizes.append(-(-len(job.group) // lanes) * lanes * self.compiled.lib.hc_factor_size(call))
        return dict(zip((job.group for job in jobs), aligned_parts(sizes, np.float64)))

    def _run(self, jobs: list[Job], factors: Mapping[Group, np.ndarray], pivoted: bool, label: str) -> None:
        for job in (job for job in jobs if job.group in factors):
            job.arrays["factors"], job.settings["pivoting"] = factors[job.group], pivoted
        run_jobs(self.compiled, jobs, self.threads, label)

    def vector(
        self, name: str, data: Bound, state: np.ndarray | None = None, operator: Operator | None = None
    ) -> np.ndarray:
        """The vector of the "load" or "mass" kernels, condensed if an operator is given."""
        vector = np.zeros(self.numbering.size)
        jobs = list(self._jobs(name, data, self.pattern.system(vector=vector), state))
        self._run(
            jobs, operator.factors if operator else {}, bool(operator and operator.pivoted), "assembling the load"
        )
        return vector

    def _with_factors(self, function: Any, operator: Operator, vector: np.ndarray, **arrays: np.ndarray) -> None:
        settings = {
            "system": self.pattern.system(vector=vector),
            "symmetric": self._symmetric_cells,
        }
        jobs = [Job(function, g, None, dict(arrays), dict(settings), adds=g.table.size) for g in operator.factors]
        self._run(jobs, operator.factors, operator.pivoted, "substituting")

    def condensed(self, operator: Operator, load: np.ndarray) -> np.ndarray:
        vector = load.copy()
        self._with_factors(self.compiled.lib.hc_condense_vector, operator, vector, state=load)
        return vector

    def reduced_rhs(self, operator: Operator, vector: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The right-hand side of the condensed matrix."""
        free = vector[: self.numbering.free]
        return free - operator.lift @ fixed if fixed.any() else free.copy()

    def recover(self, operator: Operator, vector: np.ndarray, free: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """All unknowns, from the condensed load and the values of those that are kept."""
        state = np.concatenate([free, fixed, vector[self.numbering.kept :]])
        self._with_factors(self.compiled.lib.hc_recover, operator, state)
        return state

    def export(self, name: str, data: Bound, state: np.ndarray | None = None) -> list[tuple[Group, np.ndarray]]:
        """For each group, what a kernel exports, with shape (items, entities of each, length)."""
        kernel = self.compiled.kernels[name]
        groups, inputs = self.groups(kernel), Inputs(self.view, kernel, data, self.quadrature_degree)
        arrays, settings = {} if state is None else {"state": state}, {"system": numbered_system(self.numbering)}
        results = [np.empty((len(g), entities_at(kernel.export_site, g.counts), kernel.export_length)) for g in groups]
        jobs = [Job(kernel.function, g, inputs, arrays, settings, out) for g, out in zip(groups, results)]
        run_jobs(self.compiled, jobs, self.threads, "evaluating")
        return list(zip(groups, results))

    def project_into(self, state: np.ndarray, entry: Projection, data: Bound) -> None:
        """Store a projection of data, such as a Dirichlet condition, in the unknowns that it is for."""
        kernel = self.compiled.kernels[entry["kernel"]]
        exported = self.export(entry["kernel"], data)
        if not exported:
            return
        entities = np.concatenate([group.entities(kernel.export_site).ravel() for group, _ in exported])
        values = np.concatenate([each.reshape(-1, kernel.export_length) for _, each in exported])
        for mask in kernel.support or ():
            chosen = self.view.mask(mask)[entities]
            entities, values = entities[chosen], values[chosen]
        state[np.hstack([self.numbering.dofs(entry["field"], c, entities) for c in entry["components"]])] = values

    def fixed_values(self, data: Bound) -> np.ndarray:
        state = np.zeros(self.numbering.kept)
        for condition in self.compiled.manifest["conditions"]:
            self.project_into(state, condition, data)
        return state[self.numbering.free :].copy()

    def interior_matrix(self, data: Bound, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """One cell's condensed matrix without boundary terms, and the global numbers of its unknowns."""
        kernel = self.compiled.kernels["assemble"]
        group = max(self.groups(kernel), key=len)
        table, kept = group.table, group.table.size - group.table.condensed
        inputs, local = (
            Inputs(self.view, kernel, data, self.quadrature_degree, interior=True),
            np.empty((1, kept, kept)),
        )
        settings = {"system": numbered_system(self.numbering), "symmetric": kernel.symmetric, "pivoting": True}
        job = Job(kernel.function, group, inputs, {} if state is None else {"state": state}, settings, local)
        run_jobs(self.compiled, [job], 1, "assembling")
        dofs = np.empty(table.size, np.int64)
        starts = self.numbering.node_starts[group.nodes[0]] - table.member_starts[:-1]
        dofs[table.members] = np.repeat(starts, np.diff(table.member_starts)) + np.arange(table.size)
        return local[0], dofs[table.condensed :]
