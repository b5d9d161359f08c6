"""The body on which every combination is solved: the unit square or cube, whose planes x = 1 and x = 1/2 may be wavy.

Exact solutions are polynomials in each quarter of the body. The symbols `east` and `north`, each 0 or 1, say which.
"""

from functools import cache
from itertools import product

import numpy as np
import sympy

import hybridc as hc

x, y, z, east, north = sympy.symbols("x y z east north", real=True)
QUARTERS = {f"quarter {i}{j}": {east: sympy.Integer(i), north: sympy.Integer(j)} for i, j in product((0, 1), repeat=2)}
HALF = sympy.Rational(1, 2)
# Two parabolas that join smoothly at y = 1/2, and again from y = 1 to y = 0, where their slope is not zero.
WAVE = (1 - north) * 4 * y * (HALF - y) + north * 4 * (y - HALF) * (y - 1)


def ripple(case, height):
    """How far a wavy plane strays, for a bulge of 1.

    Each facet is a parabola over an upright chord, so it holds the solution's trace.
    """
    row, within = np.divmod(case.rows * height, 1)
    return (-1) ** row * within * (1 - within) / case.rows


def wall(case, height):
    return 1 + case.bulge * ripple(case, height)


def cut(case, height):
    return 0.5 + case.inner_bulge * ripple(case, height)


def build_mesh(case):
    """Squares, and in the first column triangles. Cells beyond the body come first, so they are the "+" side."""
    n, first = case.rows, -1 if case.on else 0
    points = [(i / n, j / n) for i in range(first, n + 1) for j in range(n + 1)]
    cells = []
    for i, j in product(range(n - first), range(n)):
        a, b = i * (n + 1) + j, (i + 1) * (n + 1) + j
        cells += [[a, b, b + 1], [a, b + 1, a + 1]] if i == -first else [[a, b, b + 1, a + 1]]
    mesh = hc.Mesh.from_polygons(points, cells)
    if case.dim == 3:
        mesh = hc.meshes.extrude(mesh, n // 2)

    centres = mesh.cell_centroids.T
    mesh.tag_cells("body", centres[0] > 0)
    if case.on:
        mesh.tag_cells("beyond", centres[0] < 0)
    for tag, at in QUARTERS.items():
        inside = ((centres[0] > 0.5) == bool(at[east])) & ((centres[1] > 0.5) == bool(at[north]))
        mesh.tag_cells(tag, inside & (centres[0] > 0))
    planes = {"fixed": (0, 0), "cut": (0, 0.5), "wall": (0, 1), "south": (1, 0), "north": (1, 1)}
    for tag, (axis, level) in planes.items():
        mesh.tag_facets(tag, np.isclose(mesh.facet_centroids[:, axis], level))
    outer = mesh.facets_tagged("boundary")
    outer = outer[mesh.facet_centroids[outer, 0] > 1e-9]
    mesh.tag_facets("open", np.setdiff1d(outer, mesh.facets_tagged(("south", "north"))) if case.periodic else outer)
    if case.bulge:
        mesh = mesh.curved("wall", lambda p: p[0] - wall(case, p[1]))
    if case.inner_bulge:
        mesh = mesh.curved("cut", lambda p: p[0] - cut(case, p[1]))
    return mesh.periodic("south", "north") if case.periodic else mesh


@cache
def _moment(case, quarter, a, b, c):
    """The integral of x^a y^b z^c over a quarter: by hand in x and z, and by Gauss's rule in each row of cells."""
    at, (points, weights) = QUARTERS[quarter], np.polynomial.legendre.leggauss(8)
    rows = np.arange(case.rows // 2) + int(at[north]) * case.rows // 2
    heights = (rows[:, None] + (points + 1) / 2) / case.rows
    start, end = (cut(case, heights), wall(case, heights)) if at[east] else (0, cut(case, heights))
    across = (end ** (a + 1) - start ** (a + 1)) / (a + 1)
    return float(np.sum(across * heights**b * weights)) / (2 * case.rows * (c + 1))


def integral(case, polynomial):
    """Over the body, without hybridc."""
    return sum(
        factor * _moment(case, quarter, *powers)
        for quarter, at in QUARTERS.items()
        for powers, factor in sympy.Poly(sympy.sympify(polynomial).xreplace(at), x, y, z).terms()
    )


def by_tag(case, value, beyond):
    """A formula as a data value."""
    pieces = {quarter: sympy.sympify(value).xreplace(at) for quarter, at in QUARTERS.items()}
    return pieces | ({"beyond": beyond} if case.on else {})
