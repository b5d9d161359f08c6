"""The steps of a solve that differ between one process, MPI ranks and a chunk of patches."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.binding import Bound, bind_all, bind_one
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.results import solution_of
from hybridc_runtime.assembly.structure import structure_of
from hybridc_runtime.assembly.systems import OperatorInverse, System
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Data, Solution, bind, real_pairs
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.reserved import INITIAL
from hybridc_runtime.solvers import Factoriser, Method, prepare
from hybridc_runtime.solvers.layout import ONE_PROCESS, RowLayout

Guess = Solution | Mapping[str, Any] | None  # values of some fields


class Backend:
    """The protocol, and the back end of one process. `parallel` and `patches` override what they change.

    The algorithms in `problems` reach unknowns only through this and its assembler. Under MPI every method is
    collective, a state is the same on all ranks that hold an unknown, and a load is the sum of the ranks' shares.
    """

    row_layout: RowLayout = ONE_PROCESS  # sums and maxima over the processes

    def __init__(self, assembler: Assembler, method: Method = "auto", tolerance: float | None = None) -> None:
        self.assembler, self.method, self.tolerance = assembler, method, tolerance
        self.blocks = sorted(block for slot in assembler.numbering.slots for block, _ in slot.offsets)
        self._factoriser = Factoriser()

    @property
    def unknowns(self) -> int:
        """The size of the global system."""
        return self.assembler.numbering.free

    def agree(self, condition: bool) -> bool:
        """Whether it holds in every process."""
        return condition

    def together(self) -> AbstractContextManager[None]:
        """A block without communication. If it raises in any process, it does in all."""
        return nullcontext()

    def own_items(self, cells: np.ndarray) -> np.ndarray | slice:
        """Which of these cells this process counts."""
        return slice(None)

    def by_cell(self, shares: np.ndarray, count: int) -> np.ndarray:
        """The sums of the processes' rows for each cell: of this process if it has `count` cells, or else of all."""
        return shares

    def collected(self, load: np.ndarray) -> np.ndarray:
        """The load with each entry whole in one process, and zero in the others."""
        return load

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over all processes."""
        return self.row_layout.sum(values)

    def owned(self, vector: np.ndarray) -> np.ndarray:
        """A state with zeros for the unknowns that another process counts."""
        return vector

    def shared(self, state: np.ndarray) -> np.ndarray:
        """The state after each process has sent its own unknowns to the others."""
        return state

    @cached_property
    def components(self) -> np.ndarray:
        """Each unknown's place in `blocks`, the pairs (field, component). Those of one place share their units."""
        numbering = self.assembler.numbering
        places = np.zeros(numbering.size, np.intp)
        for place, block in enumerate(self.blocks):
            places[numbering.dofs(*block)] = place
        return places

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each of the `components` of a state, or of a collected load."""
        with np.errstate(over="ignore"):
            return np.sqrt(self.total(np.bincount(self.components, self.owned(vector) ** 2, len(self.blocks))))

    def bind(self, data: Mapping[str, Any]) -> Bound:
        """The user's data, checked against the form's declarations."""
        return bind_all(self.assembler.view, data, self.assembler.quadrature_degree)

    def rebound(self, name: str, value: Any, tags: KnownTags) -> Data:
        """A new value of one datum, by the tags that the mesh had when it was first bound."""
        return bind_one(self.assembler.view, name, value, self.assembler.quadrature_degree, tags)

    def updated(self, data: Bound, state: np.ndarray) -> Bound:
        """The States after a solve, as data for the next."""
        view, degree = self.assembler.view, self.assembler.quadrature_degree
        return {name: bind_one(view, name, new, degree) for name, new in self.assembler.updated(data, state).items()}

    def initial_state(self, guess: Guess) -> np.ndarray:
        """The projection of an earlier solution, or of data for some of the fields. The rest is zero."""
        assembler, compiled = self.assembler, self.assembler.compiled
        state, fields = np.zeros(assembler.numbering.size), [space.name for space in compiled.fields]
        kernels = {entry["field"]: entry for entry in compiled.manifest["initial_values"]}
        for name, value in values_by_field(compiled, guess).items():
            index = fields.index(name)
            space = compiled.fields[index]
            shape, parts = ((*space.shape, 2), (0, 1)) if compiled.is_complex else (space.shape, (0,))
            value = real_pairs(name, value, space.shape) if compiled.is_complex else value
            data = bind(name, value, shape, assembler.view.mesh, varying=True)
            if index in kernels:
                assembler.project_into(state, kernels[index], {INITIAL + name: data})
            elif space.modes:
                if data.uniform is None:
                    raise DataError(f"The first guess of the global field {name!r} must be one value.")
                for component, number in zip([c + p for c in space.component_map for p in parts], data.uniform.flat):
                    state[assembler.numbering.dofs(index, component)[:, 0]] = number
        return state

    def system(self, data: Bound, state: np.ndarray | None) -> System:
        """What `Solver.assemble` returns."""
        return System(self.assembler, data, state)

    def inverse(self, operator: Operator, data: Bound, state: np.ndarray | None) -> OperatorInverse:
        """Factors or a preconditioner for an operator that was assembled with these data and this state."""
        assembler = self.assembler
        structure = structure_of(assembler, data, state)
        solver = prepare(operator.matrix, structure, self.method, assembler.threads, self.tolerance, self._factoriser)
        return OperatorInverse(assembler, operator, solver)

    def solution(self, data: Bound, state: np.ndarray, info: Mapping[str, Any]) -> Solution:
        """The fields and outputs of a state."""
        return solution_of(self.assembler, data, state, info)


def values_by_field(compiled: Compiled, guess: Guess) -> dict[str, Any]:
    """What a solution or a dictionary gives for the problem's fields."""
    names = [space.name for space in compiled.fields]
    if isinstance(guess, Solution):
        return {name: guess[name] for name in names if name in guess}
    if guess is not None and not isinstance(guess, Mapping):
        raise DataError("A first guess is an earlier solution, or a dictionary from field names to data.")
    check_names(guess or {}, names, "field", "The problem")
    return dict(guess or {})
