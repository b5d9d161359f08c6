"""Named arrays with a row for each cell."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, MutableMapping

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.arrays import frozen
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import DataError


class MissingArray(DataError, KeyError):
    """There is no cell array of that name."""

    __str__ = DataError.__str__  # KeyError would quote the message


class CellData(MutableMapping[str, np.ndarray]):
    """A dictionary that checks what it is given, and keeps read-only copies."""

    def __init__(self, num_cells: int) -> None:
        self._num_cells = num_cells
        self._arrays: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            known = ", ".join(map(repr, self._arrays)) or "none"
            raise MissingArray(f"the mesh has no cell array {name!r}; it has {known}.{did_you_mean(name, self)}")
        self._arrays[name].flags.writeable = False  # copies of arrays come back writeable
        return self._arrays[name]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        if not isinstance(name, str) or not name:
            raise DataError(f"the name of a cell array is a string that is not empty, not {name!r}")
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf" or array.shape[:1] != (self._num_cells,) or 0 in array.shape[1:]:
            raise DataError(
                f"the cell array {name!r} needs a real number or tensor for each of the {self._num_cells} cells, "
                f"not {array.dtype} values of shape {array.shape}"
            )
        self._arrays[name] = frozen(array, np.float64 if array.dtype.kind == "f" else np.int64)

    def __delitem__(self, name: str) -> None:
        del self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return repr(self._arrays)


def taken(arrays: Mapping[str, np.ndarray], cells: np.ndarray) -> dict[str, np.ndarray]:
    return {name: values[cells] for name, values in arrays.items()}


def alike(arrays: Mapping[str, np.ndarray], a: np.ndarray, b: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that agree on the cells `a` and `b`. Which mean suits the others is for the user's model to say."""
    return {name: values for name, values in arrays.items() if np.array_equal(values[a], values[b], equal_nan=True)}
