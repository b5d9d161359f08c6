"""Small meshes, and fields on them with known values."""

import numpy as np

from hybridc_runtime.fields import PolynomialField
from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.monomials import exponents

# The unit square as a U and the block that fills it.
U_POINTS = np.array([[0, 0], [1, 0], [1, 1], [0.8, 1], [0.8, 0.2], [0.2, 0.2], [0.2, 1], [0, 1]])
U_LOOPS = [[0, 1, 2, 3, 4, 5, 6, 7], [5, 4, 3, 6]]


def u_square():
    return Mesh.from_polygons(U_POINTS, U_LOOPS)


def u_cube():
    points = np.vstack([np.column_stack([U_POINTS, np.full(8, z)]) for z in (0, 1)])
    cells = [
        [loop, [v + 8 for v in loop], *([a, b, b + 8, a + 8] for a, b in zip(loop, loop[1:] + loop[:1]))]
        for loop in U_LOOPS
    ]
    return Mesh.from_polyhedra(points, cells)


UNIT_BOXES = {
    "hexagons": lambda: meshes.voronoi_square(3),
    "u_square": u_square,
    "tetrahedra": lambda: meshes.unit_cube(2, cell="tet"),
    "u_cube": u_cube,
}


def two_materials():
    mesh = meshes.unit_square(4, cell="quad")
    mesh.tag_cells("steel", lambda x: x[0] < 0.5)
    mesh.tag_cells("air", lambda x: x[0] > 0.5)
    return mesh


def fitted(mesh, function, degree, entity_dim=None, name="u", sided=False, **options):
    """The field that equals function(x, row) on each row, if that is a polynomial. Its frames are random."""
    entity_dim = mesh.dim if entity_dim is None else entity_dim
    rng = np.random.default_rng(0)
    powers = np.array(exponents(entity_dim, degree), int)
    origins, frames, coefficients = [], [], []
    for row, entity in enumerate(mesh.cell_facets.values if sided else range(mesh.num_faces(entity_dim))):
        vertices = mesh.points[mesh.faces(entity_dim, 0)[entity]]
        origin = vertices.mean(axis=0)
        tangents = np.linalg.svd(vertices - origin)[2][:entity_dim]
        frame = (np.eye(entity_dim) + rng.uniform(-0.3, 0.3, (entity_dim, entity_dim))) @ tangents
        local = rng.uniform(-0.5, 0.5, (3 * len(powers), entity_dim))
        values = np.asarray(function((origin + local @ np.linalg.pinv(frame).T).T, row), float)
        basis = (local[:, None] ** powers).prod(axis=2)
        coefficients.append(np.linalg.lstsq(basis, values.reshape(-1, len(local)).T, rcond=None)[0].T)
        origins.append(origin)
        frames.append(frame)
    arrays = map(np.array, (origins, frames, coefficients))
    return PolynomialField(mesh, name, entity_dim, degree, values.shape[:-1], *arrays, sided=sided, **options)


def cubic(x, row=None):
    return x[0] ** 2 * x[1] - 2 * x[-1] ** 3 + x[0]


def flow(x, row=None):
    return np.array([x[0] * x[1], x[1] ** 2 + 3 * x[0], *x[2:]])
