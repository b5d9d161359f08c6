"""The geometry that kernels read: vertices, subdivisions into simplices, and the rules that entities bring along.

A straight entity has exact moments, and takes any rule on its simplices. An entity of a curved cell brings its own
rule: points, weights, and normals or tangents. Kernels walk over both as *pieces*, which are simplices with a
reference rule on each, or single points. No other module of the assembly knows which.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.assembly.manifest import C_KINDS, Compiled, Kernel
from hybridc_runtime.assembly.memory import aligned_empty
from hybridc_runtime.entities import Rule, entity_dimension
from hybridc_runtime.errors import DataError, warn
from hybridc_runtime.fields.data import Data, FieldData
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.curves.curved_rules import cell_rule, direction_slopes, edge_rule, facet_rule
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells, triangulate_facets
from hybridc_runtime.quadrature import simplex_rule

_FEW_SIMPLICES = 16  # a bound this low is not worth tightening group by group
_OWN_RULE = 8  # added to the kind of entity for hc_points


class PieceCounts(NamedTuple):
    """At most how many each entity of some cells has, and whether they are the points of its own rule."""

    cell: int
    facet: int
    edge: int
    are_points: bool

    def of(self, kind: str) -> int:
        return 1 if kind == "vertex" else getattr(self, kind)

    def variant(self, kernel: Kernel) -> Kernel:
        """The kernel, or its twin, that can walk over these pieces."""
        return _variant(kernel, self.are_points)


def _variant(kernel: Kernel, takes_own_rules: bool) -> Kernel:
    return kernel.twin if takes_own_rules and kernel.twin else kernel


def rule_on_pieces(kernel: Kernel, rule: Rule, dim: int, degree: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The reference points and weights on each piece. `degree` is the solver's choice, if it has made one."""
    dimension = entity_dimension(rule.site.kind, dim)
    if kernel.takes_own_rules:
        return np.zeros((1, dimension)), np.ones(1)
    points, weights = simplex_rule(dimension, degree if rule.adjustable and degree is not None else rule.degree)
    return np.ascontiguousarray(points), np.ascontiguousarray(weights)


def kind_for_points(kernel: Kernel, kind: str) -> int:
    """As hc_points takes it."""
    return C_KINDS[kind] + _OWN_RULE * kernel.takes_own_rules


def check_derivative(kernel: Kernel, data: Data) -> None:
    """Of a Coefficient that the kernel samples."""
    if kernel.takes_own_rules and isinstance(data, FieldData) and data.field.entity_dim < data.field.mesh.dim:
        warn(
            f"'{data.name}' is a field on curved facets or edges, and as data it is differentiated along their chords. "
            "To follow the curve, differentiate its hc.project onto a space on those entities."
        )


