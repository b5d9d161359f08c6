"""Fields that are a formula in other fields and data, such as min(b, max(a, -p / alpha))."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.field import Field
from hybridc_runtime.fields.tape import Program, Tape
from hybridc_runtime.fields.values import Data, Shape, require_finite

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class ExpressionField(Field):
    """A tape evaluated point by point. `degree` is an estimate, used to choose quadrature rules.

    `outputs` holds the instruction for each flat component, and `gradient_outputs` for each flat
    component of shape + (dim,).
    """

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
        inputs: Sequence[Field | Data],
        quadrature_degree: int | None = None,
        sided: bool = False,
    ) -> None:
        super().__init__(mesh, name, entity_dim, degree, shape, quadrature_degree, sided)
        self.tape, self.outputs, self.inputs = tape, tuple(outputs), tuple(inputs)
        self.gradient_outputs = None if gradient_outputs is None else tuple(gradient_outputs)
        self._programs: dict[Shape, Program] = {(): Program(tape, outputs)}
        if gradient_outputs is not None:
            for axis in range(mesh.dim):
                self._programs[(axis,)] = Program(tape, gradient_outputs[axis :: mesh.dim])

    def same_as(self, other: object) -> bool:
        # A user's function among the inputs may give other values next time.
        return self is other and all(source.same_as(source) for source in self.inputs)

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if derivative not in self._programs:
            raise DataError(
                f"The field '{self.name}' is not a polynomial and has no derivative of order {len(derivative)}. "
                "Make hc.project(..., space) of it an output, and differentiate that."
            )

        @cache
        def evaluate_input(which: int, axes: Shape) -> np.ndarray:
            return self.inputs[which].at(x, cells, entity_dim=entity_dim, entities=entities, derivative=axes)

        def read_input(which: int, component: int, axes: Shape) -> np.ndarray:
            shape = self.inputs[which].shape
            return evaluate_input(which, axes)[np.unravel_index(component, shape) if shape else ...]

        values = self._programs[derivative].run(x, read_input)
        return require_finite(self.name, values.reshape(self.shape + x.shape[1:]), x, cells)
