"""A mesh as the kernels see it: C tables, subdivisions into simplices, and masks of tagged entities."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np

from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.assembly.curved import PointTable, point_tables
from hybridc_runtime.assembly.manifest import C_KINDS, Compiled, Kernel
from hybridc_runtime.assembly.memory import aligned_empty
from hybridc_runtime.assembly.sets import Targets, companion, members_of, region_of, targets_of
from hybridc_runtime.entities import Mask, entity_dimension
from hybridc_runtime.errors import DataError, Mention
from hybridc_runtime.fields.region import Region
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.curved_rules import facet_normal_slopes
from hybridc_runtime.mesh.geometry.subdivision import subdivide_cells, triangulate_facets

MAX_FACETS = 4096


class MeshView:
    """`patches` gives each cell's patch, for the unknowns of a GlobalSpace or PatchSpace; by default there is one."""

    def __init__(self, compiled: Compiled, mesh: Mesh, patches: np.ndarray | None = None) -> None:
        self.compiled, self.mesh = compiled, mesh
        self.patches = np.zeros(mesh.num_cells, np.int32) if patches is None else patches
        self.is_whole = patches is None and not mesh.is_distributed  # and not some patches, or a rank's part
        if (most := mesh.cell_facets.counts.max()) > MAX_FACETS:
            cell = Mention.of("cell", int(mesh.cell_facets.counts.argmax()))
            raise DataError(cell.capitalized(), f" has {most} facets; the limit is {MAX_FACETS}. Split that cell.")
        self._masks: dict[Mask, np.ndarray] = {}
        self._targets: dict[Kernel, Targets] = {}
        self._regions: dict[tuple[Mask, int], Region] = {}
        self._counts: dict[str, tuple[np.ndarray, bool]] = {}
        self._alive: list[np.ndarray] = []
        self._lock = threading.RLock()
        self._curved_points: tuple[PointTable, PointTable] | None = None
        self._ready: set[str] = set()
        self.cell_simplices: np.ndarray | None = None  # how many each cell has
        self.facet_simplices = np.ones(1, int)
        self.c = c = compiled.ffi.new("hc_mesh *")
        c.points, c.facet_cells, c.facet_signs = map(self._keep, (mesh.points, mesh.facet_cells, mesh.cell_facet_signs))
        self._fill(c.facet_vertices, mesh.facet_vertices.offsets, mesh.facet_vertices.values)
        for kind in compiled.kinds:
            table = self.cell_entities(kind)
            counts = table.counts
            self._counts[kind] = counts, bool(counts.min() == counts.max())
            self._fill(c.cell_entities[C_KINDS[kind]], table.offsets, table.values)
            if self.dimension(kind) == 1:
                c.simplices[C_KINDS[kind]].values = self._keep(mesh.faces(1, 0).values)
        if mesh.dim == 3:
            self._triangulate_facets()
        self.most_facet_simplices = int(self.facet_simplices.max())

    def dimension(self, kind: str) -> int:
        return entity_dimension(kind, self.mesh.dim)

    def count(self, kind: str) -> int:
        return int(self.patches.max(initial=0)) + 1 if kind == "global" else self.mesh.num_faces(self.dimension(kind))

    def cell_entities(self, kind: str) -> Ragged:
        return self.mesh.cell_facets if kind == "facet" else self.mesh.faces(self.mesh.dim, self.dimension(kind))

    def entity_counts(self, kind: str) -> np.ndarray:
        return self._counts[kind][0]

    def is_uniform(self, kind: str) -> bool:
        """Whether all cells have equally many entities of a kind."""
        return self._counts[kind][1]

    def representatives(self, kind: str) -> np.ndarray | None:
        return None if kind in ("cell", "global") else self.mesh.identified(self.dimension(kind))

    def chosen_items(self, kernel: Kernel, cells: np.ndarray) -> np.ndarray | None:
        """A mask of the items (columns of `cells`) that a kernel runs on, or None for all. Subclasses narrow it."""
        return None

    def _keep(self, array: np.ndarray) -> Any:
        self._alive.append(array)
        return self.compiled.pointer(array)

    def _fill(self, table: Any, offsets: np.ndarray, values: np.ndarray) -> None:
        table.offsets = self._keep(np.ascontiguousarray(offsets, np.int64))
        table.values = self._keep(np.ascontiguousarray(values, np.int32))

    def provide(self, needs: frozenset[str]) -> None:
        """Build the tables that only some kernels read."""
        for need, build in (("HC_CELL_SIMPLICES", self._subdivide_cells), ("HC_CELL_DIAMETER", self._list_corners)):
            with self._lock:
                if need in needs and need not in self._ready:
                    build()
                    self._ready.add(need)

    def _triangulate_facets(self) -> None:
        mesh, loops = self.mesh, self.mesh.facet_vertices
        offsets = loops.offsets - 2 * np.arange(mesh.num_facets + 1)
        triangles, failed = loops.values, np.zeros(mesh.num_facets, bool)
        if offsets[-1] > mesh.num_facets:
            triangles = np.empty((offsets[-1], 3), np.int32)
            self.compiled.lib.hc_fan_facets(
                self.c,
                mesh.num_facets,
                self.representatives("facet") is None,
                self.compiled.pointer(triangles),
                self.compiled.pointer(failed),
            )
        if failed.any():
            facets = np.flatnonzero(failed)
            offsets, triangles = _replaced(offsets, triangles, facets, *triangulate_facets(mesh, facets))
        self.facet_simplices = np.diff(offsets)
        self._fill(self.c.simplices[C_KINDS["facet"]], offsets, triangles)

    def _cones(self) -> int:
        """The simplices of all facets of all cells."""
        facets = self.mesh.cell_facets.values
        return len(facets) if self.most_facet_simplices == 1 else int(self.facet_simplices.take(facets).sum())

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
            self.compiled.lib.hc_fan_cells(
                self.c, mesh.num_cells, pointer(offsets), pointer(simplices), pointer(failed)
            )
        if failed.any():
            cells = np.flatnonzero(failed)
            own_offsets, corners = subdivide_cells(mesh, cells)
            numbers = len(mesh.points) + np.arange(len(corners) * (mesh.dim + 1)).reshape(-1, mesh.dim + 1)
            offsets, simplices = _replaced(offsets, simplices, cells, own_offsets, numbers)
            self.c.points = self._keep(np.concatenate([mesh.points, corners.reshape(-1, mesh.dim)]))
        self._fill(self.c.simplices[C_KINDS["cell"]], offsets, simplices)
        self.cell_simplices = np.diff(offsets)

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

    def mask(self, mask: Mask) -> np.ndarray:
        if mask not in self._masks:
            self._masks[mask] = members_of(self.mesh, mask)
        return self._masks[mask]

    def read_tags(self) -> None:
        """Look up every set now, so that unknown tags are reported early and later tagging is harmless."""
        kernels = self.compiled.kernels.values()
        masks = dict.fromkeys(mask for kernel in kernels for mask in kernel.all_masks())
        for mask in (*masks, *filter(None, map(companion, masks))):
            self.mask(mask)
        for kernel in kernels:
            if (space := kernel.fills) and space.on and kernel.support:
                split = self.mask(space.split) if space.split else None
                self._targets[kernel] = targets_of(self.mesh, self.mask(kernel.support[0]), space.on, split)
        homes = [space.on for space in self.compiled.fields if space.on]
        homes += [mask for mask in masks if mask.where == "on"]
        dimensions = {self.dimension(entry["kind"]) for entry in self.compiled.manifest["entries"] if "kind" in entry}
        self._regions = {(on, d): region_of(self.mesh, on, d) for on in set(homes) for d in dimensions}

    def region(self, on: Mask, dimension: int) -> Region | None:
        """That of an on=, for a field on the entities of a dimension."""
        return self._regions.get((on, dimension))

    def targets(self, kernel: Kernel) -> Targets | None:
        """For a kernel that fills a field with on=."""
        return self._targets.get(kernel)

    def mask_in(self, kernel: Kernel, mask: Mask) -> np.ndarray:
        """A set as one kernel sees it: the support of one that fills a field with on= is its targets."""
        targets = self.targets(kernel)
        return targets.entities if targets and mask in (kernel.support or ()) else self.mask(mask)

    def cells_touching(self, masks: tuple[Mask, ...]) -> np.ndarray:
        touching = np.zeros(self.mesh.num_cells + 1, bool)  # the last entry takes the -1 of a missing neighbour
        for mask in (*masks, *filter(None, map(companion, masks))):
            members = np.flatnonzero(self.mask(mask))
            if mask.kind == "facet":
                members = self.mesh.facet_cells[members]
            elif mask.kind != "cell":
                members = self.mesh.faces(self.dimension(mask.kind), self.mesh.dim).take(members).values
            touching[members] = True
        return touching[:-1]

    @cached_property
    def is_curved(self) -> np.ndarray | None:
        """For each cell, or None on a straight mesh."""
        if self.mesh.curves is None:
            return None
        if not self.compiled.manifest.get("curved"):
            raise DataError(
                "The mesh is curved, but these kernels are for straight cells. Use mesh.skeleton, "
                "or make the package with `hybridc compile --curved`."
            )
        curved = np.zeros(self.mesh.num_cells, bool)
        curved[self.mesh.curves.cells] = True
        return curved

    def curved_points(self, quadrature_degree: int | None) -> tuple[PointTable, PointTable]:
        """The rules on the curved cells, on their partners in interface kernels, and on the facets of both."""
        with self._lock:
            if self._curved_points is None:
                assert self.is_curved is not None
                needed, rule = self.is_curved.copy(), self.compiled.manifest["curved"] or {}
                if any(kernel.interface for kernel in self.compiled.kernels.values()):
                    pairs = self.mesh.cell_facets.owners[self.interfaces]
                    needed[pairs[:, needed[pairs].any(axis=0)]] = True
                degree = max(rule["degree"], quadrature_degree or 0)
                self._curved_points = point_tables(self.mesh, np.flatnonzero(needed), degree)
                for own, table in zip((self.c.curved_cells, self.c.curved_facets), self._curved_points):
                    own.offsets, own.values = map(self._keep, table)
                if any("HC_NORMAL_SLOPES" in kernel.needs for kernel in self.compiled.kernels.values()):
                    facets = np.flatnonzero(np.diff(self._curved_points[1].offsets))
                    self.c.normal_slopes = self._keep(facet_normal_slopes(self.mesh, facets, degree))
            return self._curved_points

    @cached_property
    def fields_present(self) -> np.ndarray | None:
        """For each cell, a bit for each field that lives on some tags only and touches it; None without such fields."""
        masks = {index: space.on for index, space in enumerate(self.compiled.fields) if space.on}
        bits = [self.cells_touching((mask,)) * np.uint64(1 << index) for index, mask in masks.items()]
        return np.bitwise_or.reduce(bits) if bits else None

    @cached_property
    def interfaces(self) -> np.ndarray:
        """For each interior or periodic facet, its two places in mesh.cell_facets.values, the "+" side first."""
        facets, twins = self.mesh.cell_facets.values, self.representatives("facet")
        facets = facets if twins is None else twins[facets]
        slots = np.empty((2, self.mesh.num_facets), np.int64)
        slots[:] = -1
        slots[0, facets] = everything = np.arange(len(facets))
        others = everything[slots[0, facets] != everything]
        slots[1, facets[others]] = others
        slots = slots[:, slots[1] >= 0]
        return np.stack([slots.min(axis=0), slots.max(axis=0)])

    @cached_property
    def patch_frames(self) -> np.ndarray:
        """On each cell, a matrix whose first row is the centre of its patch, and the rest the patch's scaled axes."""
        corners, dim = self.mesh.faces(self.mesh.dim, 0), self.mesh.dim
        patches, x = self.patches[corners.owners], self.mesh.points[corners.values].T
        counts = np.maximum(np.bincount(patches), 1)
        centres = np.array([np.bincount(patches, axis) / counts for axis in x])
        x = x - centres[:, patches]
        covariances = np.array([[np.bincount(patches, a * b) / counts for a in x] for b in x]).T
        variances, axes = np.linalg.eigh(covariances)
        variances = np.maximum(variances, 1e-15 * variances[:, -1:] + np.finfo(float).tiny)
        frames = axes.swapaxes(1, 2) / np.sqrt(variances)[:, :, None]
        return np.concatenate([centres.T.reshape(-1, 1, dim), frames], axis=1)[self.patches]


def _replaced(
    offsets: np.ndarray, simplices: np.ndarray, rows: np.ndarray, new_offsets: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts, counts = offsets[:-1].copy(), np.diff(offsets)
    starts[rows], counts[rows] = offsets[-1] + new_offsets[:-1], np.diff(new_offsets)
    return offsets_from(counts), np.concatenate([simplices[: offsets[-1]], new])[ranges(starts, counts)]
