"""Functions that are a formula in other fields and data, such as min(b, max(a, -p / alpha)).

A formula that is fed back as data, step after step, would keep all its ancestors. So each notes where it is evaluated,
and at a depth of `MAX_DEPTH` it is replaced, as an input, by its values at those points.
"""

from __future__ import annotations

import copy
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, cached_property
from types import MappingProxyType
from typing import Any, TypeVar, cast

import numpy as np

from hybridc_runtime.errors import DataError, warn
from hybridc_runtime.fields.function import MeshFunction, rule_holder
from hybridc_runtime.fields.points import Request
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.projection import project
from hybridc_runtime.fields.sampled import Sampled, known_points_only
from hybridc_runtime.fields.sampling import rule_requests
from hybridc_runtime.fields.symbolic import FormulaData
from hybridc_runtime.fields.tagged import TaggedData
from hybridc_runtime.fields.tape import Program, Tape
from hybridc_runtime.fields.values import CallableData, Data, Shape, require_finite
from hybridc_runtime.fields.witness import Witness, witness_of
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.lookups import same_mesh

T = TypeVar("T")
MAX_DEPTH = 12
_FED_BACK = 3  # shallower formulas are only post-processing, and note nothing
_PROJECTION_DEGREES = (0, 10, 8, 6)  # by the dimension of the entity
# What the ancestors gave during one evaluation. Two variables that read each other would cost 2**depth without it.
_answers: ContextVar[dict[tuple[int, Request], np.ndarray] | None] = ContextVar("answers", default=None)


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Formula(MeshFunction):
    """A tape evaluated point by point. `degree` is an estimate, used to choose quadrature rules.

    `outputs` holds the instruction for each flat component, and `gradient_outputs` for each flat
    component of shape + (dim,).
    """

    _witnesses: Mapping[int, Witness] = MappingProxyType({})  # by the number of an input that calls a user's function

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        entity_dim: int,
        degree: int,
        shape: Shape,
        tape: Tape,
        outputs: Sequence[int],
        gradient_outputs: Sequence[int] | None,
        inputs: Sequence[MeshFunction | Data],
        quadrature_degree: int | None = None,
        sided: bool = False,
    ) -> None:
        super().__init__(mesh, name, entity_dim, degree, shape, quadrature_degree, sided)
        self.tape, self.outputs = tape, tuple(outputs)
        self._fields: list[MeshFunction] = []  # all that it reads
        self.inputs = tuple(
            each.with_fields(self._adopt) if isinstance(each, Data) else self._adopt(each) for each in inputs
        )
        self._parents = [each for each in self._fields if isinstance(each, (Formula, Sampled))]
        inherited = (each.holds_function_of_x for each in self._fields)
        given = (_holds(each, CallableData, FormulaData) for each in self.inputs)
        self.holds_function_of_x = any(inherited) or any(given)
        if entity_dim == mesh.dim and (holder := rule_holder(mesh, self._fields)) and self._suits(holder):
            self._take_rule_of(holder)
        self._is_stable = all(source.same_as(source) for source in self.inputs)
        depths = (
            each._depth if isinstance(each, Formula) else MAX_DEPTH * each.replaces_formula for each in self._parents
        )
        self._depth: int = 1 + max(depths, default=0)
        self._requests: dict[Request, None] = {}
        self._rule = entity_dim, sided, self._integration_degree(), self.own_degree
        self._rules = {self._rule}  # its own, and those of its descendants
        for ancestor in self._family():
            if isinstance(ancestor, Formula):
                ancestor._rules.update(self._rules)
        self.gradient_outputs = None if gradient_outputs is None else tuple(gradient_outputs)
        self._programs: dict[Shape, Program] = {(): Program(tape, outputs)}
        if gradient_outputs is not None:
            for axis in range(mesh.dim):
                self._programs[(axis,)] = Program(tape, gradient_outputs[axis :: mesh.dim])

    def same_as(self, other: object) -> bool:
        # A user's function among the inputs may give other values next time.
        return self is other and self._is_stable

    def watch_functions(self) -> None:
        """From now on, warn if a user's function among the inputs gives other values than it does now.

        :meta private:
        """
        functions = {which: each for which, each in enumerate(self.inputs) if _holds(each, CallableData)}
        witnesses = {
            which: witness_of(cast(Data, each), self.mesh, self.entity_dim) for which, each in functions.items()
        }
        self._witnesses = {which: witness for which, witness in witnesses.items() if witness}

    def _check_functions(self) -> None:
        for which, witness in self._witnesses.items():
            if not witness.still_holds(source := cast(Data, self.inputs[which])):
                warn(
                    f"The function given for '{source.name}' has changed since the solve, and the output '{self.name}' "
                    "uses its new values. Bind what it depends on, as in lambda x, a=a: ..., or give SymPy data."
                )

    def stand_in(self, source: Data | MeshFunction, verb: str) -> Polynomials:
        """The projection of an input that cannot be stored, with a warning."""
        self._check_functions()
        degree = _PROJECTION_DEGREES[self.entity_dim]
        warn(
            f"'{self.name}' depends on '{source.name}', a function that cannot be stored. "
            f"Its projection onto polynomials of degree {degree} is {verb} in its place."
        )
        return project(source, self.mesh, self.entity_dim, self.sided, degree)

    def __getstate__(self) -> dict[str, Any]:
        inputs = [each if _pickles(each) else self.stand_in(each, "pickled") for each in self.inputs]
        witnesses = {which: each for which, each in self._witnesses.items() if inputs[which] is self.inputs[which]}
        return {**self.__dict__, "inputs": tuple(inputs), "_witnesses": witnesses}

    def __deepcopy__(self, memo: dict[int, Any]) -> Formula:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__dict__, memo))
        return twin

    def _suits(self, holder: MeshFunction) -> bool:
        """Whether its State's rule is enough for whatever else varies within a cell."""
        rule = holder.state_degree or 0
        if (self.quadrature_degree or 0) > rule or self.holds_function_of_x:
            return False
        others_vary = any(each.state_degree is None and each.degree for each in self._fields)
        return 2 * self.degree <= rule or not (others_vary or any(step[0] == "x" for step in self.tape))

    def _adopt(self, field: MeshFunction) -> MeshFunction:
        if isinstance(field, Formula) and field._depth >= MAX_DEPTH:
            field = field._sampled
        self._fields.append(field)
        return field

    def _family(self) -> list[Formula | Sampled]:
        """This formula and its ancestors on the same mesh, each once."""
        found: list[Formula | Sampled] = [self]
        for member in found:
            for parent in member._parents if isinstance(member, Formula) else ():
                if parent not in found and same_mesh(parent.mesh, self.mesh):
                    found.append(parent)
        return found

    @cached_property
    def _sampled(self) -> Sampled:
        """Points that an ancestor has no exact value for are left out, so their number cannot grow."""
        wanted: dict[Request, object] = {}
        for member in self._family():
            wanted.update(member._requests if isinstance(member, Formula) else member.samples)
        own = rule_requests(self.mesh, *self._rule)
        for rule in self._rules:
            wanted.update(rule_requests(self.mesh, *rule))
        wanted.update(rule_requests(self.mesh, self.entity_dim, self.sided, None))
        samples = {request: np.array(self._answer(request)) for request in own}
        with _setting(known_points_only, True):
            for request in wanted.keys() - own.keys():
                with suppress(DataError):  # a relative's points may not suit this formula
                    samples[request] = np.array(self._answer(request))
        for values in samples.values():
            values.flags.writeable = False
        layout = self.mesh, self.name, self.entity_dim, self.degree, self.shape
        return Sampled(*layout, samples, self.quadrature_degree, self.sided)._take_rule_of(self)

    @cached_property
    def _owning_cells(self) -> np.ndarray:
        assert self.region is not None
        return self.region.owning_cells(self.mesh, self.entity_dim)

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if self._depth < _FED_BACK or not x.size:
            return self._run(x, cells, entity_dim, entities, derivative)
        request, answers = Request(x, cells, entity_dim, entities, derivative).kept(), _answers.get()
        self._requests[request] = None
        answers = {} if answers is None else answers
        if (id(self), request) not in answers:
            with _setting(_answers, answers):
                answers[id(self), request] = self._run(
                    request.x, request.cells, entity_dim, request.entities, derivative
                )
        return answers[id(self), request]

    def _run(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if derivative not in self._programs:
            raise DataError(
                f"The field '{self.name}' is not a polynomial and has no derivative of order {len(derivative)}. "
                "Make hc.project(..., space) of it an output, and differentiate that."
            )

        self._check_functions()
        if self.region is not None and entities is not None and self.entity_dim < self.mesh.dim - 1:
            cells = np.where(self.region.cells[cells], cells, self._owning_cells[entities])  # where data is read

        @cache
        def evaluate_input(which: int, axes: Shape) -> np.ndarray:
            return self.inputs[which].at(x, cells, entity_dim=entity_dim, entities=entities, derivative=axes)

        def read_input(which: int, component: int, axes: Shape) -> np.ndarray:
            shape = self.inputs[which].shape
            return evaluate_input(which, axes)[np.unravel_index(component, shape) if shape else ...]

        values = self._programs[derivative].run(x, read_input)
        return require_finite(self.name, values.reshape(self.shape + x.shape[1:]), x, cells)


def linear_tape(matrices: Sequence[np.ndarray], constant: np.ndarray, dim: int) -> tuple[Tape, list[int], list[int]]:
    """The tape, outputs and gradient outputs of the constant plus each matrix times the input of its number."""
    tape: list[list[Any]] = []

    def record(row: int, axes: list[int]) -> int:
        parts = []
        for which, matrix in enumerate(matrices):
            for component in np.flatnonzero(matrix[row]).tolist():
                parts.append([len(tape), float(matrix[row, component])])
                tape.append(["input", which, component, axes])
        tape.append(["sum", 0.0 if axes else float(constant[row]), parts])
        return len(tape) - 1

    rows = range(len(constant))
    return tape, [record(row, []) for row in rows], [record(row, [axis]) for row in rows for axis in range(dim)]


def _holds(source: Data | MeshFunction, *kinds: type) -> bool:
    """Whether it is data of one of these kinds, or has such a piece under some tag."""
    if isinstance(source, TaggedData):
        return any(_holds(piece, *kinds) for piece in source.pieces)
    return isinstance(source, kinds)


def _pickles(source: Data | MeshFunction) -> bool:
    """Only a user's function can fail to, such as a lambda."""
    if isinstance(source, TaggedData):
        return all(map(_pickles, source.pieces))
    try:
        pickle.dumps(source.function if isinstance(source, CallableData) else None)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
