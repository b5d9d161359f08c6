"""Small meshes and files for the tests of mesh input and output."""

import struct

import numpy as np
import pytest

from hybridc_runtime.mesh import Mesh

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)
CUBE_FACES = [[3, 2, 1, 0], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


@pytest.fixture
def put(tmp_path):
    """Write text or bytes to a file of the given name, and return its path."""

    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def polygons():
    """A non-convex pentagon, a triangle and a quadrilateral, with overlapping tags."""
    points = np.array([[0, 0], [1, 0], [0.7, 1 / 3], [1, 1], [0, 1], [2, 0], [2, 1]])
    return Mesh.from_polygons(
        points,
        [[0, 1, 2, 3, 4], [1, 3, 2], [1, 5, 6, 3]],
        cell_tags={"béton <&> 'x'": [0, 2], 4: [1], "4": [0], "all": [0, 1, 2]},
        facet_tags={"left": [[0, 4]], 7: [[0, 4], [1, 3]]},
    )


@pytest.fixture
def solids():
    """A hexahedron, a pyramid on top of it, a wedge beside it and a tetrahedron on the pyramid."""
    points = np.vstack([CUBE, [[0.5, 0.5, 1.5], [2, 0, 0], [2, 1, 0], [0.5, -0.3, 1.6]]])
    cells = [
        CUBE_FACES,
        [[4, 5, 6, 7], [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]],
        [[1, 9, 5], [2, 10, 6], [1, 2, 6, 5], [1, 9, 10, 2], [9, 5, 6, 10]],
        [[4, 5, 8], [4, 5, 11], [5, 8, 11], [8, 4, 11]],
    ]
    return Mesh.from_polyhedra(
        points,
        cells,
        cell_tags={"béton": [0, 2], 4: [1, 2]},
        facet_tags={"floor": [[0, 1, 2, 3], [1, 9, 10, 2]], 7: [[4, 5, 8], [0, 1, 2, 3]]},
    )


@pytest.fixture
def vtk_grid():
    """Three unit cubes in a row, as a polyhedron, a hexahedron and a polyhedron, after a tagged end face."""
    vtk = pytest.importorskip("vtk")
    from vtk.util.numpy_support import numpy_to_vtk

    grid = vtk.vtkUnstructuredGrid()
    points = vtk.vtkPoints()
    points.SetData(numpy_to_vtk(np.array([[x, y, z] for x in range(4) for y, z in CUBE[:4, :2]]), deep=True))
    grid.SetPoints(points)
    grid.InsertNextCell(9, 4, [0, 1, 2, 3])
    for first in (0, 4, 8):
        if first == 4:
            grid.InsertNextCell(12, 8, list(range(4, 12)))
            continue
        stream = vtk.vtkIdList()
        for value in [6] + [value for face in CUBE_FACES for value in (4, *(first + v for v in face))]:
            stream.InsertNextId(value)
        grid.InsertNextCell(42, stream)
    for name, values in (("material", np.array([9, 1, 2, 2], np.int32)), ("heat", np.array([0.0, 5.0, 5.0, 6.0]))):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        grid.GetCellData().AddArray(array)
    return grid


@pytest.fixture
def gmsh_file():
    """A quadrilateral in groups 1 and 5, a triangle in group 5, and a line in group 1, with gaps in node numbers."""
    nodes = {10: (0, 0, 0), 20: (1, 0, 0), 30: (1, 1, 0), 40: (0, 1, 0), 99: (2, 0, 0)}
    line, quad, triangle = (40, 10), (10, 20, 30, 40), (20, 99, 30)

    def make(version, byte_order):
        def record(layout, *values):
            return (
                struct.pack(byte_order + layout, *values) if byte_order else " ".join(map(str, values)).encode() + b"\n"
            )

        def section(name, *parts):
            return b"$%b\n%b%b$End%b\n" % (name, b"".join(parts), b"\n" * bool(byte_order), name)

        data = section(b"MeshFormat", f"{version} {len(byte_order)} 8\n".encode(), record("i", 1) * bool(byte_order))
        data += section(b"PhysicalNames", '2\n1 1 "left"\n2 1 "béton armé"\n'.encode())
        if version == "2.2":
            data += section(b"Nodes", b"5\n", *(record("i3d", number, *point) for number, point in nodes.items()))
            rows = []
            for number, (kind, group, cell) in enumerate(
                [(1, 1, line), (3, 1, quad), (3, 5, quad), (2, 5, triangle)], 1
            ):
                values = (*((kind, 1, 2, number) if byte_order else (number, kind, 2)), group, kind, *cell)
                rows.append(record(f"{len(values)}i", *values))
            return data + section(b"Elements", b"4\n", *rows)
        box = (0, 0, 0, 2, 1, 0)
        entities = [
            record(f"i6dQ{len(g)}iQ", tag, *box, len(g), *g, 0) for tag, g in [(1, [-1]), (1, [1, 5]), (2, [5])]
        ]
        data += section(b"Entities", record("4Q", 0, 1, 2, 0), *entities)
        headers = record("4Q", 1, 5, 10, 99) + record("3iQ", 2, 1, 0, 5)
        data += section(b"Nodes", headers, record("5Q", *nodes), *(record("3d", *point) for point in nodes.values()))
        blocks = [
            record("3iQ", *heading, 1) + record(f"{len(cell) + 1}Q", heading[2], *cell)
            for heading, cell in [((1, 1, 1), line), ((2, 1, 3), quad), ((2, 2, 2), triangle)]
        ]
        return data + section(b"Elements", record("4Q", 3, 3, 1, 3), *blocks)

    return make
