"""Quadrature on the true cells and facets of a curved mesh, for the kernels that run on curved cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.curves.curved_rules import cell_rule, facet_rule


class PointTable(NamedTuple):
    """The arrays of an hc_point_table. Entities that no kernel needs have no points."""

    offsets: np.ndarray
    values: np.ndarray

    def most(self, entities: np.ndarray) -> int:
        return int((self.offsets[entities + 1] - self.offsets[entities]).max())


def point_tables(mesh: Mesh, cells: np.ndarray, degree: int) -> tuple[PointTable, PointTable]:
    """Of these cells, which are sorted, and of all their facets."""

    def table(count: int, entities: np.ndarray, offsets: np.ndarray, *columns: np.ndarray) -> PointTable:
        counts = np.zeros(count, np.int64)
        counts[entities] = np.diff(offsets)
        return PointTable(offsets_from(counts), np.ascontiguousarray(np.column_stack(columns), float))

    facets = np.unique(mesh.cell_facets.take(cells).values)
    return (
        table(mesh.num_cells, cells, *cell_rule(mesh, cells, degree)),
        table(mesh.num_facets, facets, *facet_rule(mesh, facets, degree)),
    )
