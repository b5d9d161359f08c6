"""Spaces, measures and local operators, evaluated plainly. `language(dim)` runs the same text as hybridc does."""

from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod

import numpy as np
from properties import dense_scalars as s
from properties import dense_tensors
from properties.dense_meshes import exponents
from properties.dense_tensors import Tensor, as_tensor
from scipy.linalg import qr

DATA_DEGREE = 2


@dataclass(frozen=True)
class Space:
    kind: str
    domain: int
    degree: int = 0
    shape: tuple = ()
    symmetric: bool = False
    zero_mean: bool = False
    on: object = None
    split: object = None
    tangential: bool = False
    images: tuple = ()  # pairs of a space and a function

    def __add__(self, other):
        parts = tuple(image for each in (self, other) for image in each.images or [(each, lambda f: f)])
        return Space(self.kind, self.domain, max(self.degree, other.degree), self.shape, on=self.on, images=parts)

    def lives_on(self, entity):
        return self.on is None or any(self.on in each.tags for each in (entity, *entity.cells))

    def sides(self, entity):
        """The cells that have a polynomial of their own on the entity, or None if all share one."""
        return entity.cells if self.split in entity.tags and len(entity.cells) > 1 else [None]

    @cache  # noqa: B019
    def _span(self, entity):
        x, weights = entity.rule(2 * self.degree)
        full, rows = Space(self.kind, self.domain, self.degree), []
        for source, function in self.images:
            scope = s.Scope(None, {"source": {(entity, None): source.basis(entity)}}, 0)
            points = s.Points(scope, (entity.cells or [entity])[0], entity, x)
            image = function(replace(source, on=None, split=None).symbol("source"))
            values = [
                scalar.at(points) + np.zeros((len(source.basis(entity)), len(weights))) for scalar in image.array.flat
            ]
            rows.append(full.fit(entity, np.stack(values, axis=1), x, weights))
        rows = np.concatenate(rows)
        _, strengths, directions = np.linalg.svd(rows.reshape(len(rows), -1), full_matrices=False)
        return directions[strengths > 1e-9 * strengths[0]].reshape(-1, *rows.shape[1:])

    def modes(self, entity):
        """The monomial coefficients of a scalar basis, one function in each row."""
        rows = np.eye(len(exponents(entity.dim, self.degree)))
        if self.zero_mean:
            x, weights = entity.rule(self.degree)
            rows[:, 0] -= entity.monomials(self.degree, x) @ weights / entity.measure
        return rows[int(self.zero_mean) :]

    def basis(self, entity):
        """An array with the axes function, entry of the tensor, monomial."""
        if self.images:
            return self._span(entity)
        units = entity.axes if self.tangential else np.eye(prod(self.shape))
        if self.symmetric:
            size = self.shape[0]
            units = np.array([units[i * size + j] + units[j * size + i] for i in range(size) for j in range(i + 1)])
        modes = self.modes(entity)
        return np.einsum("uc,mk->umck", units, modes).reshape(-1, units.shape[1], modes.shape[1])

    def fit(self, entity, values, x, weights):
        """The monomial coefficients of the L2 projection of each scalar, or in a special space of each tensor."""
        if self.images or self.tangential:
            table = self.basis(entity) @ entity.monomials(self.degree, x)
            moments = np.tensordot(values * weights, table, ((-2, -1), (1, 2)))
            inverse = np.linalg.inv(np.tensordot(table * weights, table, ((1, 2), (1, 2))))
            return np.tensordot(moments @ inverse, self.basis(entity), 1)
        modes = self.modes(entity)
        table = modes @ entity.monomials(self.degree, x)
        return values @ np.linalg.solve(table * weights @ table.T, table * weights).T @ modes

    def function(self, coefficients):
        def inside(scope, cell, entity, parent):
            return coefficients(scope, cell, entity, parent) * self.lives_on(cell if self.kind == "global" else entity)

        def entry(index):
            return s.polynomial(self.kind, self.degree, lambda *where: inside(*where)[..., index, :])

        return Tensor(np.array([entry(index) for index in range(prod(self.shape))]).reshape(self.shape))

    def symbol(self, key):
        def stored(scope, cell, entity, parent):
            return scope.values[key][entity, cell if len(self.sides(entity)) > 1 else None]

        return self.function(stored)


def Span(space, function):
    image = function(space.symbol(None))
    degree = max(scalar.degree for scalar in image.array.flat)
    return Space(
        space.kind, space.domain, degree, image.shape, on=space.on, split=space.split, images=((space, function),)
    )


