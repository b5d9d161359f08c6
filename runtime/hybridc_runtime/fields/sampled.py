"""Functions that are known at some points only."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property
from math import prod

import numpy as np

from hybridc_runtime.errors import DataError, warn
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.points import PointIndex, Request
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.projection import project
from hybridc_runtime.fields.sampling import rule_requests
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.lookups import once_per_mesh

known_points_only: ContextVar[bool] = ContextVar("known_points_only", default=False)
_MAX_FIT_DEGREE = 6
_ROUNDING = 1e-9  # a fit that is this near to the samples, relative to the largest, has reproduced them


class Sampled(MeshFunction):
    """Has values for some requests, which include those of its own quadrature rule.

    At other points it is the L2 projection by that rule, with a warning where this fails to match the samples.
    """

    replaces_formula = True

    def __init__(
        self,
        mesh: Mesh,
        name: str,
        entity_dim: int,
        degree: int,
        shape: Shape,
        samples: Mapping[Request, np.ndarray],
        quadrature_degree: int | None = None,
        sided: bool = False,
    ) -> None:
        super().__init__(mesh, name, entity_dim, degree, shape, quadrature_degree, sided)
        self.samples = dict(samples)
        self._indices: dict[tuple[int, Shape], tuple[PointIndex, np.ndarray]] = {}

    @cached_property
    def fit(self) -> Polynomials:
        rule = self._integration_degree()
        return project(self, self.mesh, self.entity_dim, self.sided, min(rule // 2, _MAX_FIT_DEGREE), rule)

    @cached_property
    def misfit(self) -> np.ndarray:
        """For each cell, the largest distance of the fit from a sample, relative to the largest sample."""
        gaps, largest = np.zeros(self.mesh.num_cells), np.finfo(float).tiny
        for request, values in self.samples.items():
            if not request.derivative:
                gap = np.abs(self.fit._answer(request) - values).reshape(-1, request.x[0].size).max(axis=0)
                np.maximum.at(gaps, request.flat()[1], gap)
                largest = max(largest, np.abs(values).max())
        return np.where(gaps > _ROUNDING * largest, gaps / largest, 0)

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        request = Request(x, cells, entity_dim, entities, derivative)
        if (values := self.samples.get(request)) is not None:
            return values
        values, missed = self._look_up(request)
        if missed.any():
            if self.replaces_formula and known_points_only.get():
                raise DataError(f"The field '{self.name}' is not known at these points.")
            if self.replaces_formula and (gap := self.misfit[request.flat()[1][missed]].max()):
                warn(
                    f"'{self.name}' has been fed back for many steps, so only its values at quadrature points, at "
                    f"vertices and where it was used in its first steps are kept. Between them a polynomial fit "
                    f"stands in, which is off by about {gap:.0e} of the largest value."
                )
            values = np.where(missed, self.fit._answer(request).reshape(values.shape), values)
        return values.reshape(self.shape + x.shape[1:])

    def _look_up(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """Values of shape `shape + (n,)`, and which points have none."""
        kind, count = (request.place, request.derivative), request.x[0].size
        if kind not in self._indices:
            alike = [each for each in self.samples if (each.place, each.derivative) == kind]
            if not alike:
                return np.zeros((*self.shape, count)), np.ones(count, bool)
            values = np.concatenate([self.samples[each].reshape(*self.shape, -1) for each in alike], axis=-1)
            self._indices[kind] = PointIndex(self.mesh, alike), values
        index, values = self._indices[kind]
        found = index.find(request)
        return values[..., found], found < 0


class StatePoints:
    """The points of a State: those of a rule on the simplices of each straight cell, and a curved cell's own.

    A State lists them cell by cell. `requests` has them in batches, in which they may stand in another order.
    """

    def __init__(self, mesh: Mesh, degree: int, own_degree: int | None) -> None:
        self.requests = list(rule_requests(mesh, mesh.dim, False, degree, own_degree))
        simplex_cells = np.concatenate([request.cells.ravel() for request in self.requests])
        sizes = np.concatenate([np.full(request.x.shape[2], request.x.shape[1]) for request in self.requests])
        self.counts = np.bincount(simplex_cells, sizes, mesh.num_cells).astype(np.int64)
        self._ends = np.cumsum([request.x[0].size for request in self.requests])
        # On a straight mesh the batches are in order, and the values have a row for each simplex.
        self._order = None if mesh.curves is None else np.argsort(simplex_cells.repeat(sizes), kind="stable")
        self.layout = (len(sizes), int(sizes[0])) if self._order is None else (int(self._ends[-1]), 1)

    def in_batches(self, listed: np.ndarray) -> list[np.ndarray]:
        """From values (points, ...) to an array (..., points of a simplex, simplices) for each request."""
        if self._order is not None:
            listed, in_order = np.empty_like(listed), listed
            listed[self._order] = in_order
        return [
            np.moveaxis(part.reshape(*request.x.shape[:0:-1], *listed.shape[1:]), (0, 1), (-1, -2))
            for request, part in zip(self.requests, np.split(listed, self._ends[:-1]))
        ]

    def listed(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        """The reverse."""
        parts = [np.moveaxis(batch, (-1, -2), (0, 1)).reshape(-1, *batch.shape[:-2]) for batch in batches]
        return np.concatenate(parts) if self._order is None else np.concatenate(parts)[self._order]


@once_per_mesh
def _known_points(mesh: MeshData) -> dict[tuple[int, int | None], StatePoints]:
    return {}


def state_points(mesh: Mesh, degree: int, own_degree: int | None) -> StatePoints:
    known, key = _known_points(mesh), (degree, own_degree if mesh.curves else None)
    if key not in known:
        known[key] = StatePoints(mesh, *key)
    return known[key]


class PointValues(Sampled):
    """`values[simplex, point]` at the points of the rule of degree `rule`, on the simplices of all cells in turn.

    On a curved mesh each row is one point, and the curved cells have a rule of `own_degree`.
    """

    replaces_formula = False

    def __init__(self, mesh: Mesh, name: str, rule: int, values: np.ndarray, own_degree: int | None = None) -> None:
        self.state_degree, self.own_degree = rule, own_degree
        self._points = state_points(mesh, rule, own_degree)
        if prod(values.shape[:2]) != prod(self._points.layout):
            raise ValueError(f"the values of '{name}' do not fit the points of its rule")
        shape = values.shape[2:]
        self.values = values.reshape(*self._points.layout, *shape).view()
        self.values.flags.writeable = False
        batches = self._points.in_batches(self.values.reshape(-1, *shape))
        super().__init__(mesh, name, mesh.dim, rule // 2, shape, dict(zip(self._points.requests, batches)), rule)

    @property
    def by_point(self) -> np.ndarray:
        """The values with a row for each point, on any mesh.

        :meta private:
        """
        return self.values.reshape(-1, *self.shape)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.mesh, self.name, self.quadrature_degree, self.values, self.own_degree)

    def _describe_degree(self) -> str:
        return f"values at the points of a rule of degree {self.quadrature_degree}"
