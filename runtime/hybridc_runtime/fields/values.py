"""What all run-time data have in common, and the kinds that are plain numbers or functions."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, HybridcError, Mention, settle_numbers

Shape = tuple[int, ...]
_PROBES = 5  # points; unlike any dimension, so that shapes stay unambiguous


class Data(ABC):
    """A value given at run time, checked and tied to a mesh.

    `uniform` is the value if it is the same everywhere. `per_cell`, of shape (num_cells,) + shape,
    is there if the value is constant on each cell and given on all of them.
    """

    uniform: np.ndarray | None = None
    per_cell: np.ndarray | None = None

    def __init__(self, name: str, shape: Shape) -> None:
        self.name, self.shape = name, shape

    @abstractmethod
    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        """Finite values of shape `shape + x.shape[1:]`, possibly a read-only or strided view.

        `cells` holds the cell each point is seen from and `entities` the facet, edge or vertex it
        lies on, if any; both broadcast against x.shape[1:]. `derivative` lists the axes to differentiate by.
        """

    @abstractmethod
    def same_as(self, other: object) -> bool:
        """Whether the two are certain to have equal values."""

    def with_fields(self, replace: Callable[[Any], Any]) -> Data:
        """The same data with `replace(field)` for each field in it."""
        return self


class CellwiseData(Data):
    """One value for the whole mesh, or one for each cell."""

    per_cell: np.ndarray

    def __init__(self, name: str, shape: Shape, values: np.ndarray, num_cells: int) -> None:
        super().__init__(name, shape)
        values = np.array(values, dtype=float, order="C")
        values.flags.writeable = False
        if values.shape == shape:
            self.uniform = values
        elif len(values) and (values == values[0]).all():
            self.uniform = values[0, ...]
        self.per_cell = np.broadcast_to(values, (num_cells, *shape))

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        if derivative:
            return np.broadcast_to(0.0, self.shape + x.shape[1:])
        if self.uniform is not None:
            return spread(self.uniform, x.shape[1:])
        cells = aligned(cells, x)
        values = np.moveaxis(self.per_cell[cells], range(cells.ndim), range(-cells.ndim, 0))
        return np.broadcast_to(values, self.shape + x.shape[1:])

    def same_as(self, other: object) -> bool:
        if not isinstance(other, CellwiseData):
            return False
        if self.uniform is not None and other.uniform is not None:
            return np.array_equal(self.uniform, other.uniform)
        return np.array_equal(self.per_cell, other.per_cell)


class CallableData(Data):
    """A user's vectorised function of x."""

    def __init__(self, name: str, shape: Shape, function: Callable[[np.ndarray], Any], dtype: type = float) -> None:
        super().__init__(name, shape)
        self.function, self.dtype = function, dtype
        self._probed = False

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        if derivative:
            raise DataError(
                f"A derivative of '{self.name}' is needed, but a Python function cannot be differentiated. "
                "Give a SymPy expression, or differentiate hc.project(..., space) of it in the form."
            )
        if x.size == 0:
            return np.zeros(self.shape + x.shape[1:])
        # A copy costs far less than any function of it, and lets that function work in place.
        points = np.array(x, dtype=float, order="C").reshape(len(x), -1)
        count = points.shape[1]
        values = self.conform(self._called(points), self.shape, count).reshape(self.shape + x.shape[1:])
        require_finite(self.name, values, x, cells)
        if not self._probed and count > _PROBES:
            self._require_pointwise(x, values)
            self._probed = True
        return values

    def _called(self, points: np.ndarray) -> Any:
        try:
            return self.function(points)
        except HybridcError as error:
            settle_numbers(error)  # the function has worked on a mesh of its own
            raise

    def _require_pointwise(self, x: np.ndarray, values: np.ndarray) -> None:
        """A reduction without axis=0 returns a plausible shape, but its values change with the batch of points."""
        chosen = (..., *np.unravel_index(np.arange(_PROBES) * (x[0].size // _PROBES), x.shape[1:]))

        def alone() -> np.ndarray:
            return self.conform(self._called(np.array(x[chosen], dtype=float, order="C")), self.shape, _PROBES)

        found, expected = alone(), values[chosen]
        gap = np.abs(found - expected).max()
        if gap > 1e-4 * np.abs(found).max() and gap > 1e-4 * np.abs(values).max() and np.array_equal(found, alone()):
            raise DataError(
                f"The function for '{self.name}' gives a point a value that depends on the other points. x has shape "
                "(dim, points), so np.sum, np.prod, np.linalg.norm and the like need axis=0."
            )

    def same_as(self, other: object) -> bool:
        return False

    def conform(self, result: Any, shape: Shape, count: int) -> np.ndarray:
        """What the function returned, as an array of shape `shape + (count,)`."""
        is_nested = isinstance(result, (list, tuple)) or (getattr(result, "dtype", None) == "O" and result.ndim > 0)
        if is_nested and shape:
            if len(result) == shape[0]:
                return np.stack([self.conform(entry, shape[1:], count) for entry in result])
            found = f"a sequence of length {len(result)}"
        else:
            values = number_array(f"The function given for '{self.name}' returned", result, self.dtype)
            if values.shape == (*shape, count):
                return values
            if values.shape == shape or (values.ndim == 0 and values == 0):
                return spread(np.broadcast_to(values, shape), (count,))
            if shape and values.shape == (*shape, 1):
                return np.broadcast_to(values, (*shape, count))
            found = f"shape {values.shape}"
        raise DataError(
            f"The function given for '{self.name}' must return shape {(*self.shape, count)} for {count} points, "
            f"with the points along the last axis, but {'it' if shape == self.shape else 'an entry'} has {found}."
        )


def real_array(subject: str, value: Any) -> np.ndarray:
    """`value` as float64, without a copy if it is that already. `subject` opens the error message."""
    return number_array(subject, value, float)


def number_array(subject: str, value: Any, dtype: type) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(item is None or isinstance(item, (str, bytes)) for item in array.flat):
            array = array.astype(complex)
            array = array if (abs(array.imag) > 0).any() else array.real  # SymPy's NaN has NaN in both parts
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{subject} {reprlib.repr(value)}, which is not a number or an array of numbers.") from None
    if array.dtype.kind == "c" and dtype is float:
        raise DataError(f"{subject} complex values, which only the data of a hc.Domain(dim, dtype=complex) may have.")
    if array.dtype.kind in "US":
        raise DataError(f"{subject} the text {reprlib.repr(value)}. Give a number, a SymPy expression or a function.")
    if array.dtype.kind not in "biufc":
        raise DataError(f"{subject} {reprlib.repr(value)}, which is not a number or an array of numbers.")
    array = array.astype(dtype, copy=False)
    has_mask = isinstance(value, np.ndarray) and hasattr(value, "mask")
    return np.where(value.mask, np.nan, array) if has_mask else array


def require_finite(name: str, values: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return `values`, or say where they are NaN or infinite."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    first = np.unravel_index(np.argmin(finite), values.shape)
    where = first[values.ndim - x.ndim + 1 :]
    raise DataError(
        f"'{name}' is {'NaN' if np.isnan(values[first]) else 'infinite'} at the point "
        f"{format_point(np.moveaxis(x, 0, -1)[where])} in ",
        Mention.of("cell", np.broadcast_to(cells, x.shape[1:])[where]),
        ".",
    )


def format_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"


def spread(value: np.ndarray, point_shape: Shape) -> np.ndarray:
    """One tensor, seen at every point."""
    return np.broadcast_to(value.reshape(value.shape + (1,) * len(point_shape)), value.shape + point_shape)


def aligned(indices: Any, x: np.ndarray) -> np.ndarray:
    """Cell or entity numbers with as many axes as the points have."""
    indices = np.asarray(indices)
    return indices.reshape((1,) * (x.ndim - 1 - indices.ndim) + indices.shape)
