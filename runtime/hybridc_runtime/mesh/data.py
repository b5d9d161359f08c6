"""What a mesh holds: flat read-only arrays for topology and geometry, and tags.

The helpers of this package work on `MeshData`. `Mesh` derives from it and calls them, so imports run one way.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from hybridc_runtime.arrays import dot, frozen, norm
from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh import tags
from hybridc_runtime.mesh.cell_data import CellData
from hybridc_runtime.mesh.curves.shapes import Curves
from hybridc_runtime.mesh.geometry import measures
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.mesh.tags import BOUNDARY, CellTags, Selection, Tag, Tags
from hybridc_runtime.mesh.topology import incidence
from hybridc_runtime.ragged import Ragged

AnyMesh = TypeVar("AnyMesh", bound="MeshData")  # a helper returns a mesh of the class that it was given


class MeshData(ABC):
    """The arrays that `Mesh` documents, and those that follow from them."""

    # The finer mesh and each cell's members in it: a cheaper subdivision than one found from the facets.
    _agglomerated_from: tuple[MeshData, Ragged] | None = None
    is_distributed = False
    _rounding = Rounding()
    _curves: Curves | None = None

    def __init__(
        self,
        points: np.ndarray,
        cell_facets: Ragged,
        cell_facet_signs: np.ndarray,
        facet_vertices: Ragged,
        *,
        cell_tags: CellTags | None = None,
        facet_tags: CellTags | None = None,
        cell_data: Mapping[str, np.ndarray] | None = None,
        curves: Curves | None = None,
        repairs: tuple[str, ...] = (),
        identified: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.points = frozen(points, np.float64)
        self.dim: int = self.points.shape[1]
        self.cell_facets = cell_facets
        self.cell_facet_signs = frozen(cell_facet_signs, np.int8)
        self.facet_vertices = facet_vertices
        self.num_cells = len(cell_facets)
        self.num_facets = len(facet_vertices)
        self.facet_cells = frozen(incidence.cells_of_facets(cell_facets, self.num_facets), np.int32)
        self.cell_data = CellData(self.num_cells)
        self.cell_data.update(cell_data or {})
        self._curves = None if curves is None else curves.on(self.points, facet_vertices, self.facet_cells)
        self.repairs = tuple(repairs)
        self._faces = {(self.dim, self.dim - 1): cell_facets, (self.dim - 1, 0): facet_vertices}
        self._identified = {d: frozen(faces, np.int32) for d, faces in (identified or {}).items()}
        self._cell_tags: dict[Tag, np.ndarray] = {}
        self._facet_tags = {tags.as_tag(BOUNDARY): self._boundary()}
        for tag, members in (cell_tags or {}).items():
            self.tag_cells(tag, members)
        for tag, members in (facet_tags or {}).items():
            if tag != BOUNDARY:
                self.tag_facets(tag, members)

    def faces(self, d: int, s: int) -> Ragged:
        """For each face of dimension d, the faces of dimension s that it holds or that hold it.

        Args:
            d: From 0 for vertices to `dim` for cells.
            s: Likewise.
        """
        self._check_dimensions(d, s)
        if (d, s) not in self._faces:
            self._faces.update(self._faces_around(d, s))
        return self._faces[d, s]

    def num_faces(self, d: int) -> int:
        """The number of faces of dimension `d`, from 0 for vertices to `dim` for cells."""
        self._check_dimensions(d)
        known = {0: len(self.points), self.dim - 1: self.num_facets, self.dim: self.num_cells}
        return known[d] if d in known else len(self.faces(d, 0))

    def identified(self, d: int) -> np.ndarray | None:
        """On a periodic mesh, the representative of each face of dimension `d`; otherwise None."""
        self._check_dimensions(d)
        return self._identified.get(d)

    @property
    def curves(self) -> Curves | None:
        """On a curved mesh, the sorted numbers of its curved `.facets` and `.cells`; otherwise None."""
        return self._curves

    @property
    def skeleton(self: AnyMesh) -> AnyMesh:
        """The mesh with straight facets between the same vertices. A straight mesh is its own."""
        return self if self.curves is None else self._skeleton

    @cached_property
    def _skeleton(self: AnyMesh) -> AnyMesh:
        return self._with(self.points, None)

    @property
    def cell_volumes(self) -> np.ndarray:
        """The area or volume of each cell."""
        return self._cell_moments[0]

    @property
    def cell_centroids(self) -> np.ndarray:
        """The centre of mass of each cell, in the shape (cells, dim)."""
        return self._cell_moments[1]

    @cached_property
    def cell_diameters(self) -> np.ndarray:
        """The largest distance between two vertices of each cell."""
        return frozen(measures.diameters(self.points, self.faces(self.dim, 0)), np.float64)

    @cached_property
    def facet_areas(self) -> np.ndarray:
        """The length or area of each facet."""
        if self.curves is None:
            return frozen(norm(self._facet_moments[0].T), np.float64)
        return frozen(self._true_areas(self.curves), np.float64)

    @cached_property
    def facet_normals(self) -> np.ndarray:
        """Unit normals: the tangent turned clockwise in 2D, and by the right-hand rule in 3D."""
        return frozen(self._facet_moments[0] / self.skeleton.facet_areas[:, None], np.float64)

    @cached_property
    def facet_centroids(self) -> np.ndarray:
        """The centre of mass of each facet, in the shape (facets, dim)."""
        anchors = self.points.take(measures.first_vertices(self.facet_vertices), axis=0)
        return frozen(anchors + self._facet_moments[1], np.float64)

    @cached_property
    def facet_diameters(self) -> np.ndarray:
        """The largest distance between two vertices of each facet."""
        return frozen(measures.diameters(self.points, self.facet_vertices), np.float64)

    @cached_property
    def _facet_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return measures.facet_moments(self.points, self.facet_vertices)

    @cached_property
    def _cell_moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.curves is not None:
            volumes, centroids = self._true_moments(self.curves)
        elif self.dim == 2:
            volumes, centroids = measures.polygon_moments(self.points, self.faces(2, 0))
        else:
            volumes, centroids = measures.polyhedron_moments(
                self.points, self.facet_vertices, self._facet_moments, self.cell_facets, self.cell_facet_signs
            )
        return frozen(volumes, np.float64), frozen(centroids, np.float64)

    @property
    def total_cells(self) -> int:
        """The number of cells. For a distributed mesh, that of the whole."""
        return self.num_cells

    def on_any_rank(self, condition: bool) -> bool:
        """Whether a condition holds here or, for a distributed mesh, on any of its ranks, which must all ask.

        :meta private:
        """
        return condition

    @property
    def cell_tags(self) -> Mapping[Tag, np.ndarray]:
        """The cells of each tag."""
        return MappingProxyType(self._cell_tags)

    @property
    def facet_tags(self) -> Mapping[Tag, np.ndarray]:
        """The facets of each tag, "boundary" among them."""
        return MappingProxyType(self._facet_tags)

    def cells_tagged(self, tag: Tags) -> np.ndarray:
        """The sorted numbers of the cells with this `tag`, or with any of a tuple of tags."""
        return tags.look_up(self._cell_tags, tag, "cell", self._facet_tags)

    def facets_tagged(self, tag: Tags) -> np.ndarray:
        """The sorted numbers of the facets with this `tag`, or with any of a tuple of tags."""
        return tags.look_up(self._facet_tags, tag, "facet", self._cell_tags)

    def tag_cells(self, name: Tag, predicate: Selection) -> None:
        """Give cells a tag.

        Args:
            name: A string or a whole number.
            predicate: A function of the centroids x, of shape (dim, n); or cell numbers, or a mask.

        Example:
            `mesh.tag_cells("steel", lambda x: x[0] < 0.5)`
        """
        if callable(predicate):
            predicate = tags.select_by_centroid(predicate, self.cell_centroids, "cell")
        self._cell_tags[tags.as_tag(name)] = tags.as_selection(predicate, self.num_cells, "cell")

    def tag_facets(self, name: Tag, predicate: Selection) -> None:
        """Give facets a tag.

        Args:
            name: A string or a whole number.
            predicate: A function of the centroids x, of shape (dim, n); or facet numbers, or a mask.
        """
        if callable(predicate):
            predicate = tags.select_by_centroid(predicate, self.facet_centroids, "facet")
        members = tags.as_selection(predicate, self.num_facets, "facet")
        if tags.as_tag(name) == BOUNDARY and not np.array_equal(members, self._facet_tags[BOUNDARY]):
            raise DataError(f"the tag {BOUNDARY!r} always means the whole boundary; choose another name")
        self._facet_tags[tags.as_tag(name)] = members

    def __repr__(self) -> str:
        text = f"{self.dim}D, {self.num_cells} cells, {self.num_facets} facets, {len(self.points)} vertices"
        for what, names in (("cell", list(self._cell_tags)), ("facet", list(self._facet_tags))):
            if names:
                text += f"; {what} tags {', '.join(map(repr, names[:8]))}{', ...' if len(names) > 8 else ''}"
        return f"<Mesh: {', '.join([*self._traits(), text])}>"

    def _traits(self) -> list[str]:
        return ["periodic"] * bool(self._identified) + ["curved"] * (self.curves is not None)

    def _with(
        self: AnyMesh, points: np.ndarray, curves: Curves | None, repairs: tuple[str, ...] | None = None
    ) -> AnyMesh:
        """The same cells with other geometry, unchecked."""
        mesh = self._plain_type()(
            points,
            self.cell_facets,
            self.cell_facet_signs,
            self.facet_vertices,
            cell_tags=self.cell_tags,
            facet_tags=self.facet_tags,
            cell_data=self.cell_data,
            curves=curves,
            repairs=self.repairs if repairs is None else repairs,
            identified=self._identified,
        )
        mesh._rounding, mesh._faces = self._rounding, dict(self._faces)
        if points is self.points:
            mesh._agglomerated_from = self._agglomerated_from
        return mesh

    def __setattr__(self, name: str, value: object) -> None:
        # Kernels trust that the arrays agree with one another.
        if not name.startswith("_") and (name in self.__dict__ or hasattr(self._plain_type(), name)):
            raise AttributeError(f"a mesh's {name} cannot be replaced; mesh.transformed(f) gives a moved copy")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies of arrays come back writeable.
        self.__dict__.update({"cell_data": CellData(state["num_cells"]), **state})
        for value in state.values():
            for item in value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else [value]:
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False

    def _boundary(self) -> np.ndarray:
        outer = self.facet_cells[:, 1] < 0
        representatives = self._identified.get(self.dim - 1)
        if representatives is not None:
            outer &= np.bincount(representatives, minlength=self.num_facets)[representatives] == 1
        return frozen(np.flatnonzero(outer), np.int32)

    def _check_dimensions(self, *dimensions: int) -> None:
        for d in dimensions:
            if not isinstance(d, int | np.integer) or not 0 <= d <= self.dim:
                raise MeshError(f"the faces of a {self.dim}D mesh have dimensions 0 to {self.dim}, not {d!r}")

    def _faces_around(self, d: int, s: int) -> dict[tuple[int, int], Ragged]:
        """The table (d, s), with any other that comes out of the same work."""
        if d == s:
            return {(d, s): Ragged.from_lists(np.arange(self.num_faces(d))[:, None])}
        if d < s:
            return {(d, s): self.faces(s, d).transposed(self.num_faces(d))}
        if self.dim == 2:
            tails = self.facet_vertices.values[
                2 * self.cell_facets.values.astype(np.int64) + (self.cell_facet_signs < 0)
            ]
            return {(2, 0): self.cell_facets.with_values(tails)}
        if d == 3:
            return {(d, s): incidence.composed(self.cell_facets, self.faces(2, s))}
        edges, facet_edges = incidence.edges_of_loops(self.facet_vertices)
        representatives = self.identified(1)
        if representatives is not None:
            tangents = (self.points[edges.values[1::2]] - self.points[edges.values[::2]]).T
            edges = edges.reversed(dot(tangents, tangents[:, representatives]) < 0)
        return {(1, 0): edges, (2, 1): facet_edges}

    @abstractmethod
    def _plain_type(self: AnyMesh) -> type[AnyMesh]:
        """The class of copies. It takes this constructor's arguments, which a subclass of `Mesh` need not."""

    @abstractmethod
    def _true_moments(self, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
        """The volumes and centroids of the cells. Curved ones need quadrature, which is built on this class."""

    @abstractmethod
    def _true_areas(self, curves: Curves) -> np.ndarray:
        """Likewise for the facets."""
