import copy
import pickle

import numpy as np
import pytest
import sympy
from fields.builders import U_LOOPS, U_POINTS, UNIT_BOXES, cubic, fitted, flow, two_materials, u_square
from numpy.testing import assert_allclose, assert_array_equal

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import ExpressionField, Info, Solution, bind, functional_value
from hybridc_runtime.mesh import Mesh, meshes
from hybridc_runtime.mesh.location import locate

X, Y, Z = sympy.symbols("x y z")


@pytest.fixture(params=UNIT_BOXES)
def mesh(request):
    return UNIT_BOXES[request.param]()


def test_integrals_and_errors(mesh):
    field = fitted(mesh, cubic, 3)
    assert field.integrate() == pytest.approx(1 / 6)
    assert field.l2_error(cubic) < 1e-12
    assert field.l2_error(lambda x: cubic(x) + x[0] ** 4) == pytest.approx(1 / 3)
    position = fitted(mesh, lambda x, row: x, 1)
    assert_allclose(position.integrate(per_cell=True), mesh.cell_volumes[:, None] * mesh.cell_centroids)
    assert_allclose(position.integrate(), np.full(mesh.dim, 0.5))
    assert position.h1_error(0) == pytest.approx(mesh.dim**0.5)
    symbols = [X, Y, Z][: mesh.dim]
    assert fitted(mesh, flow, 2).h1_error(sympy.Matrix(flow(symbols)).jacobian(symbols)) < 1e-12


def test_norms_use_the_solvers_quadrature_degree():
    field = fitted(meshes.unit_square(1, cell="triangle"), lambda x, row: x[0], 1, quadrature_degree=1)
    assert field.l2_error(0) == pytest.approx((5 / 18) ** 0.5)


def test_more_cells_than_one_batch():
    mesh = meshes.unit_square(70, cell="quad")
    field = ExpressionField(mesh, "x", 2, 1, (), [["x", 0]], [0], None, [])
    assert_allclose(field.integrate(per_cell=True), mesh.cell_volumes * mesh.cell_centroids[:, 0])
    points = np.random.default_rng(0).random((2, 20000))
    assert_array_equal(field(points), points[0])
    assert np.abs(mesh.cell_centroids[locate(mesh, points, 2)[0]] - points.T).max() <= 0.5 / 70


def test_values_at_points(mesh):
    field = fitted(mesh, flow, 2)
    points = np.hstack([np.random.default_rng(0).random((mesh.dim, 200)), mesh.points.T, mesh.facet_centroids.T])
    assert_allclose(field(points), flow(points), atol=1e-12)
    assert_allclose(field(tuple(points[:, 0])), flow(points[:, 0]))
    grid = points[:, :12].reshape(-1, 3, 4)
    assert_allclose(field(grid), flow(grid), atol=1e-12)
    assert type(fitted(mesh, cubic, 3)(points[:, 0])) is float
    for outside in (1 + 1e-6, np.nan, np.inf):
        with pytest.raises(DataError, match="outside the mesh"):
            field([0.5] * (mesh.dim - 1) + [outside])
    with pytest.raises(DataError, match="points.T"):
        field(points.T)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e8), ([1, 1e-5], 3)])
def test_points_in_non_convex_cells_at_any_scale(scale, shift):
    def move(points):
        return (points * scale) @ np.array([[0.6, 0.8], [-0.8, 0.6]]) + shift

    points = np.random.default_rng(0).random((500, 2))
    in_block = (abs(points[:, 0] - 0.5) < 0.3) & (points[:, 1] > 0.2)
    assert_array_equal(locate(Mesh.from_polygons(move(U_POINTS), U_LOOPS), move(points).T, 2)[0], in_block)
    u_alone = Mesh.from_polygons(move(U_POINTS), U_LOOPS[:1])
    assert_array_equal(locate(u_alone, move(points).T, 2)[0], np.where(in_block, -1, 0))
    assert_array_equal(locate(u_alone, move((U_POINTS + 2 * np.roll(U_POINTS, 1, 0)) / 3).T, 2)[0], 0)


def test_facet_edge_and_vertex_fields(mesh):
    trace = fitted(mesh, lambda x, row: x[0], 1, mesh.dim - 1)
    assert trace.integrate() == pytest.approx(mesh.facet_areas @ mesh.facet_centroids[:, 0])
    assert trace.l2_error(X + 1) == pytest.approx(mesh.facet_areas.sum() ** 0.5)
    with pytest.raises(DataError, match="on no facet"):
        trace([0.1234, 0.0567, 0.0891][: mesh.dim])
    with pytest.raises(DataError, match="needs a cell field"):
        trace.h1_error(0)
    for entity_dim in range(mesh.dim):
        points = mesh.points[[row[:2] for row in mesh.faces(entity_dim, 0)]].mean(axis=1).T
        assert_allclose(fitted(mesh, cubic, 3, entity_dim)(points), cubic(points), atol=1e-12)
    ends = mesh.points[mesh.faces(1, 0).values].reshape(-1, 2, mesh.dim)
    length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum()
    assert fitted(mesh, lambda x, row: x[0] ** 0, 0, 1).integrate() == pytest.approx(length)
    assert fitted(mesh, cubic, 0, 0).integrate() == pytest.approx(cubic(mesh.points.T).sum())


