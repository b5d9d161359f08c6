"""Structured meshes of the unit square and cube."""

import numpy as np

from hybridc_runtime.arrays import check_size
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.geometry.decomposition import BOX_FACES
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.ragged import Ragged

SIDES = {2: (("left", "right"), ("bottom", "top")), 3: (("left", "right"), ("front", "back"), ("bottom", "top"))}
TETRAHEDRON_FACES = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])


def positive_count(value: object, name: str) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 1:
        raise MeshError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def tag_box_sides(mesh: Mesh) -> Mesh:
    """Tag the boundary of an axis-aligned box side by side."""
    boundary = mesh.facets_tagged("boundary")
    loops = mesh.facet_vertices.take(boundary)
    for axis, names in enumerate(SIDES[mesh.dim]):
        x = mesh.points[loops.values, axis]
        for name, level in zip(names, (x.min(), x.max())):
            mesh.tag_facets(name, boundary[loops.reduce(np.logical_and, x == level)])
    return mesh


def grid(n: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of a grid of n^dim boxes, with x running fastest, and the corners of each box."""
    points = np.indices((n + 1,) * dim).reshape(dim, -1)[::-1].T.copy() / n
    numbers = np.arange(len(points), dtype=np.int32).reshape((n + 1,) * dim)
    return points, numbers[(slice(n),) * dim].reshape(-1, 1) + numbers[(slice(2),) * dim].ravel()


def unit_square(n: int, cell: str = "triangle") -> Mesh:
    """n x n squares, whole ("quad") or each cut from lower right to upper left ("triangle").

    Args:
        n: The number of squares along each side.
        cell: "triangle" or "quad".
    """
    shapes = {"triangle": [[0, 1, 2], [1, 3, 2]], "quad": [[0, 1, 3, 2]]}
    if cell not in shapes:
        raise MeshError(f"the cell of unit_square is 'triangle' or 'quad', not {cell!r}")
    n, shape = positive_count(n, "n"), np.array(shapes[cell])
    check_size(n**2 * shape.size, "cell corners")
    points, corners = grid(n, 2)
    loops = Ragged.from_lists(corners[:, shape].reshape(-1, shape.shape[1]))
    return tag_box_sides(Mesh(*Draft.of(points, loops).joined()))


def unit_cube(n: int, cell: str = "tet") -> Mesh:
    """n x n x n cubes, whole ("hex") or each cut into six tetrahedra around its diagonal ("tet").

    Args:
        n: The number of cubes along each edge.
        cell: "tet" or "hex".
    """
    paths = np.array([[0, 1, 3, 7], [0, 5, 1, 7], [0, 3, 2, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 6, 4, 7]])
    shapes = {"tet": paths[:, TETRAHEDRON_FACES], "hex": BOX_FACES[None]}
    if cell not in shapes:
        raise MeshError(f"the cell of unit_cube is 'tet' or 'hex', not {cell!r}")
    n, shape = positive_count(n, "n"), shapes[cell]
    check_size(n**3 * shape.size, "face corners")
    points, corners = grid(n, 3)
    loops = Ragged.from_lists(corners[:, shape].reshape(-1, shape.shape[2]))
    return tag_box_sides(Mesh(*Draft.of(points, loops, np.arange(0, len(loops) + 1, shape.shape[1])).joined()))
