"""The standard cell shapes, by VTK's type numbers and in VTK's vertex order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

VERTEX, LINE, POLYLINE, TRIANGLE, TRIANGLE_STRIP, POLYGON, PIXEL, QUAD = 1, 3, 4, 5, 6, 7, 8, 9
TETRAHEDRON, VOXEL, HEXAHEDRON, WEDGE, PYRAMID, QUADRATIC_POLYGON, POLYHEDRON = 10, 11, 12, 13, 14, 36, 42


class Shape(NamedTuple):
    name: str
    dim: int
    corners: int  # 0: any number
    faces: tuple[tuple[int, ...], ...] = ()


def _prism(name: str, sides: int) -> Shape:
    walls = tuple((i, (i + 1) % sides, (i + 1) % sides + sides, i + sides) for i in range(sides))
    return Shape(name, 3, 2 * sides, (tuple(reversed(range(sides))), tuple(range(sides, 2 * sides)), *walls))


_HEXAHEDRON = _prism("hexahedron", 4)
_VOXEL_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)

SHAPES = {
    0: Shape("empty cell", 0, 0),
    VERTEX: Shape("vertex", 0, 0),
    2: Shape("set of vertices", 0, 0),
    LINE: Shape("line", 1, 2),
    POLYLINE: Shape("polyline", 1, 0),
    TRIANGLE: Shape("triangle", 2, 3),
    TRIANGLE_STRIP: Shape("triangle strip", 2, 0),
    POLYGON: Shape("polygon", 2, 0),
    PIXEL: Shape("pixel", 2, 4),
    QUAD: Shape("quadrilateral", 2, 4),
    TETRAHEDRON: Shape("tetrahedron", 3, 4, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3))),
    VOXEL: Shape("voxel", 3, 8, tuple(tuple(_VOXEL_ORDER[i] for i in face) for face in _HEXAHEDRON.faces)),
    HEXAHEDRON: _HEXAHEDRON,
    WEDGE: _prism("wedge", 3),
    PYRAMID: Shape("pyramid", 3, 5, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),
    15: _prism("pentagonal prism", 5),
    16: _prism("hexagonal prism", 6),
    POLYHEDRON: Shape("polyhedron", 3, 0),
}

# Quadratic, cubic, Lagrange and Bezier cells all list their corners first.
CURVED_TYPES = {
    LINE: (21, 35, 68, 75),
    TRIANGLE: (22, 34, 69, 76),
    QUAD: (23, 28, 30, 70, 77),
    POLYGON: (QUADRATIC_POLYGON,),
    TETRAHEDRON: (24, 71, 78),
    HEXAHEDRON: (25, 29, 33, 72, 79),
    WEDGE: (26, 31, 32, 73, 80),
    PYRAMID: (27, 37, 74, 81),
}
STRAIGHT_TYPE = {curved: straight for straight, types in CURVED_TYPES.items() for curved in types}
# The linear and quadratic types, by dimension and count of nodes.
BY_NODES = {
    (0, 1): VERTEX, (1, 2): LINE, (1, 3): 21, (2, 3): TRIANGLE, (2, 4): QUAD, (2, 6): 22, (2, 7): 34, (2, 8): 23,
    (2, 9): 28, (3, 4): TETRAHEDRON, (3, 5): PYRAMID, (3, 6): WEDGE, (3, 8): HEXAHEDRON, (3, 10): 24, (3, 13): 27,
    (3, 15): 26, (3, 18): 32, (3, 20): 25, (3, 27): 29,
}  # fmt: skip
_DIMENSIONS = np.array([SHAPES.get(STRAIGHT_TYPE.get(number, number), SHAPES[0]).dim for number in range(256)], np.int8)


def dimensions(types: np.ndarray) -> np.ndarray:
    """The dimension of each of VTK's cell types; 0 if it is unknown."""
    return _DIMENSIONS.take(types, mode="clip")
