"""Directions and tangential derivatives on entities that bring their own rule. The IR knows no more of curves.

Polynomials on a curved facet or edge are those of its chord. Each point of its rule has the true normal N or tangent t.
With the chord's normal M and tangents m, all other directions follow:

- the facet's tangents are the chord's, turned as M turns into N: m - (N . m) (N + M) / (1 + N . M), by Rodrigues;
- the projector onto the entity is P = I - N N' or t t';
- the gradient of a polynomial along the entity is P times its gradient D along the chord.

The boundary of an entity has none of its points, so N or t is there taken from its projection onto polynomials, and
scaled to length 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

from hybridc.ir.context import Context
from hybridc.language import scalars as s
from hybridc.language.differentiation import partial
from hybridc.language.location import form_error
from hybridc.language.node import fold
from hybridc.language.scalars import ONE, ZERO, Scalar
from hybridc.language.spaces import Domain, EntitySpace
from hybridc.language.terminals import CURVATURE, POLYNOMIALS, TURNING, Geometry, Projected, operands
from hybridc_runtime.entities import entity_dimension

Vector = list[Scalar]

# No simplification sees that this is zero.
HIDDEN_ZERO = s.call("lt", Geometry("cell_measure", (), 0), ZERO)
# The least degree of the projection of N or t, by the entity's dimension: that of the mesh's own curves.
DIRECTION_DEGREES = {1: 10, 2: 6}
_OWN_DIRECTION = {"facet": "true_normal", "edge": "true_tangent"}


def on_straight_cell(integrand: Scalar, zero: Scalar) -> Scalar:
    """The integrand with `zero` for all that comes from the turning of a direction."""
    if CURVATURE not in integrand.traits:
        return integrand
    return _replaced(integrand, lambda leaf: zero if isinstance(leaf, Geometry) and CURVATURE in leaf.traits else leaf)


def _replaced(scalar: Scalar, replacement: Callable[[Any], Scalar]) -> Scalar:
    """Local operators and projections are not entered, as each of their integrals has a context of its own."""
    return fold(scalar, lambda item, children: item.rebuilt(children) if children else replacement(item), operands)


def _without_turning_chords(leaf: Scalar) -> Scalar:
    """In the formulas here, the language's directions are those of the chord."""
    return ZERO if isinstance(leaf, Geometry) and leaf.name in TURNING and leaf.derivative else leaf


def _dot(a: Vector, b: Vector) -> Scalar:
    return s.add(*map(s.multiply, a, b))


class TrueGeometry:
    """Rewrites the integrands of one context. `degree` is that of the projection of N or t."""

    def __init__(self, context: Context, dim: int, degree: int) -> None:
        self.context, self.dim, self.degree = context, dim, degree
        self.axes = range(dim)

    def __call__(self, integrand: Scalar) -> Scalar:
        return _replaced(_replaced(integrand, self._direction), self._derivative)

    def _direction(self, leaf: Scalar) -> Scalar:
        if not isinstance(leaf, Geometry) or leaf.name not in TURNING:
            return leaf
        if len(leaf.derivative) + leaf.name.endswith("bending") > 1:
            raise _too_many_derivatives()
        value = self._formula(leaf)
        if not leaf.derivative:
            return value
        return _replaced(partial(value, leaf.derivative[0]), _without_turning_chords)

    def _derivative(self, leaf: Any) -> Scalar:
        """Of a polynomial on a facet or an edge. The language has added what comes from the change of P itself."""
        if not isinstance(leaf, POLYNOMIALS) or leaf.space.kind not in _OWN_DIRECTION or not leaf.derivative:
            return leaf
        if len(leaf.derivative) > 2:
            raise _too_many_derivatives()
        terms = []
        for axes in product(self.axes, repeat=len(leaf.derivative)):
            projectors = [self._projector(leaf.space.kind, *pair) for pair in zip(leaf.derivative, axes)]
            terms.append(s.multiply(*projectors, replace(leaf, derivative=tuple(sorted(axes)))))
        return s.add(*terms)

    def _formula(self, leaf: Geometry) -> Scalar:
        kind, _, name = leaf.name.partition("_")
        if leaf.name == "oriented_normal":
            return self._own("facet")[leaf.index[0]]
        if leaf.name == "n" or (leaf.name == "conormal" and self.context.parent is None):
            return s.multiply(Geometry("facet_orientation", (), leaf.side), self._own("facet")[leaf.index[0]])
        if leaf.name == "conormal":
            return s.multiply(Geometry("incidence"), self._conormal(*leaf.index))
        if name == "tangent":
            return self._tangent(kind, *leaf.index)
        return self._projector(kind, *leaf.index) if name == "plane" else self._bending(kind, *leaf.index)

    def _own(self, kind: str) -> Vector:
        """N on a facet, or t on an edge."""
        vector: Vector = [Geometry(_OWN_DIRECTION[kind], (axis,)) for axis in self.axes]
        if self.context.site.kind == kind:
            return vector
        lowest = EntitySpace(Domain(self.dim), entity_dimension(kind, self.dim), 0)
        space = replace(lowest, degree=max(self.degree, DIRECTION_DEGREES[entity_dimension(kind, self.dim)]))
        near: Vector = [Projected(entry, space) for entry in vector]
        return [s.divide(entry, s.call("sqrt", _dot(near, near))) for entry in near]

    def _chord(self, name: str, *row: int) -> Vector:
        return [Geometry(name, (*row, axis)) for axis in self.axes]

    def _tangent(self, kind: str, which: int, axis: int) -> Scalar:
        if kind == "edge":
            return self._own(kind)[axis]
        normal = self._own(kind)
        if self.dim == 2:
            return normal[0] if axis else s.scale(-1, normal[1])
        flat_normal, flat_tangent = self._chord("oriented_normal"), self._chord("facet_tangent", which)
        turn = s.divide(_dot(normal, flat_tangent), s.add(ONE, _dot(normal, flat_normal)))
        return s.subtract(flat_tangent[axis], s.multiply(turn, s.add(normal[axis], flat_normal[axis])))

    def _conormal(self, axis: int) -> Scalar:
        """Up to the sign with which the entity bounds its parent."""
        assert self.context.parent is not None
        if self.context.site.kind == "vertex":
            return self._tangent(self.context.parent.kind, 0, axis)
        tangent, normal = self._own("edge"), self._own("facet")
        i, j = (axis + 1) % 3, (axis + 2) % 3
        return s.subtract(s.multiply(tangent[i], normal[j]), s.multiply(tangent[j], normal[i]))

    def _projector(self, kind: str, i: int, j: int) -> Scalar:
        own = self._own(kind)
        square = s.multiply(own[i], own[j])
        return square if kind == "edge" else s.subtract(s.number(i == j), square)

    def _bending(self, kind: str, along: int, i: int, j: int) -> Scalar:
        """Entry (i, j) of P's derivative times Q, where Q takes a true gradient P D back to D."""
        own = self._own(kind)
        if kind == "edge":
            chord = self._chord("edge_tangent", 0)
            back = [s.divide(s.multiply(entry, own[j]), _dot(own, chord)) for entry in chord]
        else:
            chord = self._chord("oriented_normal")
            share = s.divide(chord[j], _dot(own, chord))
            back = [s.subtract(s.number(m == j), s.multiply(own[m], share)) for m in self.axes]
        return _dot([partial(self._projector(kind, i, m), along) for m in self.axes], back)


def _too_many_derivatives() -> Exception:
    return form_error(
        "A third derivative along a facet or an edge, or a second one of a normal or a tangent, cannot be taken on a "
        "curved mesh. Use mesh.skeleton."
    )
