"""Complex data and results. All other code sees them as real ones with a last axis of two: real and imaginary part."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.field import Field
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.pictures import Component, component_number
from hybridc_runtime.fields.symbolic import holds_sympy
from hybridc_runtime.fields.values import CallableData, Data, Shape, number_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ComplexField(Field):
    """A field with complex values. `parts` is the real field of shape `shape + (2,)` that holds them."""

    is_complex = True

    def __init__(self, parts: Field) -> None:
        layout = parts.mesh, parts.name, parts.entity_dim, parts.degree, parts.shape[:-1]
        super().__init__(*layout, parts.quadrature_degree, parts.sided)
        self.parts = parts
        self.living_on(parts.region)

    @property
    def real(self) -> Field:
        return self._picked(np.kron(np.eye(prod(self.shape)), [1, 0]), self.shape, f"{self.name}_real")

    @property
    def imag(self) -> Field:
        return self._picked(np.kron(np.eye(prod(self.shape)), [0, 1]), self.shape, f"{self.name}_imag")

    def __call__(self, x: ArrayLike) -> Any:
        return _joined(self.parts(x), len(self.shape))

    def integrate(self, per_cell: bool = False) -> Any:
        return _joined(self.parts.integrate(per_cell), -1)

    def l2_error(self, exact: Any) -> float:
        return self.parts.l2_error(real_pairs("exact", exact, self.shape))

    def h1_error(self, exact_gradient: Any) -> float:
        pairs = real_pairs("exact_gradient", exact_gradient, (*self.shape, self.mesh.dim))
        return self.parts._gradient_error(pairs, len(self.shape))

    def plot(self, *, component: Component = None, **options: Any) -> Axes:  # type: ignore[override]
        if component is None:
            return self.parts.plot(**options)
        number, label = component_number(self, component)
        return self._picked(np.eye(2 * prod(self.shape))[2 * number : 2 * number + 2], (2,), label).plot(**options)

    def write(self, path: str | os.PathLike[str], subdivisions: int = 0) -> None:
        self.parts._write_entries(path, real_entries(self.name, self), subdivisions)

    @property
    def _vtk_suffix(self) -> str:  # type: ignore[override]
        return self.parts._vtk_suffix

    def _once(self, action: Callable[[], None]) -> None:
        self.parts._once(action)

    def _picked(self, matrix: np.ndarray, shape: Shape, name: str) -> Field:
        return self.parts._combined([(matrix, self.parts)], np.zeros(len(matrix)), shape, name)

    def _plus(self, weight: complex, other: Field | complex, other_weight: complex) -> Field:
        def times(factor: complex, field: Field) -> tuple[np.ndarray, Field]:
            rotation = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]], float)
            matrix = np.kron(np.eye(prod(self.shape)), rotation if field.is_complex else rotation[:, :1])
            return matrix, field.parts if isinstance(field, ComplexField) else field

        terms = [times(weight, self), *([times(other_weight, other)] if isinstance(other, Field) else [])]
        constant = 0 if isinstance(other, Field) else other_weight * other
        shift = np.tile([constant.real, constant.imag], prod(self.shape))
        return ComplexField(self.parts._combined(terms, shift, self.parts.shape, self.name))

    def _describe_degree(self) -> str:
        return f"complex, {self.parts._describe_degree()}"

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        pairs = self.parts.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
        return np.asarray(_joined(pairs, len(self.shape)))


def _joined(pairs: ArrayLike, axis: int) -> Any:
    real, imaginary = np.moveaxis(np.asarray(pairs), axis, 0)
    values = real + 1j * imaginary
    return values if values.ndim else complex(values)


def as_complex(entry: Any) -> Any:
    """A solution's entry from its real pairs."""
    if isinstance(entry, Field):
        return ComplexField(entry)
    total = _joined(entry, -1)
    return functional_value(_joined(entry.per_cell, -1), total) if hasattr(entry, "per_cell") else total


def real_entries(name: str, entry: Any) -> dict[str, Any]:
    """For files that hold real numbers only: a complex entry becomes `name_real` and `name_imag`."""
    if not (entry.is_complex if isinstance(entry, Field) else np.iscomplexobj(entry)):
        return {name: entry}
    parts = {f"{name}_real": entry.real, f"{name}_imag": entry.imag}
    if hasattr(entry, "per_cell"):
        shares = entry.per_cell.real, entry.per_cell.imag
        return {key: functional_value(share, total) for (key, total), share in zip(parts.items(), shares)}
    return parts


def real_pairs(name: str, value: Any, shape: Shape) -> Any:
    """A data value of the given shape, real or complex, as a real data value of shape `shape + (2,)`."""
    shape = tuple(shape)
    if value is None or hasattr(value, "outputs") or str(type(value).__module__).startswith("hybridc.language"):
        return value  # binding says what is wrong with these
    if isinstance(value, Mapping):
        # Tags may overlap where they were given the very same value.
        pieces = {id(piece): real_pairs(f"{name}[{tag!r}]", piece, shape) for tag, piece in value.items()}
        return {tag: pieces[id(piece)] for tag, piece in value.items()}
    if isinstance(value, Field):
        if value.shape != shape:
            raise DataError(f"'{name}' has shape {shape}, but the field '{value.name}' has shape {value.shape}.")
        if isinstance(value, ComplexField):
            return value.parts
        matrix = np.kron(np.eye(prod(shape)), [[1], [0]])
        return value._combined([(matrix, value)], np.zeros(len(matrix)), (*shape, 2), value.name)
    if isinstance(value, Data):  # a formula at one time, in pairs already
        return value
    if holds_sympy(value):
        return _sympy_pairs(name, value, shape)
    if callable(value):
        return _PairFunction(name, shape, value)
    array = number_array(f"'{name}' was given", value, complex)
    if array.shape not in (shape, array.shape[:1] + shape) and (array.ndim or array != 0):
        raise DataError(f"'{name}' takes shape {shape}, or that for each cell, but was given shape {array.shape}.")
    return np.stack([array.real, array.imag], axis=-1) if array.ndim or not shape else 0


class _PairFunction:
    def __init__(self, name: str, shape: Shape, function: Callable[[np.ndarray], Any]) -> None:
        self._data = CallableData(name, shape, function, complex)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self._data.conform(self._data.function(x), self._data.shape, x.shape[1])
        return np.stack([values.real, values.imag], axis=-2)


def _sympy_pairs(name: str, value: Any, shape: Shape) -> Any:
    import sympy

    from hybridc_runtime.fields.complex_formulas import pair_of

    entries = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
    if entries.size != prod(shape) or [n for n in entries.shape if n != 1] != [n for n in shape if n != 1]:
        if not entries.ndim and value == 0:
            return 0
        raise DataError(f"'{name}' has shape {shape}, but the SymPy value given for it has shape {entries.shape}.")
    pairs = []
    for entry in entries.flat:
        try:
            entry = sympy.sympify(entry, strict=True)
        except sympy.SympifyError:
            raise DataError(f"'{name}' mixes SymPy expressions with {entry!r}, which is not one.") from None
        entry = entry.xreplace({symbol: sympy.Symbol(str(symbol), real=True) for symbol in entry.free_symbols}).doit()
        pairs.append(pair_of(entry))
    return np.array(pairs, dtype=object).reshape(*shape, 2)