@dataclass(frozen=True)
class Measure:
    kind: str
    sides: int | None = None
    tags: object = None
    degree: int | None = None
    of_boundaries: bool = False

    @property
    def boundary(self):
        return replace(self, kind="facet") if self.kind == "cell" else replace(self, of_boundaries=True)

    def __call__(self, tags=None, degree=None):
        return replace(self, tags=tags, degree=degree)

    def integrated(self, integrand):
        return Form([(integrand, self)])

    def __rmul__(self, number):
        return self.integrated(as_tensor(number))

    def holds(self, entity, cell):
        tags = self.tags if isinstance(self.tags, tuple) else (self.tags,)
        return self.sides in (None, len(entity.cells)) and (
            self.tags is None or bool((entity.tags | cell.tags) & set(tags))
        )


class Form:
    def __init__(self, terms):
        self.terms = terms

    def __add__(self, other):
        return Form(self.terms + other.terms) if other else self

    __radd__ = __add__

    def __neg__(self):
        return Form([(-integrand, measure) for integrand, measure in self.terms])

    def __sub__(self, other):
        return self + -other

    def __eq__(self, other):
        return self - other

    def pieces(self, scope, cell, host):
        """For each integral over an entity of the host, a list of its entries. Under dS, a cell gets half."""
        for integrand, measure in self.terms:
            for entity in host.parts[measure.kind] if host is cell else [host]:
                parent = entity if measure.of_boundaries else None
                for part in (entity.boundary(cell) if parent else [entity]) * measure.holds(entity, cell):
                    # Only on an edge is there one obvious rule of a given degree.
                    options = {"degree": measure.degree if part.dim == 1 else None, "parent": parent}
                    entries = (s.sampled(e, scope, cell, part, **options) for e in integrand.array.flat)
                    yield [values @ weights / (measure.sides or 1) for values, _, weights in entries]

    def on(self, scope, cell, host):
        return [sum(entry) for entry in zip(*self.pieces(scope, cell, host))]

    def per_cell(self, scope):
        """Each cell's share, and the sum of the sizes of the pieces, real and imaginary parts apart."""
        shares, size = np.zeros((len(scope.mesh.cells), prod(self.terms[0][0].shape)), complex), 0
        for cell in scope.mesh.cells:
            for piece in self.pieces(scope, cell, cell):
                entries = np.array([entry.item() for entry in piece])
                shares[cell.number] += entries
                size += np.abs(entries.real).sum() + 1j * np.abs(entries.imag).sum()
        return shares, size


def _once(compute):
    def coefficients(scope, *where):
        if (compute, *where) not in scope.solved:
            scope.solved[(compute, *where)] = compute(scope, *where)
        return scope.solved[(compute, *where)]

    return coefficients


def project(expr, space):
    def projected(tensor):
        degree = max(scalar.degree for scalar in tensor.array.flat)

        def compute(scope, cell, entity, parent):
            is_exact = all(scalar.exact for scalar in tensor.array.flat)
            needed = space.degree + max(space.degree, degree)
            rule = needed if is_exact else max(min(needed, 8) + scope.extra_degree, 2 * space.degree)
            samples = [
                s.sampled(scalar, scope, cell, entity, degree=rule, parent=parent) for scalar in tensor.array.flat
            ]
            return space.fit(
                entity, np.stack(np.broadcast_arrays(*(each[0] for each in samples)), axis=-2), *samples[0][1:]
            )

        return replace(space, shape=tensor.shape).function(_once(compute))

    expr = (expr + expr.T) / 2 if space.symmetric else as_tensor(expr)
    is_coupled = space.shape and (space.images or space.tangential)
    return projected(expr) if is_coupled else expr.map(lambda scalar: projected(Tensor(scalar)).scalar)


def continuous_trace(space, at_vertices, moments=0):
    def entry(ends, inside):
        def compute(scope, cell, facet, parent):
            vertices = [v for v in cell.parts["vertex"] if v.vertices <= facet.vertices]
            rows = [facet.monomials(space.degree, v.corners.T)[:, 0] for v in vertices]
            wanted = [s.sampled(ends, scope, cell, v)[0][..., 0] for v in vertices]
            values, x, weights = s.sampled(inside, scope, cell, facet, 2 * space.degree)
            table = facet.monomials(space.degree, x)
            rows += [table @ (low * weights) for low in table[:-2]]
            wanted += [values @ (low * weights) for low in table[:-2]]
            return np.stack(np.broadcast_arrays(*wanted), axis=-1) @ np.linalg.inv(rows).T

        return s.polynomial(space.kind, space.degree, _once(compute))

    return Tensor(np.frompyfunc(entry, 2, 1)(at_vertices.array, as_tensor(moments).array))


