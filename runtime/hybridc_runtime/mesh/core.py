"""`Mesh`, as users see it: the arrays of `MeshData`, with a method for each helper that makes, changes or shows one."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.mesh.curves.shapes import Curves
from hybridc_runtime.mesh.data import MeshData
from hybridc_runtime.mesh.generators import derived
from hybridc_runtime.mesh.repairs import construction, inputs
from hybridc_runtime.mesh.tags import CellTags, FacetTags, Loops, Members, Tags
from hybridc_runtime.mesh.topology import periodicity
from hybridc_runtime.mesh.views import pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mesh(MeshData):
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
        """The mesh in which some facets follow `level_set(x) == 0`. Their vertices are moved onto it.

        Args:
            tags: The tag of the facets, or a tuple of tags. They may lie on the boundary or between cells.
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

    def _repr_html_(self) -> str:
        from hybridc_runtime.mesh.views.display import as_html

        return as_html(self)

    def _plain_type(self) -> type[Mesh]:
        return Mesh

    def _true_moments(self, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
        from hybridc_runtime.mesh.curves.curved_rules import true_moments

        return true_moments(self, curves)

    def _true_areas(self, curves: Curves) -> np.ndarray:
        from hybridc_runtime.mesh.curves.curved_rules import true_areas

        return true_areas(self, curves)