class MeshGeometry:
    """Owns the hc_mesh `c`. Tables that only some kernels read are built when a group of cells first needs them."""

    def __init__(self, compiled: Compiled, mesh: Mesh) -> None:
        self.compiled, self.mesh = compiled, mesh
        self._alive: list[np.ndarray] = []
        self._lock = threading.RLock()
        self._ready: set[str] = set()
        self._cell_simplices: np.ndarray | None = None  # how many each cell has
        self._facet_simplices = np.ones(1, int)
        self._own_points: dict[str, np.ndarray] = {}  # by kind, how many each entity has
        self.c = c = compiled.ffi.new("hc_mesh *")
        c.points = self.keep(mesh.points)
        c.facet_cells = self.keep(mesh.facet_cells)
        c.facet_signs = self.keep(mesh.cell_facet_signs)
        self._fill(c.facet_vertices, mesh.facet_vertices.offsets, mesh.facet_vertices.values)
        for kind in compiled.kinds:
            dimension = entity_dimension(kind, mesh.dim)
            table = mesh.faces(mesh.dim, dimension)
            self._fill(c.cell_entities[C_KINDS[kind]], table.offsets, table.values)
            if dimension == 1:
                c.simplices[C_KINDS[kind]].values = self.keep(mesh.faces(1, 0).values)
        if mesh.dim == 3:
            self._triangulate_facets()
        self._most_facet_simplices = int(self._facet_simplices.max())

    def keep(self, array: np.ndarray) -> Any:
        """A pointer that is valid for as long as the geometry lives."""
        self._alive.append(array)
        return self.compiled.pointer(array)

    def _fill(self, table: Any, offsets: np.ndarray, values: np.ndarray) -> None:
        table.offsets = self.keep(np.ascontiguousarray(offsets, np.int64))
        table.values = self.keep(np.ascontiguousarray(values, np.int32))

    def sorting_keys(self, items: np.ndarray) -> list[np.ndarray]:
        """Items, which are columns of cells, can share a group only if they agree in these."""
        return [] if self._brings_rule is None else [self._brings_rule[items].any(axis=0)]

    def pieces(self, items: np.ndarray, kernels: Iterable[Kernel], quadrature_degree: int | None) -> PieceCounts:
        """Those of a group's items. It builds the tables that these kernels read on them."""
        are_points = any(key[0] for key in self.sorting_keys(items[:, :1]))
        with self._lock:
            for kernel in kernels:
                self._provide(_variant(kernel, are_points).needs, quadrature_degree)
            if are_points and not self._own_points:
                self._make_own_rules(quadrature_degree)
        cell = 0 if self._cell_simplices is None else int(self._cell_simplices.take(items).max())
        facet = self._most_facet_simplices
        if facet <= _FEW_SIMPLICES and not are_points:
            return PieceCounts(cell, facet, 1, False)
        facets = self.mesh.cell_facets.take(items.ravel()).values
        if facet > _FEW_SIMPLICES:
            facet = int(self._facet_simplices.take(facets).max())
        if not are_points:
            return PieceCounts(cell, facet, 1, False)
        own = self._own_points
        edge = int(own["edge"].max()) if "edge" in own else 1
        cell = max(cell, int(own["cell"][items].max()))
        facet = max(facet, int(own["facet"][facets].max()))
        return PieceCounts(cell, facet, edge, True)

    def _provide(self, needs: frozenset[str], quadrature_degree: int | None) -> None:
        builders = {
            "HC_CELL_SIMPLICES": self._subdivide_cells,
            "HC_CELL_DIAMETER": self._list_corners,
            "HC_STATES": lambda: self._place_states(quadrature_degree),
        }
        for need, build in builders.items():
            if need in needs and need not in self._ready:
                build()
                self._ready.add(need)

    def _triangulate_facets(self) -> None:
        mesh, loops, pointer = self.mesh, self.mesh.facet_vertices, self.compiled.pointer
        offsets = loops.offsets - 2 * np.arange(mesh.num_facets + 1)
        triangles, failed = loops.values, np.zeros(mesh.num_facets, bool)
        if offsets[-1] > mesh.num_facets:
            triangles = np.empty((offsets[-1], 3), np.int32)
            by_position = mesh.identified(2) is None
            self.compiled.lib.hc_fan_facets(self.c, mesh.num_facets, by_position, pointer(triangles), pointer(failed))
        if failed.any():
            facets = np.flatnonzero(failed)
            offsets, triangles = _replaced(offsets, triangles, facets, *triangulate_facets(mesh, facets))
        self._facet_simplices = np.diff(offsets)
        self._fill(self.c.simplices[C_KINDS["facet"]], offsets, triangles)

    def _cones(self) -> int:
        """The simplices of all facets of all cells."""
        facets = self.mesh.cell_facets.values
        return len(facets) if self._most_facet_simplices == 1 else int(self._facet_simplices.take(facets).sum())

    def _subdivide_cells(self) -> None:
        mesh, pointer = self.mesh, self.compiled.pointer
        if self.compiled.states:  # their fields place the points by the mesh's own subdivision
            offsets, failed = np.zeros(mesh.num_cells + 1, np.int64), np.ones(mesh.num_cells, bool)
            simplices = np.zeros((0, mesh.dim + 1), np.int32)
        elif mesh.dim == 2 and len(mesh.cell_facets.values) == 3 * mesh.num_cells:  # triangles are their own
            offsets, simplices, failed = np.arange(mesh.num_cells + 1), mesh.faces(2, 0).values, np.zeros(0, bool)
        else:
            offsets, failed = np.empty(mesh.num_cells + 1, np.int64), np.empty(mesh.num_cells, bool)
            simplices = aligned_empty(self._cones() * (mesh.dim + 1), np.int32).reshape(-1, mesh.dim + 1)
            tables = pointer(offsets), pointer(simplices), pointer(failed)
            self.compiled.lib.hc_fan_cells(self.c, mesh.num_cells, *tables)
        if failed.any():
            cells = np.flatnonzero(failed)
            own_offsets, corners = subdivide_cells(mesh, cells)
            numbers = len(mesh.points) + np.arange(len(corners) * (mesh.dim + 1)).reshape(-1, mesh.dim + 1)
            offsets, simplices = _replaced(offsets, simplices, cells, own_offsets, numbers)
            self.c.points = self.keep(np.concatenate([mesh.points, corners.reshape(-1, mesh.dim)]))
        self._fill(self.c.simplices[C_KINDS["cell"]], offsets, simplices)
        self._cell_simplices = np.diff(offsets)

    def _list_corners(self) -> None:
        mesh = self.mesh
        if mesh.dim == 2:
            offsets, corners = mesh.faces(2, 0).offsets, mesh.faces(2, 0).values
        else:
            offsets, corners = np.empty(mesh.num_cells + 1, np.int64), np.empty(3 * self._cones(), np.int32)
            last_cell = np.full(len(mesh.points), -1, np.int32)
            pointers = map(self.compiled.pointer, (last_cell, offsets, corners))
            self.compiled.lib.hc_list_corners(self.c, mesh.num_cells, *pointers)
        self._fill(self.c.corners, offsets, corners)

    def _place_states(self, quadrature_degree: int | None) -> None:
        """Where each cell's points start among those of a State."""
        assert self._cell_simplices is not None
        rule = simplex_rule(self.mesh.dim, self.compiled.state_degree(quadrature_degree))
        counts = self._cell_simplices * len(rule[1])
        if self._brings_rule is not None:
            if not self._own_points:
                self._make_own_rules(quadrature_degree)
            counts = np.where(self._brings_rule, self._own_points["cell"], counts)
        self.c.state_starts = self.keep(offsets_from(counts).astype(np.int64))

    @cached_property
    def _brings_rule(self) -> np.ndarray | None:
        """For each cell, or None on a straight mesh."""
        if self.mesh.curves is None:
            return None
        if not self.compiled.manifest.get("curved"):
            raise DataError(
                "The mesh is curved, but these kernels are for straight cells. Use mesh.skeleton, "
                "or make the package with `hybridc compile --curved`."
            )
        is_curved = np.zeros(self.mesh.num_cells, bool)
        is_curved[self.mesh.curves.cells] = True
        return is_curved

    def _make_own_rules(self, quadrature_degree: int | None) -> None:
        """On the curved cells, on their partners in interface kernels, and on the facets and edges of both."""
        mesh, kernels, degree = self.mesh, self.compiled.kernels.values(), self.compiled.own_degree(quadrature_degree)
        assert self._brings_rule is not None and degree is not None
        needed = self._brings_rule
        if any(kernel.interface for kernel in kernels):
            needed = _with_neighbours(mesh, needed)
        needs = set().union(*(kernel.needs for kernel in kernels if kernel.takes_own_rules))
        least_degrees = self.compiled.manifest["curved"] or {}
        rules: dict[str, Any] = {"cell": cell_rule, "facet": facet_rule}
        if "HC_EDGES" in needs:
            rules["edge"] = edge_rule
        for kind, rule in rules.items():
            dimension = entity_dimension(kind, mesh.dim)
            entities = np.flatnonzero(needed)
            if kind != "cell":
                entities = np.unique(mesh.faces(mesh.dim, dimension).take(entities).values)
            own_degree = max(degree, least_degrees.get(kind, 0))
            offsets, *columns = rule(mesh, entities, own_degree)
            counts = self._own_points[kind] = np.zeros(mesh.num_faces(dimension), np.int64)
            counts[entities] = np.diff(offsets)
            table = getattr(self.c, f"curved_{kind}s")
            table.offsets = self.keep(offsets_from(counts))
            table.values = self.keep(np.ascontiguousarray(np.column_stack(columns), float))
            if kind != "cell" and "HC_SLOPES" in needs:
                self.c.slopes[C_KINDS[kind]] = self.keep(direction_slopes(mesh, dimension, entities, own_degree))


def _with_neighbours(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """A mask of cells, with those that share a facet with one, also across a periodic seam."""
    table, twins = mesh.cell_facets, mesh.identified(mesh.dim - 1)
    facets = table.values if twins is None else twins[table.values]
    return table.reduce(np.logical_or, np.isin(facets, facets[cells[table.owners]]))


def _replaced(
    offsets: np.ndarray, simplices: np.ndarray, rows: np.ndarray, new_offsets: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts, counts = offsets[:-1].copy(), np.diff(offsets)
    starts[rows], counts[rows] = offsets[-1] + new_offsets[:-1], np.diff(new_offsets)
    return offsets_from(counts), np.concatenate([simplices[: offsets[-1]], new])[ranges(starts, counts)]