def test_a_sided_flux_obeys_the_divergence_theorem(mesh):
    facets = mesh.cell_facets.values
    normals = mesh.facet_normals[facets] * mesh.cell_facet_signs[:, None]
    flux = fitted(mesh, lambda x, row: normals[row] @ x, 1, mesh.dim - 1, sided=True)
    assert_allclose(flux.integrate(per_cell=True), mesh.dim * mesh.cell_volumes)
    assert flux.integrate() == pytest.approx(mesh.dim)


def test_a_field_on_an_equal_mesh_keeps_its_sides():
    field = fitted(u_square(), lambda x, row: row + x[0], 1)
    bound = bind("f", field, (), u_square(), varying=True)
    assert_allclose(bound.at(np.array([[0.5, 0.5], [0.2, 0.2]]), np.array([0, 1])), [0.5, 1.5])


def test_expression_fields():
    mesh = two_materials()
    inputs = [fitted(mesh, flow, 2), bind("a", {"steel": 1, "air": 2}, (), mesh, varying=False)]
    tape = [
        ["input", 0, 0, []],
        ["input", 1, 0, []],
        ["x", 0],
        ["sum", -0.5, [[2, 1]]],
        ["call", "sqrt", [3]],
        ["number", 0],
        ["call", "lt", [5, 3]],
        ["product", [[4, 4], [1, -1]]],
        ["call", "conditional", [6, 7, 5]],
        ["input", 0, 0, [0]],
        ["input", 0, 0, [1]],
    ]
    guarded = ExpressionField(mesh, "z", 2, 2, (2,), tape, [8, 0], None, inputs)
    with np.errstate(all="raise"):
        assert_allclose(guarded([[0.25, 0.75], [1, 1]]), [[0, 1 / 32], [0.25, 0.75]])
    assert_allclose(guarded.integrate(), [1 / 48, 1 / 4])
    assert ExpressionField(mesh, "z", 2, 2, (), tape, [0], [9, 10], inputs).h1_error([Y, X]) < 1e-12
    with pytest.raises(DataError, match="no derivative"):
        guarded.h1_error(0)
    with pytest.raises(DataError, match="'z' is NaN"):
        ExpressionField(mesh, "z", 2, 2, (), tape, [4], None, inputs).integrate()
    changing = ExpressionField(mesh, "z", 2, 2, (), tape[:1], [0], None, [bind("f", cubic, (), mesh, varying=True)])
    assert guarded.same_as(guarded) and not changing.same_as(changing)


def test_fields_are_immutable():
    field = fitted(u_square(), cubic, 3)
    assert repr(field) == "<Field 'u': scalar, degree 3 on each cell, 2 cells>"
    with pytest.raises(ValueError, match="read-only"):
        field.coefficients[0] = 0
    with pytest.raises(AttributeError, match="cannot be changed"):
        field.coefficients = None


def test_functionals():
    total = functional_value([1, 2, 4])
    assert total == 7 and f"{total:.1f}" == "7.0"
    force = functional_value(np.array([[1, 2], [3, 5]]))
    assert_array_equal(force, [4, 7])
    assert type(2 * force) is np.ndarray and force @ force == 65
    for value, expected in ((total, [1, 2, 4]), (force, [[1, 2], [3, 5]])):
        assert_array_equal(pickle.loads(pickle.dumps(value)).per_cell, expected)


def test_a_solution_is_a_lazy_read_only_mapping():
    calls = []
    solution = Solution(u_square(), {"energy": lambda: calls.append(1) or 2.0}, Info(unknowns=9), ("energy",))
    assert "energy" in solution and list(solution) == ["energy"] and not calls
    assert repr(solution) == "<Solution of energy on 2 cells in 2D, 9 unknowns>"
    assert solution["energy"] == solution["energy"] == 2 and calls == [1]
    assert solution.info.unknowns == copy.deepcopy(solution.info)["unknowns"] == 9
    assert solution.get("u") is None and not hasattr(solution.info, "iterations")
    with pytest.raises(DataError, match="Did you mean 'energy'"):
        solution["Enrgy"]
    with pytest.raises(TypeError):
        solution["energy"] = 1


def test_a_solution_can_be_sent_to_another_process():
    mesh = u_square()
    sent = pickle.loads(pickle.dumps(Solution(mesh, {"u": lambda: fitted(mesh, cubic, 3)}, {"unknowns": 9}, ())))
    assert sent["u"].mesh is sent.mesh and sent["u"].l2_error(cubic) < 1e-12 and sent.info.unknowns == 9
