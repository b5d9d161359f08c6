"""The mesh: flat read-only arrays for topology and geometry, and tags."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from ..arrays import frozen, norm
from ..errors import DataError, MeshError
from ..ragged import Ragged
from . import construction, derived, geometry, incidence, inputs, periodicity, pictures, tags
from .tags import BOUNDARY, Tag


class Mesh:
    """A mesh of polygons or polyhedra with plane facets.

    Make one with `from_polygons`, `from_polyhedra`, `read_mesh` or a generator; the constructor trusts its arrays.
    A facet's normal is its tangent turned clockwise in 2D and follows the right-hand rule in 3D.
    `cell_facet_signs` is +1 where that normal points out of the cell.
    """

    # The finer mesh and each cell's members in it: a cheaper subdivision than one found from the facets.
    _agglomerated_from: tuple[Mesh, Ragged] | None = None

    def __init__(
        self,
        points: np.ndarray,
        cell_facets: Ragged,
        cell_facet_signs: np.ndarray,
        facet_vertices: Ragged,
        *,
        cell_tags: Mapping[Any, Any] | None = None,
        facet_tags: Mapping[Any, Any] | None = None,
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

    @classmethod
    def from_polygons(
        cls, points: Any, loops: Any, *, repair: bool = True, cell_tags: Any = None, facet_tags: Any = None
    ) -> Mesh:
        """A 2D mesh from one loop of vertex numbers for each cell, in either direction.

        `cell_tags` maps a tag to cell numbers, and `facet_tags` to facets given by their vertices.
        `repair=False` leaves coincident points and unlisted hanging vertices alone, which keeps a slit open.
        """
        return construction.checked_mesh(cls, points, loops, None, repair, cell_tags, facet_tags)

    @classmethod
    def from_polyhedra(
        cls, points: Any, cells: Any, *, repair: bool = True, cell_tags: Any = None, facet_tags: Any = None
    ) -> Mesh:
        """A 3D mesh. A cell is a list of vertex loops in any orientation; the options are those of `from_polygons`."""
        loops, offsets = inputs.flattened_cells(cells)
        return construction.checked_mesh(cls, points, loops, offsets, repair, cell_tags, facet_tags)

    @classmethod
    def from_face_loops(
        cls,
        points: Any,
        loops: Any,
        cell_offsets: Any,
        *,
        repair: bool = True,
        cell_tags: Any = None,
        facet_tags: Any = None,
    ) -> Mesh:
        """`from_polyhedra` for arrays: cell i has the loops from `cell_offsets[i]` up to `cell_offsets[i + 1]`."""
        return construction.checked_mesh(cls, points, loops, cell_offsets, repair, cell_tags, facet_tags)

    @classmethod
    def from_meshio(cls, mesh: Any, *, repair: bool = True, tag_array: str | None = None) -> Mesh:
        """Convert a `meshio.Mesh`, with its cell sets and physical groups as tags. The options are `read_mesh`'s."""
        from ..io.meshio_reader import meshio_elements
        from .files import ReadOptions, from_elements

        return from_elements(cls, lambda: meshio_elements(mesh), "meshio mesh", ReadOptions(repair, tag_array))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh atomically, in the format that the extension names. .vtu holds every mesh and tag."""
        from .files import write

        write(self, path)

    def plot(self, values: Any = None, *, ax: Any = None, cells: Any = None, **style: Any) -> Any:
        """Draw the mesh with matplotlib, and return the Axes. In 3D this shows the surface.

        Args:
            values: Colours: a number for each cell or each cell tag, or an integral's shares.
            ax: The Axes to draw on.
            cells: The cells to show: a tag, a predicate of centroids, indices or a mask.
            **style: Keywords for matplotlib's collection, such as `cmap`.
        """
        return pictures.plot_mesh(self, values, ax, cells, style)

    def faces(self, d: int, s: int) -> Ragged:
        """For each face of dimension d, the faces of dimension s that it holds or that hold it."""
        self._check_dimensions(d, s)
        if (d, s) not in self._faces:
            self._faces.update(incidence.faces_around(self, d, s))
        return self._faces[d, s]

    def num_faces(self, d: int) -> int:
        self._check_dimensions(d)
        known = {0: len(self.points), self.dim - 1: self.num_facets, self.dim: self.num_cells}
        return known[d] if d in known else len(self.faces(d, 0))

    def identified(self, d: int) -> np.ndarray | None:
        """On a periodic mesh, the representative of each vertex, edge or facet; otherwise None."""
        self._check_dimensions(d)
        return self._identified.get(d)

    @property
    def cell_volumes(self) -> np.ndarray:
        return self._cell_moments[0]

    @property
    def cell_centroids(self) -> np.ndarray:
        return self._cell_moments[1]

    @cached_property
    def cell_diameters(self) -> np.ndarray:
        return frozen(geometry.diameters(self.points, self.faces(self.dim, 0)), np.float64)

    @cached_property
    def facet_areas(self) -> np.ndarray:
        return frozen(norm(self._facet_moments[0].T), np.float64)

    @cached_property
    def facet_normals(self) -> np.ndarray:
        return frozen(self._facet_moments[0] / self.facet_areas[:, None], np.float64)

    @cached_property
    def facet_centroids(self) -> np.ndarray:
        anchors = self.points.take(geometry.first_vertices(self.facet_vertices), axis=0)
        return frozen(anchors + self._facet_moments[1], np.float64)

    @cached_property
    def facet_diameters(self) -> np.ndarray:
        return frozen(geometry.diameters(self.points, self.facet_vertices), np.float64)

    @cached_property
    def _facet_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return geometry.facet_moments(self.points, self.facet_vertices)

    @cached_property
    def _cell_moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dim == 2:
            volumes, centroids = geometry.polygon_moments(self.points, self.faces(2, 0))
        else:
            volumes, centroids = geometry.polyhedron_moments(
                self.points, self.facet_vertices, self._facet_moments, self.cell_facets, self.cell_facet_signs
            )
        return frozen(volumes, np.float64), frozen(centroids, np.float64)

    @property
    def cell_tags(self) -> Mapping[Tag, np.ndarray]:
        return MappingProxyType(self._cell_tags)

    @property
    def facet_tags(self) -> Mapping[Tag, np.ndarray]:
        return MappingProxyType(self._facet_tags)

    def cells_tagged(self, tag: Any) -> np.ndarray:
        """The sorted numbers of the cells with this tag, or with any of a tuple of tags."""
        return tags.look_up(self._cell_tags, tag, "cell", self._facet_tags)

    def facets_tagged(self, tag: Any) -> np.ndarray:
        """The sorted numbers of the facets with this tag, or with any of a tuple of tags."""
        return tags.look_up(self._facet_tags, tag, "facet", self._cell_tags)

    def tag_cells(self, name: Tag, predicate: Any) -> None:
        """Tag the cells whose centroids x, of shape (dim, n), satisfy the predicate. Indices or a mask also do."""
        if callable(predicate):
            predicate = tags.select_by_centroid(predicate, self.cell_centroids, "cell")
        self._cell_tags[tags.as_tag(name)] = tags.as_selection(predicate, self.num_cells, "cell")

    def tag_facets(self, name: Tag, predicate: Any) -> None:
        """Tag the facets whose centroids x, of shape (dim, n), satisfy the predicate. Indices or a mask also do."""
        if callable(predicate):
            predicate = tags.select_by_centroid(predicate, self.facet_centroids, "facet")
        members = tags.as_selection(predicate, self.num_facets, "facet")
        if tags.as_tag(name) == BOUNDARY and not np.array_equal(members, self._facet_tags[BOUNDARY]):
            raise DataError(f"the tag {BOUNDARY!r} always means the whole boundary; choose another name")
        self._facet_tags[tags.as_tag(name)] = members

    def submesh(self, cells: Any) -> Mesh:
        """The mesh of these cells (numbers, in the order given, or a mask), with its share of the tags."""
        return derived.submesh(self, cells)

    def transformed(self, f: Callable[[np.ndarray], Any]) -> Mesh:
        """The mesh with its points moved to f(x), both of shape (dim, n), and the same tags."""
        return derived.transformed(self, f)

    def periodic(self, tag_a: Any, tag_b: Any) -> Mesh:
        """The mesh in which the facets tagged `tag_b` are identified with their translates tagged `tag_a`."""
        return periodicity.periodic(self, tag_a, tag_b)

    def __repr__(self) -> str:
        text = f"{self.dim}D, {self.num_cells} cells, {self.num_facets} facets, {len(self.points)} vertices"
        for what, names in (("cell", list(self._cell_tags)), ("facet", list(self._facet_tags))):
            if names:
                text += f"; {what} tags {', '.join(map(repr, names[:8]))}{', ...' if len(names) > 8 else ''}"
        return f"<Mesh: {'periodic, ' if self._identified else ''}{text}>"

    def __setattr__(self, name: str, value: Any) -> None:
        # Kernels trust that the arrays agree with one another.
        if not name.startswith("_") and (name in self.__dict__ or hasattr(Mesh, name)):
            raise AttributeError(f"a mesh's {name} cannot be replaced; mesh.transformed(f) gives a moved copy")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies of arrays come back writeable.
        self.__dict__.update(state)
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
