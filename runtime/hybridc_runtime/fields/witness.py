"""Notice when a user's function, which an output calls whenever it is evaluated, has changed since the solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.fields.points import Request
from hybridc_runtime.fields.sampling import split_entities
from hybridc_runtime.fields.values import Data
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.lookups import owning_cells

_ENTITIES = 64  # spread over the mesh; so few cost nothing beside an integral
_ROUNDING = 1e-10  # of the largest value: a function may sum in another order each time


class Witness(NamedTuple):
    """What some data gave at a few points."""

    request: Request
    values: np.ndarray

    def still_holds(self, data: Data) -> bool:
        now = _values(data, self.request)
        return now is not None and np.abs(now - self.values).max() <= _ROUNDING * np.abs(self.values).max()


def witness_of(data: Data, mesh: Mesh, dimension: int) -> Witness | None:
    """At points on the entities of a dimension, or None if the data has no values there."""
    cells = owning_cells(mesh, dimension)
    used = np.flatnonzero(cells >= 0)
    entities = used[np.unique(np.linspace(0, len(used) - 1, _ENTITIES).astype(int))]
    batch, reference, _ = next(split_entities(mesh, dimension, entities, cells[entities], entities).rule_batches(1))
    request = batch.request(reference)
    values = _values(data, request)
    return None if values is None else Witness(request, values)


def _values(data: Data, request: Request) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            return np.array(data.at(request.x, request.cells, entity_dim=request.place, entities=request.entities))
    except Exception:  # nobody has asked for these points, so a function that fails there must not stop anything
        return None
