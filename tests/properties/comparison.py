"""Solve a recipe with hybridc, and check the result with the dense evaluation.

The solution is read at points and put into the dense residual, for a random test function. Unlike a comparison of two
solutions, this does not depend on the condition number. A nonlinear problem takes one Newton step d from a guess u, and
F(u) + F'(u) d must vanish: that holds only for the right residual and the right Jacobian.
"""

import warnings
from functools import cache
from math import prod

import numpy as np
import sympy
from properties import dense_forms
from properties.dense_forms import DATA_DEGREE, Form, Space
from properties.dense_meshes import exponents
from properties.dense_scalars import Points, Scope

import hybridc as hc

STEP = 1e-30


def as_hybridc_mesh(dense, rng):
    """The same cells, with each loop starting anywhere and running either way."""

    def turned(loop):
        return np.roll(loop, rng.integers(len(loop)))[:: rng.choice([1, -1])].tolist()

    tags = {
        "cell_tags": {tag: [c.number for c in dense.cells if tag in c.tags] for tag in ("even", "odd", 7)},
        "facet_tags": {
            tag: [sorted(f.vertices) for f in dense.facets if tag in f.tags] for tag in ("wall", 3, "near", "far")
        },
    }
    if dense.dim == 2:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*reversed the orientation")
            return hc.Mesh.from_polygons(dense.points, [turned([a for a, _ in faces]) for faces in dense.faces], **tags)
    return hc.Mesh.from_polyhedra(dense.points, [[turned(face) for face in faces] for faces in dense.faces], **tags)


@cache
def _projection(dim):
    domain = hc.Domain(dim)
    space = hc.CellSpace(domain, DATA_DEGREE)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    return hc.compile(hc.Problem(u * v * hc.dx == hc.Coefficient(domain, "f") * v * hc.dx))


def _polynomial(coefficients, dim):
    powers = exponents(dim, DATA_DEGREE)
    return lambda x: np.tensordot(coefficients, np.array([prod(t**p for t, p in zip(x, e)) for e in powers]), 1)


def _symbolic(function, dim):
    values = np.asarray(function(sympy.symbols("x y z")[:dim]))
    return values.tolist()


def random_datum(shape, kind, dense, mesh, rng, symmetric=False, is_complex=False):
    """A value for hybridc, and the same as a function for each cell."""
    dim, count = dense.dim, len(dense.cells)
    drawn = rng.uniform(-1, 1, (count, *shape, len(exponents(dim, DATA_DEGREE))))
    drawn = drawn + 1j * rng.uniform(-1, 1, drawn.shape) if is_complex else drawn
    drawn[..., 1:] *= 0.5 * (kind not in ("number", "default", "cells", "tags"))
    drawn = (drawn + drawn.swapaxes(1, 2)) / 2 if symmetric else drawn
    period = count if kind == "cells" else 2 if kind.startswith("tag") or kind == "field" else 1
    functions = [_polynomial(drawn[cell % period], dim) for cell in range(count)]
    if "sympy" in kind:
        values = [_symbolic(function, dim) for function in functions[:2]]
    else:
        values = functions if "function" in kind or kind == "field" else drawn[..., 0]
    value = values if kind == "cells" else dict(zip(("even", "odd"), values)) if period == 2 else values[0]
    return _projection(dim).Solver(mesh).solve(f=value)["u"] if kind == "field" else value, functions


def _orient(dense, mesh, numbers):
    """Which way a facet or an edge faces is the mesh's choice."""
    for facet in dense.facets:
        facet.oriented_normal = mesh.facet_normals[numbers[facet.dim][facet.vertices]]
    for edge in dense.entities["edge"] or dense.facets:
        start, end = mesh.points[mesh.faces(1, 0)[numbers[1][edge.vertices]]]
        edge.oriented_tangent = (end - start) / edge.measure


def _fitted(space, entity, function):
    x, weights = entity.rule(2 * max(space.degree, DATA_DEGREE))
    return space.fit(entity, function(x).reshape(prod(space.shape), -1), x, weights)


def _relative(error, size):
    return float(np.abs(error).max() / max(np.abs(size).max(), 1e-3))


