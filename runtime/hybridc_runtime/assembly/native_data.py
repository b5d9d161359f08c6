"""Describe to C the data that it can evaluate by itself: formulas, polynomial fields and values by cell."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.fields import Data
from hybridc_runtime.fields.data import FieldData
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.symbolic import FormulaData
from hybridc_runtime.fields.tape import Program
from hybridc_runtime.fields.values import Shape

Source = dict[str, Any]  # members of an hc_source; its arrays belong to the data


def native_source(compiled: Compiled, data: Data, derivative: Shape, dimension: int) -> Source | None:
    """For points on entities of this dimension, or None if Python must evaluate it."""
    if isinstance(data, FormulaData):
        program = data.program(tuple(sorted(derivative)))
        if program not in compiled.programs:
            compiled.programs[program] = _for_c(compiled, program)
        source = compiled.programs[program]
        return source and {**source, "time": data.time or 0.0}
    if derivative:
        return None
    if data.per_cell is not None:
        return _polynomial(compiled, data, 0, 0, True, [data.per_cell] * 3)
    field = data.field if isinstance(data, FieldData) and data.shares_mesh else None
    if isinstance(field, Polynomials) and not field.sided and field.entity_dim in (compiled.dim, dimension):
        tables, degree = [field.origins, field.frames, field.coefficients], field.degree * (field.entity_dim > 0)
        return _polynomial(compiled, data, field.entity_dim, degree, field.entity_dim == compiled.dim, tables)
    return None


def _polynomial(
    compiled: Compiled, data: Data, dimension: int, degree: int, on_cells: bool, tables: list[np.ndarray]
) -> Source | None:
    if not all(t.dtype == float and t.flags.aligned and t[:1].flags.c_contiguous for t in tables):
        return None
    origins, frames, coefficients = (compiled.ffi.cast("double *", table.ctypes.data) for table in tables)
    return {
        "origins": origins,
        "frames": frames,
        "coefficients": coefficients,
        "strides": [table.strides[0] // table.itemsize for table in tables],
        "on_cells": on_cells,
        "dimension": dimension,
        "degree": degree,
        "components": prod(data.shape),
    }


def _for_c(compiled: Compiled, program: Program) -> Source | None:
    if any(callable(program.tape[index][1]) for index, _ in program.steps):
        return None
    code = _RegisterCode(program)
    steps = [(getattr(compiled.lib, f"HC_DO_{name.upper()}"), *rest) for name, *rest in code.instructions]
    sizes = {"length": len(steps), "registers": code.registers, "components": len(program.outputs)}
    return {"program": compiled.ffi.new("hc_instruction[]", steps), **sizes}


class _RegisterCode:
    """A tape as hc_instructions. Registers are used again as soon as they are free, so that they stay in cache."""

    def __init__(self, program: Program) -> None:
        self.instructions: list[tuple[str, int, Sequence[int], float]] = []
        self.registers = 0
        self._free: list[int] = []
        self._held: dict[int, int] = {}
        for index, finished in program.steps:
            self._held[index] = self._translate(program.tape[index])
            self._free += [self._held.pop(operand) for operand in sorted(finished)]
        for component, index in enumerate(program.outputs):
            self._emit("store", component, self._held[index])

    def _take(self) -> int:
        self.registers += not self._free
        return self._free.pop() if self._free else self.registers - 1

    def _emit(self, name: str, target: int, *operands: int, number: float = 0.0) -> int:
        self.instructions.append((name, target, operands, number))
        return target

    def _translate(self, instruction: Sequence[Any]) -> int:
        result, held = self._take(), self._held
        match instruction:
            case ["number", value]:
                self._emit("number", result, number=value)
            case ["x", axis]:
                self._emit("coordinate", result, number=axis)
            case ["input", *_]:
                self._emit("time", result)
            case ["sum", constant, terms]:
                if constant or not terms:
                    self._emit("number", result, number=constant)
                else:
                    (first, factor), *terms = terms
                    self._emit("scale", result, held[first], number=factor)
                for index, factor in terms:
                    self._emit("add_scaled", result, result, held[index], number=factor)
            case ["product", factors]:
                self._product(result, [(held[index], exponent) for index, exponent in factors])
            case ["call", name, arguments]:
                first, *others = (held[index] for index in arguments)
                width = 2 if name == "conditional" else 1  # min, max, and, or take any number, pair by pair
                self._emit(name, result, first, *others[:width])
                for other in others[width:]:
                    self._emit(name, result, result, other)
        return result

    def _product(self, result: int, factors: list[tuple[int, int]]) -> None:
        spare, so_far = self._take(), None
        for base, exponent in (factor for factor in factors if factor[1]):
            power = base
            for bit in bin(abs(exponent))[3:]:  # by squaring
                power = self._emit("multiply", spare, power, power)
                if bit == "1":
                    self._emit("multiply", spare, spare, base)
            if so_far is None and exponent == 1:
                so_far = base
                continue
            left = self._emit("number", result, number=1.0) if so_far is None else so_far
            so_far = self._emit("multiply" if exponent > 0 else "divide", result, left, power)
        if so_far is None:
            self._emit("number", result, number=1.0)
        elif so_far != result:
            self._emit("scale", result, so_far, number=1.0)
        self._free.append(spare)
