"""A compiled problem on one mesh: its kernels, run over all cells and interior facets."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.chunks import Job, NeedsPivoting, singular_block
from hybridc_runtime.assembly.groups import Group, groups_for
from hybridc_runtime.assembly.inputs import Inputs, Setup
from hybridc_runtime.assembly.kept_rows import KeptRows
from hybridc_runtime.assembly.kept_tables import KeptTables
from hybridc_runtime.assembly.local_tables import entities_at
from hybridc_runtime.assembly.manifest import Kernel
from hybridc_runtime.assembly.memory import aligned_empty, aligned_parts
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering
from hybridc_runtime.assembly.pattern import Pattern, numbered_system
from hybridc_runtime.assembly.threads import run_jobs
from hybridc_runtime.fields import Field, state_field
from hybridc_runtime.fields.states import StateData
from hybridc_runtime.manifest import Projection


@dataclass(frozen=True)
class Operator:
    """The condensed matrix, the columns of the fixed unknowns, and the factors of each group's condensed blocks."""

    matrix: sp.csr_matrix
    lift: sp.csr_matrix
    factors: Mapping[Group, np.ndarray]
    pivoted: bool
    symmetric: bool  # on each cell


class Assembler:
    """Vectors have an entry for every unknown, in the order of the Numbering."""

    def __init__(self, view: MeshView, condense: bool, threads: int, quadrature_degree: int | None) -> None:
        self.view, self.compiled = view, view.compiled
        self.threads, self.quadrature_degree = threads, quadrature_degree
        view.sets.read_tags()
        self.numbering = Numbering(view, condense)
        self.kept_rows = KeptRows(self.numbering)
        self.symmetric = all(kernel.symmetric for kernel in self.compiled.family("assemble"))
        self._groups: dict[Kernel, list[Group]] = {}
        self._setups: dict[Kernel, Setup] = {}
        self._tables = KeptTables()
        self._last_fixed: tuple[Bound, np.ndarray] | None = None
        self._pattern: Pattern | None = None
        self._lock = threading.RLock()

    def groups(self, kernel: Kernel) -> list[Group]:
        with self._lock:
            if kernel not in self._groups:
                self._groups[kernel] = groups_for(self.numbering, kernel, self.quadrature_degree)
            return self._groups[kernel]

    @property
    def pattern(self) -> Pattern:
        with self._lock:
            if self._pattern is None:
                groups = [group for kernel in self.compiled.family("assemble") for group in self.groups(kernel)]
                self._pattern = Pattern(self.numbering, groups)
            return self._pattern

    def _inputs(self, kernel: Kernel, groups: list[Group], data: Bound) -> Iterator[tuple[Group, Inputs]]:
        """Each group with the inputs of the kernel, or of its twin, that runs on it."""
        inputs: dict[Kernel, Inputs] = {}
        for group in groups:
            if (own := group.pieces.variant(kernel)) not in inputs:
                if own not in self._setups:
                    self._setups[own] = Setup(self.view, own, self.quadrature_degree)
                inputs[own] = Inputs(self._setups[own], data)
            yield group, inputs[own]

    def _jobs(self, name: str, data: Bound, system: Any, arrays: dict[str, np.ndarray]) -> Iterator[Job]:
        assemblies = {kernel.interface: kernel for kernel in self.compiled.family("assemble")}
        for kernel in self.compiled.family(name):
            for group, inputs in self._inputs(kernel, self.groups(assemblies[kernel.interface]), data):
                kept = group.table.size - group.table.condensed
                settings, adds = {"system": system, "symmetric": kernel.symmetric}, kept + kept**2 * bool(system.values)
                yield Job(inputs.kernel.function, group, inputs, dict(arrays), settings, adds=adds)

    def assemble(
        self,
        data: Bound,
        state: np.ndarray | None = None,
        *,
        family: str = "assemble",
        second: np.ndarray | None = None,
    ) -> tuple[Operator, np.ndarray]:
        """The operator and the condensed load, at the given state if the problem is nonlinear.

        `family` may also be "stage". `second` is the history of a time step, laid out like a state.
        """
        undetermined = self.compiled.manifest["undetermined"]
        if undetermined and family == "assemble" and self.numbering.size > self.numbering.kept:
            raise singular_block(undetermined, "cell 0 and every other cell")
        try:
            return self._assemble(family, data, _states(state, second), pivoted=False)
        except NeedsPivoting:
            pass  # leaving the handler frees the first attempt's arrays
        return self._assemble(family, data, _states(state, second), pivoted=True)

    def _assemble(
        self, family: str, data: Bound, states: dict[str, np.ndarray], pivoted: bool
    ) -> tuple[Operator, np.ndarray]:
        arrays, vector = self.pattern.allocate(), aligned_empty(self.numbering.size)
        vector[:] = 0
        jobs = list(self._jobs(family, data, self.pattern.system(vector=vector, **arrays), states))
        factors = self._allocate_factors([job for job in jobs if job.group.table.condensed], pivoted)
        self._run(jobs, factors, {"pivoting": pivoted}, "assembling")
        vector[self.numbering.void] = 0
        symmetric = all(kernel.symmetric for kernel in self.compiled.family(family)[:1])
        return Operator(*self.pattern.matrices(**arrays), factors, pivoted, symmetric), vector

    def _allocate_factors(self, jobs: list[Job], pivoted: bool) -> dict[Group, np.ndarray]:
        lanes, sizes = self.compiled.lanes, []
        for job in jobs:
            call = self.compiled.ffi.new("hc_call *", {"group": job.group.c, "pivoting": pivoted, **job.settings})
            sizes.append(-(-len(job.group) // lanes) * lanes * self.compiled.lib.hc_factor_size(call))
        return dict(zip((job.group for job in jobs), aligned_parts(sizes, np.float64)))

    def _run(self, jobs: list[Job], factors: Mapping[Group, np.ndarray], settings: dict[str, bool], label: str) -> None:
        for job in (job for job in jobs if job.group in factors):
            job.arrays["factors"] = factors[job.group]
            job.settings |= settings
        # One after the other, so that the pairs' additions need not wait behind those of their own cells.
        for _, same_kind in groupby(jobs, lambda job: len(job.group.cells)):
            run_jobs(self.compiled, list(same_kind), self.threads, label)

    def vector(
        self,
        name: str,
        data: Bound,
        state: np.ndarray | None = None,
        operator: Operator | None = None,
        *,
        second: np.ndarray | None = None,
    ) -> np.ndarray:
        """The vector of a family of kernels, such as "load" or "mass", condensed if an operator is given."""
        vector = np.zeros(self.numbering.size)
        jobs = list(self._jobs(name, data, self.pattern.system(vector=vector), _states(state, second)))
        factors, settings = (operator.factors, _settings(operator)) if operator else ({}, {})
        with self._tables.lent_to(jobs):
            self._run(jobs, factors, settings, "assembling the load")
        vector[self.numbering.void] = 0
        return vector

    def _substitute(self, operator: Operator, transposed: bool, vector: np.ndarray, load: np.ndarray | None) -> None:
        """Forward for a load, and back without one."""
        function = self.compiled.lib.hc_recover if load is None else self.compiled.lib.hc_condense_vector
        system, jobs = self.pattern.system(vector=vector), []
        for group in operator.factors:
            adds = 0 if load is None else group.table.size
            jobs.append(Job(function, group, None, _states(load), {"system": system}, adds=adds))
        settings = _settings(operator) | ({"transposed": True} if transposed else {})
        self._run(jobs, operator.factors, settings, "substituting")

    def condensed(self, operator: Operator, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A load after elimination of the condensed unknowns."""
        vector = load.copy()
        self._substitute(operator, transposed, vector, load)
        return vector

    def reduced_rhs(self, operator: Operator, vector: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The right-hand side of the condensed matrix."""
        free = vector[: self.numbering.free]
        return free - operator.lift @ fixed if fixed.any() else free.copy()

    def recover(
        self, operator: Operator, vector: np.ndarray, free: np.ndarray, fixed: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """All unknowns, from the condensed load and the values of those that are kept."""
        state = np.concatenate([free, fixed, vector[self.numbering.kept :]])
        self._substitute(operator, transposed, state, None)
        return state

    def export(
        self, name: str, data: Bound, state: np.ndarray | None = None, *, second: np.ndarray | None = None
    ) -> list[tuple[Group, np.ndarray]]:
        """For each group, what a kernel exports, with shape (items, entities of each, length)."""
        return self._export(self.compiled.kernels[name], data, _states(state, second), {})

    def _export(
        self, kernel: Kernel, data: Bound, states: dict[str, np.ndarray], settings: dict[str, Any]
    ) -> list[tuple[Group, np.ndarray]]:
        settings, jobs, results = {"system": numbered_system(self.numbering), **settings}, [], []
        for group, inputs in self._inputs(kernel, self.groups(kernel), data):
            out = np.empty((len(group), entities_at(kernel.export_site, group.counts), kernel.export_length))
            jobs.append(Job(inputs.kernel.function, group, inputs, states, settings, out))
            results.append((group, out))
        run_jobs(self.compiled, jobs, self.threads, "evaluating")
        return results

    def updated(self, data: Bound, state: np.ndarray) -> dict[str, Field]:
        """Each State after a solve: its update, or else the value that it was given."""
        compiled, given = self.compiled, {name: cast(StateData, data[name]) for name in self.compiled.states}
        values = {name: np.empty_like(given[name].packed) for name in compiled.updates}
        if values:
            targets = [compiled.pointer(values[n]) if n in values else compiled.ffi.NULL for n in compiled.states]
            settings = {"updates": compiled.ffi.new("double *[]", targets)}
            self._export(compiled.kernels["updates"], data, _states(state), settings)
        fields: dict[str, Field] = {}
        degrees = compiled.state_degree(self.quadrature_degree), compiled.own_degree(self.quadrature_degree)
        for name, old in given.items():
            place = compiled.state_components[name], self.view.mesh, *degrees
            fields[name] = state_field(name, values.get(name, old.packed), old.shape, *place)
        return fields

    def projected(self, name: str, data: Bound) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells, entities and values of a kernel that projects data. A later row overrides an earlier."""
        kernel = self.compiled.kernels[name]
        parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, kernel.export_length)))]
        for group, values in self.export(name, data):
            entities = group.entities(kernel.export_site)
            cells = np.broadcast_to(group.cells[0][:, None], entities.shape)
            chosen = np.ones(entities.shape, bool)
            for mask in kernel.support or ():
                chosen &= self.view.sets.mask_in(kernel, mask)[entities]
            parts.append((cells[chosen], entities[chosen], values[chosen]))
        cells, entities, values = map(np.concatenate, zip(*parts))
        if targets := self.view.sets.targets(kernel):
            order = np.argsort(targets.own_cells[cells], kind="stable")
            return cells[order], entities[order], values[order]
        return cells, entities, values

    def dofs_of(self, entry: Projection, entities: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The unknowns that a projection is for, with a row for each entity."""
        return np.hstack([self.numbering.dofs(entry["field"], each, entities, cells) for each in entry["components"]])

    def project_into(self, state: np.ndarray, entry: Projection, data: Bound) -> None:
        """Store a projection of data, such as a Dirichlet condition, in the unknowns that it is for."""
        cells, entities, values = self.projected(entry["kernel"], data)
        state[self.dofs_of(entry, entities, cells)] = values
        state[self.numbering.void] = 0

    def fixed_values(self, data: Bound) -> np.ndarray:
        """The Dirichlet values. They are projected again only if their data changes."""
        conditions = self.compiled.manifest["conditions"]
        read = {name: data[name] for each in conditions for name in self.compiled.kernels[each["kernel"]].data_names}
        last = self._last_fixed
        if last is None or not all(value.same_as(last[0][name]) for name, value in read.items()):
            state = np.zeros(self.numbering.kept)
            for condition in conditions:
                self.project_into(state, condition, data)
            self._last_fixed = last = read, state[self.numbering.free :].copy()
        return last[1].copy()

    def interior_matrices(self, data: Bound, state: np.ndarray | None, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's condensed matrix without boundary terms, and the global numbers of its unknowns."""
        kernel = group.pieces.variant(self.compiled.kernels["assemble"])
        table, kept = group.table, group.table.size - group.table.condensed
        inputs = Inputs(Setup(self.view, kernel, self.quadrature_degree, interior=True), data)
        local = np.empty((len(group), kept, kept))
        second = np.zeros(self.numbering.size) if self.compiled.manifest.get("time") else None  # only the load reads it
        settings = {"system": numbered_system(self.numbering), "symmetric": kernel.symmetric, "pivoting": True}
        job = Job(kernel.function, group, inputs, _states(state, second), settings, local)
        run_jobs(self.compiled, [job], self.threads, "assembling")
        dofs = np.empty((len(group), table.size), np.int64)
        starts = self.numbering.node_starts[group.nodes] - table.member_starts[:-1]
        dofs[:, table.members] = np.repeat(starts, np.diff(table.member_starts), axis=1) + np.arange(table.size)
        return local, dofs[:, table.condensed :]


def _states(state: np.ndarray | None, second: np.ndarray | None = None) -> dict[str, np.ndarray]:
    return {name: values for name, values in (("state", state), ("second", second)) if values is not None}


def _settings(operator: Operator) -> dict[str, bool]:
    """What tells C how the factors are laid out."""
    return {"pivoting": operator.pivoted, "symmetric": operator.symmetric}
