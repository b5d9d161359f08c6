"""The mesh: flat read-only arrays for topology and geometry, and tags."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.arrays import frozen, norm
from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh import tags
from hybridc_runtime.mesh.cell_data import CellData
from hybridc_runtime.mesh.curves.shapes import Curves
from hybridc_runtime.mesh.generators import derived
from hybridc_runtime.mesh.geometry import measures
from hybridc_runtime.mesh.repairs import construction, inputs
from hybridc_runtime.mesh.rounding import Rounding
from hybridc_runtime.mesh.tags import BOUNDARY, CellTags, FacetTags, Loops, Members, Selection, Tag, Tags
from hybridc_runtime.mesh.topology import incidence, periodicity
from hybridc_runtime.mesh.views import pictures
from hybridc_runtime.ragged import Ragged

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mesh:
    """A mesh of polygons or polyhedra.

    Make one with `from_polygons`, `from_polyhedra`, `read_mesh` or a generator; the constructor trusts its arrays.

    Attributes:
        dim: 2 or 3.
        points: The vertices, in the shape (n, dim).
        num_cells: The number of cells.
        num_facets: The number of facets.
        cell_facets: The facets of each cell; in 2D they run counter-clockwise.
        cell_facet_signs: Aligned with `cell_facets.values`: +1 where the facet's normal points out of the cell.
        facet_vertices: The vertices of each facet, in order.
        facet_cells: The two cells of each facet; the second is -1 on the boundary.
        cell_data: Arrays with a row for each cell, by name, such as those of the file. Each is valid as a data value.
        repairs: What was changed in the input, in words.
        is_distributed: Whether it is one MPI rank's part of a mesh.
    """

    # The finer mesh and each cell's members in it: a cheaper subdivision than one found from the facets.
    _agglomerated_from: tuple[Mesh, Ragged] | None = None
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
        self._curves = None if curves is None else curves.on(self)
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
        cls,
        points: ArrayLike,
        loops: Loops,
        *,
        repair: bool = True,
        cell_tags: CellTags | None = None,
        facet_tags: FacetTags | None = None,
    ) -> Mesh:
        """A 2D mesh, checked and repaired.

        Args:
            points: The vertices, in the shape (n, 2).
            loops: The vertex numbers of each cell, in either direction.
            repair: False leaves coincident points and unlisted hanging vertices alone, which keeps a slit open.
            cell_tags: For each tag, cell numbers.
            facet_tags: For each tag, facets given by their vertices.

        Example:
            `hc.Mesh.from_polygons([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], facet_tags={"floor": [[0, 1]]})`
        """
        return construction.checked_mesh(cls, inputs.checked_draft(points, loops, None), repair, cell_tags, facet_tags)

    @classmethod
    def from_polyhedra(
        cls,
        points: ArrayLike,
        cells: Iterable[Loops],
        *,
        repair: bool = True,
        cell_tags: CellTags | None = None,
        facet_tags: FacetTags | None = None,
    ) -> Mesh:
        """A 3D mesh, checked and repaired.

        Args:
            points: The vertices, in the shape (n, 3).
            cells: For each cell, the vertex loops of its faces, in any orientation.
            repair: As in `from_polygons`.
            cell_tags: For each tag, cell numbers.
            facet_tags: For each tag, facets given by their vertices.
        """
        draft = inputs.checked_draft(points, *inputs.flattened_cells(cells))
        return construction.checked_mesh(cls, draft, repair, cell_tags, facet_tags)

    @classmethod
    def from_face_loops(
        cls,
        points: ArrayLike,
        loops: Loops,
        cell_offsets: ArrayLike,
        *,
        repair: bool = True,
        cell_tags: CellTags | None = None,
        facet_tags: FacetTags | None = None,
    ) -> Mesh:
        """`from_polyhedra` for large meshes, with the faces of all cells in one array.

        Args:
            points: The vertices, in the shape (n, 3).
            loops: The faces of each cell in turn.
            cell_offsets: Cell i has the loops from `cell_offsets[i]` up to `cell_offsets[i + 1]`.
            repair: As in `from_polygons`.
            cell_tags: For each tag, cell numbers.
            facet_tags: For each tag, facets given by their vertices.
        """
        draft = inputs.checked_draft(points, loops, cell_offsets)
        return construction.checked_mesh(cls, draft, repair, cell_tags, facet_tags)

    @classmethod
    def from_meshio(cls, mesh: Any, *, repair: bool = True, tag_array: str | None = None, curved: bool = False) -> Mesh:
        """Convert a mesh of meshio, with its cell sets and physical groups as tags.

        Args:
            mesh: A `meshio.Mesh`.
            repair: As in `read_mesh`.
            tag_array: As in `read_mesh`.
            curved: As in `read_mesh`.
        """
        from hybridc_runtime.io.readers.meshio_reader import meshio_elements
        from hybridc_runtime.mesh.files import ReadOptions, from_elements

        return from_elements(
            cls, lambda: meshio_elements(mesh), "meshio mesh", ReadOptions(repair, tag_array, curved=curved)
        )

    @classmethod
    def from_vtk(cls, grid: Any, *, repair: bool = True, tag_array: str | None = None, curved: bool = False) -> Mesh:
        """Convert a data set of VTK or PyVista, with its cell arrays. The names of its blocks become tags.

        Args:
            grid: A grid of any kind, or a set of blocks.
            repair: As in `read_mesh`.
            tag_array: As in `read_mesh`.
            curved: As in `read_mesh`.
        """
        from hybridc_runtime.io.vtk_objects import object_elements
        from hybridc_runtime.mesh.files import ReadOptions, from_elements

        return from_elements(
            cls, lambda: object_elements(grid), "VTK data set", ReadOptions(repair, tag_array, curved=curved)
        )

    def to_pyvista(self) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with what a .vtu file would hold. It needs the extra `vtk`."""
        from hybridc_runtime.io.writers.vtk_mesh_writers import mesh_as_pyvista

        return mesh_as_pyvista(derived.as_arrays(self))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh atomically.

        Args:
            path: The file, whose extension names the format. .vtu holds every mesh, tag and cell array.
        """
        from hybridc_runtime.mesh.files import write

        write(self, path)

    def plot(self, values: Any = None, *, ax: Axes | None = None, cells: Any = None, **style: Any) -> Axes:
        """Draw the mesh with matplotlib, and return the Axes. In 3D this shows the surface.

        Args:
            values: Colours: a number for each cell or each cell tag, or an integral's shares.
            ax: The Axes to draw on.
            cells: The cells to show: a tag, a predicate of centroids, indices or a mask.
            **style: Keywords for matplotlib's collection, such as `cmap`.
        """
        return pictures.plot_mesh(self, values, ax, cells, style)

    def faces(self, d: int, s: int) -> Ragged:
        """For each face of dimension d, the faces of dimension s that it holds or that hold it.

        Args:
            d: From 0 for vertices to `dim` for cells.
            s: Likewise.
        """
        self._check_dimensions(d, s)
        if (d, s) not in self._faces:
            self._faces.update(incidence.faces_around(self, d, s))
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
    def skeleton(self) -> Mesh:
        """The mesh with straight facets between the same vertices. A straight mesh is its own."""
        return self if self.curves is None else self._skeleton

    @cached_property
    def _skeleton(self) -> Mesh:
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
        from hybridc_runtime.mesh.curves.curved_rules import true_areas

        return frozen(true_areas(self, self.curves), np.float64)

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
            from hybridc_runtime.mesh.curves.curved_rules import true_moments

            volumes, centroids = true_moments(self, self.curves)
        elif self.dim == 2:
            volumes, centroids = measures.polygon_moments(self.points, self.faces(2, 0))
        else:
            volumes, centroids = measures.polyhedron_moments(
                self.points, self.facet_vertices, self._facet_moments, self.cell_facets, self.cell_facet_signs
            )
        return frozen(volumes, np.float64), frozen(centroids, np.float64)

    @property
    def cell_tags(self) -> Mapping[Tag, np.ndarray]:
        """The cells of each tag."""
        return MappingProxyType(self._cell_tags)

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

    def submesh(self, cells: Members) -> Mesh:
        """A part of the mesh, with its share of the tags and cell arrays.

        Args:
            cells: Numbers, in the order wanted, or a mask.
        """
        return derived.submesh(self, cells)

    def transformed(self, f: Callable[[np.ndarray], Any]) -> Mesh:
        """The mesh with its points moved, and the same tags and cell arrays.

        Args:
            f: Maps the points x, of shape (dim, n), to new ones.

        Example:
            `mesh.transformed(lambda x: [3 * x[0], x[1]])`
        """
        from hybridc_runtime.mesh.curves import curving

        derived.refuse_periodic(self, "transformed")
        move = partial(derived.mapped, f)
        skeleton = derived.with_points(self, move(self.points))
        return skeleton if self.curves is None else curving.moved(self, self.curves, skeleton, move)

    def curved(self, tags: Tags, level_set: Any) -> Mesh:
        """The mesh in which some boundary facets follow `level_set(x) == 0`. Their vertices are moved onto it.

        Args:
            tags: The tag of the facets, or a tuple of tags.
            level_set: A function of points x, of shape (dim, n), or a SymPy formula in x, y and z.

        Example:
            `disk = polygon.curved("boundary", lambda x: x[0] ** 2 + x[1] ** 2 - 1)`
        """
        from hybridc_runtime.mesh.curves import curving

        return curving.curved(self, tags, level_set)

    def periodic(self, tag_a: Tags, tag_b: Tags) -> Mesh:
        """The mesh in which two sets of boundary facets are one seam, which either tag names in `dS`.

        Args:
            tag_a: The facets on one side.
            tag_b: Their translates on the other.
        """
        return periodicity.periodic(self, tag_a, tag_b)

    def __repr__(self) -> str:
        text = f"{self.dim}D, {self.num_cells} cells, {self.num_facets} facets, {len(self.points)} vertices"
        for what, names in (("cell", list(self._cell_tags)), ("facet", list(self._facet_tags))):
            if names:
                text += f"; {what} tags {', '.join(map(repr, names[:8]))}{', ...' if len(names) > 8 else ''}"
        return f"<Mesh: {', '.join([*self._traits(), text])}>"

    def _traits(self) -> list[str]:
        return ["periodic"] * bool(self._identified) + ["curved"] * (self.curves is not None)

    def _with(self, points: np.ndarray, curves: Curves | None, repairs: tuple[str, ...] | None = None) -> Mesh:
        """The same cells with other geometry, unchecked."""
        mesh = Mesh(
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

    def _repr_html_(self) -> str:
        from hybridc_runtime.mesh.views.display import as_html

        return as_html(self)

    def __setattr__(self, name: str, value: object) -> None:
        # Kernels trust that the arrays agree with one another.
        if not name.startswith("_") and (name in self.__dict__ or hasattr(Mesh, name)):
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