class Comparison:
    """One recipe on one mesh. `errors` gives the relative discrepancy of each check."""

    def __init__(self, recipe, dense, seed=0):
        self.recipe, self.dense, self.rng = recipe, dense, np.random.default_rng(seed)
        self.mesh = as_hybridc_mesh(dense, self.rng)
        self.numbers = {
            d: {frozenset(row): i for i, row in enumerate(self.mesh.faces(d, 0).tolist())} for d in range(1, dense.dim)
        }
        self.numbers[0] = {frozenset([i]): i for i in range(len(dense.points))}
        _orient(dense, self.mesh, self.numbers)
        self.data, self.values, defaults = {}, {}, {}
        for name, (shape, kind) in recipe.data.items():
            rng = np.random.default_rng(0) if kind == "default" else self.rng  # a default is compiled in
            value, functions = random_datum(shape, kind, dense, self.mesh, rng, is_complex=name.startswith("z"))
            (defaults if kind == "default" else self.data)[name] = value
            degree = 0 if f"{name} = Constant(" in recipe.text else DATA_DEGREE
            self.values[name] = {
                (c, None): _fitted(Space("cell", 0, degree, shape), c, f) for c, f in zip(dense.cells, functions)
            }
        self.data["sigma"] = self.rng.uniform(0.5, 1, len(dense.cells)) * np.resize([1, -1, -1], len(dense.cells))
        self.values["sigma"] = {(c, None): v for c, v in zip(dense.cells, self.data["sigma"].reshape(-1, 1, 1))}
        self.theirs = {**{name: getattr(hc, name) for name in hc.__all__}, "defaults": defaults}
        self.ours = {**dense_forms.language(dense.dim, recipe.is_complex), "defaults": defaults}
        for namespace in (self.theirs, self.ours):
            exec(recipe.text, namespace)
        self.spaces = self.ours["U"]
        self.problem = self._problem()
        self.data = {name: value for name, value in self.data.items() if name in self.problem.data}

    def _problem(self):
        names = self.theirs
        bcs = [hc.DirichletBC(names[name], *rest) for name, *rest in names["bcs"]]
        options = {"bcs": bcs, "outputs": names["outputs"], "keep": names["keep"]}
        if names["mass"]:
            return hc.Eigenproblem(sum(names["terms"]), sum(names["mass"]), **options)
        if not self.recipe.nonlinear and len(names["terms"]) % 2:
            return hc.Problem(hc.lhs(sum(names["terms"])) == hc.rhs(sum(names["terms"])), **options)
        unknowns = [names[name] for name in self.spaces]
        return hc.Problem(
            sum(names["terms"] + [hc.derivative(each, unknowns) for each in names["energy"]]) == 0, **options
        )

    def places(self, name):
        """The entities, each with the cell whose own polynomial is meant, or with None."""
        space = self.spaces[name]
        return [(entity, cell) for entity in self.dense.entities[space.kind] for cell in space.sides(entity)]

    def scope(self, trial, test=None):
        functions = {
            (role, name): each[name] for role, each in (("trial", trial), ("test", test or {})) for name in each
        }
        return Scope(self.dense, self.values | functions, self.extra_degree)

    def read(self, field, cell, entity, x):
        if not hasattr(field, "at"):
            return np.multiply.outer(field, np.ones(x.shape[1]))
        cells = np.full(x.shape[1], cell.number)
        if entity.kind == "cell":
            return field.at(x, cells)
        entities = np.full(x.shape[1], self.numbers[entity.dim][entity.vertices])
        return field.at(x, cells, entity_dim=entity.dim, entities=entities)

    def state_of(self, solution):
        def fitted(name, entity, cell):
            cell = cell or (entity if entity in self.dense.cells else (entity.cells or self.dense.cells)[0])
            return _fitted(self.spaces[name], entity, lambda x: self.read(solution[name], cell, entity, x))

        return {name: {place: fitted(name, *place) for place in self.places(name)} for name in self.spaces}

    def _guess(self):
        given, state = {}, {}
        for name, space in self.spaces.items():
            kind = {"cell": "tagged function", "global": "number"}.get(space.kind, "function")
            given[name], functions = random_datum(space.shape, kind, self.dense, self.mesh, self.rng, space.symmetric)
            state[name] = {(e, c): _fitted(space, e, functions[getattr(e, "number", 0)]) for e, c in self.places(name)}
        return given, state

    def fixed(self):
        """The Dirichlet values, as scalars for (field, entity, entry of the tensor). Later ones win."""
        return {
            (name, entity, component or index): scalar
            for name, value, tag, component in self.ours["bcs"]
            for entity, _ in self.places(name)
            if tag in entity.tags
            for index, scalar in enumerate(
                dense_forms.project(value, Space(**vars(self.spaces[name]) | {"symmetric": False})).array.flat
            )
        }

    def _test_function(self):
        test = {name: {} for name in self.spaces}
        for name, space in self.spaces.items():
            for entity, cell in self.places(name):
                basis = space.basis(entity)
                test[name][entity, cell] = np.tensordot(self.rng.uniform(-1, 1, len(basis)), basis, 1)
        for name, entity, index in self.fixed():
            test[name][entity, None][index] = 0
        return test

    def _residual(self, start, state):
        def moved(functions, factor, direction):
            return {
                name: {e: c + factor * direction[name][e] for e, c in each.items()} for name, each in functions.items()
            }

        at, test = moved(start, 1j * STEP, moved(state, -1, start)) if start else state, self._test_function()
        shares, size = sum(self.ours["terms"]).per_cell(self.scope(at, test))
        total = shares.sum()
        for energy in self.ours["energy"]:
            for step, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)):
                shares, pieces = energy.per_cell(self.scope(moved(at, 2e-4 * step, test)))
                total, size = total + weight * shares.sum() / 24e-4, size + pieces
        if self.recipe.is_complex:
            return _relative(total, size)
        return _relative(total.real + total.imag / STEP, size.real + size.imag / STEP)

    def _boundary(self, state):
        scope, pairs = self.scope(state), [(0, 0)]
        for (name, entity, index), scalar in self.fixed().items():
            x, _ = entity.rule(2 * self.spaces[name].degree)
            found = state[name][entity, None][index] @ entity.monomials(self.spaces[name].degree, x)
            pairs += zip(found, scalar.at(Points(scope, entity.cells[0], entity, x)).ravel())
        found, expected = np.array(pairs).T
        return _relative(found - expected, expected)

    def _output(self, name, found, expression, scope):
        if isinstance(expression, Form):
            shares, size = expression.per_cell(scope)
            found = np.reshape(found.per_cell, (len(shares), -1))
            return _relative(found - shares, size)
        kind, pairs = "facet" if name.startswith("facet") else "cell", []
        for cell in self.dense.cells:
            for entity in cell.parts[kind]:
                x, _ = entity.rule(2)
                points = Points(scope, cell, entity, x)
                expected = [np.ravel(scalar.at(points) + 0 * x[0]) for scalar in expression.array.flat]
                pairs += zip(self.read(found, cell, entity, x).ravel(), np.ravel(expected))
        found, expected = np.array(pairs).T
        # Where terms cancel exactly in hybridc, all that the dense evaluation has left is their rounding error.
        return _relative(found - expected, expected if found.any() else 1)

    def _solve_with_other_data(self, solver):
        """The next solve must know whether it may keep these factors."""
        names = [name for name in self.data if name != "sigma"]
        if names and self.rng.random() < 0.7:
            name = names[self.rng.integers(len(names))]
            solver.solve(**self.data | {name: np.full(self.recipe.data[name][0], 0.3)})

    def newton_error(self, quadrature_degree):
        """The residual at the end of Newton's method, which evaluates it with a kernel of its own."""
        self.extra_degree = quadrature_degree - 8
        solver = hc.compile(self.problem).Solver(self.mesh, quadrature_degree=quadrature_degree, newton_iterations=15)
        return self._residual(None, self.state_of(solver.solve(**self.data)))

    def errors(self, quadrature_degree=None, **options):
        self.extra_degree = (quadrature_degree or 14) - 8
        solver = hc.compile(self.problem).Solver(self.mesh, quadrature_degree=quadrature_degree, **options)
        if self.problem.linear:
            self._solve_with_other_data(solver)
            start, solution = None, solver.solve(**self.data)
        else:
            guess, start = self._guess()
            system = solver.assemble(guess, **self.data)
            solution = system.recover(np.linalg.solve(system.matrix.toarray(), system.rhs))
        state = self.state_of(solution)
        scope = self.scope(state)
        outputs = {name: self._output(name, solution[name], each, scope) for name, each in self.ours["outputs"].items()}
        return {"residual": self._residual(start, state), "boundary": self._boundary(state), **outputs}

    def eigenvalue_error(self, count, **options):
        """Against the generalised eigenvalues of dense matrices, built from one batch of all basis functions."""
        self.extra_degree, fixed = 0, self.fixed()
        free = [
            (name, entity, function)
            for name, space in self.spaces.items()
            for entity, _ in self.places(name)
            for function in space.basis(entity)
            if not any((name, entity, index) in fixed for index in np.flatnonzero(function.any(axis=1)))
        ]
        matrices = np.zeros((2, len(free), len(free)))
        for cell in self.dense.cells:
            near = [cell] + [other for facet in cell.parts["facet"] for other in facet.cells] * (
                "dS" in self.recipe.text
            )
            seen = [i for i, (_, entity, _) in enumerate(free) if set(entity.cells or near) & set(near)]
            test = {
                name: {p: np.zeros((len(seen), *space.basis(p[0]).shape[1:])) for p in self.places(name)}
                for name, space in self.spaces.items()
            }
            for row, (name, entity, function) in enumerate(free[i] for i in seen):
                test[name][entity, None][row] = function
            trial = {name: {e: batch[:, None] for e, batch in each.items()} for name, each in test.items()}
            for matrix, form in zip(matrices, ("terms", "mass")):
                matrix[np.ix_(seen, seen)] += sum(self.ours[form]).on(self.scope(trial, test), cell, cell)[0]
        ratios = np.linalg.eigvals(np.linalg.solve(*matrices))
        expected = np.sort(1 / ratios[np.argsort(-np.abs(ratios))[:count]].real)
        solver = hc.compile(self.problem).Solver(self.mesh, quadrature_degree=20, **options)
        return _relative(solver.eigenpairs(count, **self.data)[0] - expected, expected)
