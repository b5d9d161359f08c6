"""gmsh's element types."""

from __future__ import annotations

import numpy as np

from hybridc_runtime.io import cell_shapes as shapes

# For each shape, {gmsh's type number: nodes}, the linear type first. Every type lists its corners first, as VTK does.
NODES_BY_SHAPE = {
    shapes.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    shapes.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55,
        46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    shapes.QUAD: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81, 50: 100,
        51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220,
        75: 286, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58, 137: 16},
    shapes.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000, 99: 32,
        100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    shapes.WEDGE: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    shapes.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385, 125: 21,
        126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
    shapes.VERTEX: {15: 1},
}  # fmt: skip
LINEAR_TYPE = {shape: next(iter(types)) for shape, types in NODES_BY_SHAPE.items()}

# By gmsh's type number; the last entry stands for every unknown type.
NODE_COUNT = np.zeros(256, np.int64)
VTK_TYPE = np.zeros(256, np.int64)
for _shape, _types in NODES_BY_SHAPE.items():
    NODE_COUNT[list(_types)] = list(_types.values())
    VTK_TYPE[list(_types)] = shapes.CURVED_TYPES.get(_shape, [_shape])[0]
    VTK_TYPE[LINEAR_TYPE[_shape]] = _shape