def _solve_locally(space, r, w, equations, scope, cell, entity, parent):
    """The first equation is the tested one. Constraints get Lagrange multipliers."""
    basis = space.basis(entity)
    size, outer = len(basis), (1,) * (2 + 2 * scope.level)
    results = np.concatenate([0 * basis[:1], basis])  # the zero function gives the right-hand side
    own = {r: {(entity, None): results.reshape(-1, 1, *outer, *basis.shape[1:])}}
    own[w] = {(entity, None): basis.reshape(-1, *outer, *basis.shape[1:])}
    inside = s.Scope(scope.mesh, scope.values | own, scope.extra_degree, scope.level + 1)
    blocks = [entry + np.zeros((size + 1, 1, *outer)) for e in equations for entry in e.on(inside, cell, entity)]
    batch = np.broadcast_shapes(*(block.shape[2:] for block in blocks))
    rows = np.concatenate([np.broadcast_to(block, block.shape[:2] + batch) for block in blocks], axis=1)
    rows = rows.reshape(size + 1, rows.shape[1], -1)
    matrix, rhs = (rows[1:, :, 0] - rows[0, :, 0]).T, -rows[0]
    kept = np.arange(size)
    if len(matrix) > size:
        _, triangle, order = qr(matrix[size:].real.T, pivoting=True)
        strengths = np.abs(triangle.diagonal())
        kept = np.concatenate([kept, size + order[: (strengths > 1e-9 * strengths[0]).sum()]])
    border = np.vstack([matrix[kept[size:]].T, np.zeros((len(kept) - size,) * 2)])
    solution = np.linalg.solve(np.hstack([matrix[kept], border]), rhs[kept])[:size]
    return np.tensordot(solution.T, basis, 1).reshape(batch + basis.shape[1:])


def local_operator(space):
    def apply(definition, *arguments):
        r, w = object(), object()
        everywhere = replace(space, on=None)
        equations = definition(everywhere.symbol(r), everywhere.symbol(w), *arguments)
        return space.function(_once(partial(_solve_locally, space, r, w, equations)))

    return lambda definition: partial(apply, definition)


def _datum(degree, domain, name, shape=(), default=None):
    return Space("cell", domain, degree, shape).symbol(name)


def _entity_space(domain, entity_dim, degree=0, **options):
    return Space(("vertex", "edge" if domain == 3 else "facet")[entity_dim], domain, degree, **options)


def language(dim, is_complex=False):
    Tensor.dim = dim

    def functions(role, spaces):
        return [space.symbol((role, name)) for name, space in spaces.items()]

    def geometry(value):
        return lambda domain: Tensor(s.Scalar(value))

    def vector(value):
        return lambda domain: Tensor([s.Scalar(lambda p, i=i: value(p)[i]) for i in range(dim)])

    def conormal(p):
        return p.cell.normals[p.entity] if p.parent is None else p.parent.conormal(p.entity)

    def inner(a, b):
        return dense_tensors.inner(a, dense_tensors.NAMES["conj"](b) if is_complex else b)

    Tensor.inner = inner
    edge = "edge" if dim == 3 else "facet"
    return {
        **dense_tensors.NAMES,
        **{f.__name__: f for f in (project, continuous_trace, local_operator, Span, inner)},
        "grad": partial(dense_tensors.grad, dim),
        "Domain": lambda dim, dtype=float: dim,
        "MixedSpace": dict,
        "CellSpace": partial(Space, "cell"),
        "FacetSpace": partial(Space, "facet"),
        "GlobalSpace": partial(Space, "global"),
        "PatchSpace": partial(Space, "global"),
        "EntitySpace": _entity_space,
        "TrialFunctions": partial(functions, "trial"),
        "TestFunctions": partial(functions, "test"),
        "Constant": partial(_datum, 0),
        "Coefficient": partial(_datum, DATA_DEGREE),
        "SpatialCoordinate": lambda domain: Tensor([s.coordinate(axis) for axis in range(dim)]),
        "FacetNormal": vector(lambda p: p.cell.normals[p.on("facet")]),
        "Conormal": vector(conormal),
        "OrientedNormal": vector(lambda p: p.on("facet").oriented_normal),
        "OrientedTangent": vector(lambda p: p.on(edge).oriented_tangent),
        "CellCentroid": vector(lambda p: p.cell.centroid),
        "FacetCentroid": vector(lambda p: p.on("facet").centroid),
        "EdgeCentroid": vector(lambda p: p.on(edge).centroid),
        "EdgeLength": geometry(lambda p: p.on(edge).measure),
        "CellDiameter": geometry(lambda p: p.cell.diameter),
        "CellVolume": geometry(lambda p: p.cell.measure),
        "FacetDiameter": geometry(lambda p: p.on("facet").diameter),
        "FacetArea": geometry(lambda p: p.on("facet").measure),
        "dx": Measure("cell"),
        "dF": Measure("facet"),
        "ds": Measure("facet", 1),
        "dS": Measure("facet", 2),
        "dE": Measure(edge),
        "dV": Measure("vertex"),
    }
