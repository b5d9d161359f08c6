"""Batches of points that can be recognised when they come again."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary, ref

import numpy as np

from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh

_DIRECTION = np.array([0.2718281828, 0.1732050808, 0.1234567891])  # along which no two points of a rule line up
_BITS = 34
_SAME_POINT = 1e-10  # of the cell's diameter


class Request:
    """The arguments of one evaluation of a field. `place` is the dimension of the entities that the points lie on."""

    def __init__(
        self, x: np.ndarray, cells: np.ndarray, place: int, entities: np.ndarray | None, derivative: Shape
    ) -> None:
        self.x, self.cells, self.place, self.entities, self.derivative = x, cells, place, entities, derivative
        self._hash = hash((x.shape, place, derivative, *x.flat[:: x.size // 7 + 1]))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Request) or (self.place, self.derivative) != (other.place, other.derivative):
            return False
        pairs = (self.x, other.x), (self.cells, other.cells), (self.entities, other.entities)
        return all(a is b or np.array_equal(np.asarray(a), np.asarray(b)) for a, b in pairs)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Request, (self.x, self.cells, self.place, self.entities, self.derivative)

    def kept(self) -> Request:
        """An equal request that owns its arrays, and is shared by all who keep it."""
        if (known := _kept.get(self)) is not None and (request := known()) is not None:
            return request
        entities = None if self.entities is None else np.array(self.entities)
        request = Request(np.array(self.x), np.array(self.cells), self.place, entities, self.derivative)
        _kept[request] = ref(request)
        return request

    def flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points (dim, n), and the cell and the entity of each."""
        numbers = self.cells, 0 if self.entities is None else self.entities
        cells, entities = (np.broadcast_to(each, self.x.shape[1:]).ravel() for each in numbers)
        return self.x.reshape(len(self.x), -1), cells, entities


_kept: WeakKeyDictionary[Request, ref[Request]] = WeakKeyDictionary()


class PointIndex:
    """Finds points among those of some requests, up to rounding and in any order."""

    def __init__(self, mesh: Mesh, requests: Sequence[Request]) -> None:
        self._mesh = mesh
        self._x, cells, entities = (np.concatenate(parts, axis=-1) for parts in zip(*(r.flat() for r in requests)))
        keys = self._keys(self._x, cells, entities)
        self._order = np.argsort(keys, kind="stable")
        self._sorted, self._cells, self._entities = keys[self._order], cells, entities

    def _keys(self, x: np.ndarray, cells: np.ndarray, entities: np.ndarray) -> np.ndarray:
        """The cell in the high bits, and in the low ones the position along one direction within it."""
        local = (x - self._mesh.cell_centroids[cells].T) / self._mesh.cell_diameters[cells]
        position = (_DIRECTION[: len(x)] @ local + 0.4567 + 0.6180339887 * (entities % 1024)) % 1
        return (cells.astype(np.int64) << _BITS) + (position * (1 << _BITS)).astype(np.int64)

    def find(self, request: Request) -> np.ndarray:
        """The position of each point among all the known ones, or -1."""
        x, cells, entities = request.flat()
        tolerance = _SAME_POINT * self._mesh.cell_diameters[cells] + 8 * np.finfo(float).eps * np.abs(x).max(axis=0)
        after, found = np.searchsorted(self._sorted, self._keys(x, cells, entities)), np.full(len(cells), -1)
        for step in (1, -1, 0):
            near = self._order.take(after + step, mode="clip")
            is_same = (self._cells[near] == cells) & (self._entities[near] == entities)
            found = np.where(is_same & (np.abs(self._x[:, near] - x).max(axis=0) <= tolerance), near, found)
        return found
