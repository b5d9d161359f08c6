import json
from pathlib import Path

import numpy as np
import pytest
import sympy
from fields.builders import UNIT_BOXES, cubic, fitted, flow, two_materials, u_square
from numpy.testing import assert_allclose, assert_array_equal

from hybridc_runtime.errors import DataError, HybridcWarning
from hybridc_runtime.fields import ExpressionField, Info, Solution, bind, functional_value
from hybridc_runtime.fields.loading import load
from hybridc_runtime.mesh import Mesh

X, Y = sympy.symbols("x y")
SAMPLE = Path(__file__).with_name("solution_format_1.npz")


def as_field(mesh, value, entity_dim=None, axes=(), sided=False):
    data = bind("f", value, (), mesh, varying=True)
    entity_dim = mesh.dim if entity_dim is None else entity_dim
    return ExpressionField(mesh, "z", entity_dim, 3, (), [["input", 0, 0, list(axes)]], [0], None, [data], sided=sided)


def solution_of(mesh, **entries):
    info = Info(unknowns=np.int64(12), time={"solve": 0.5}, residual=1e-15)
    return Solution(mesh, {name: lambda entry=entry: entry for name, entry in entries.items()}, info, ("u",))


def sample_solution():
    """What the stored sample was made from: it holds every kind of object."""
    mesh = u_square()
    mesh.tag_cells(7, [0])
    mesh.tag_cells("7", [1])
    mesh.tag_facets("Γ", lambda x: x[0] == 0)
    u = fitted(mesh, cubic, 3, quadrature_degree=9)
    return solution_of(
        mesh,
        u=u,
        flux=fitted(mesh, flow, 2, 1, sided=True),
        by_tag=as_field(mesh, {7: sympy.Max(X, -1) * Y**2 / 2, "7": u}, axes=[1]),
        on_facets=as_field(mesh, {"Γ": 3, (7, "7"): [1, 2]}, 1, sided=True),
        moved=as_field(mesh, fitted(two_materials(), cubic, 3)),
        area=functional_value(mesh.cell_volumes),
        moment=functional_value(mesh.cell_centroids),
        multiplier=0.1,
    )


@pytest.mark.parametrize("stored", [False, True])
def test_everything_comes_back(stored, tmp_path):
    original = sample_solution()
    original.save(tmp_path / "u.solution")
    loaded = load(SAMPLE if stored else tmp_path / "u.solution")
    assert list(loaded) == list(original) and loaded.outputs == ("u",) and loaded.info == original.info
    assert [loaded.mesh.cells_tagged(tag).tolist() for tag in (7, "7")] == [[0], [1]]
    assert_allclose(loaded.mesh.facet_centroids[loaded.mesh.facets_tagged("Γ")], [[0, 0.5]])
    tolerance = 1e-12 if stored else 0
    for name in ("u", "flux", "by_tag", "on_facets", "moved"):
        assert repr(loaded[name]) == repr(original[name]) and loaded[name].mesh is loaded.mesh
        assert_allclose(loaded[name].integrate(), original[name].integrate(), rtol=tolerance)
    assert loaded["u"].l2_error(cubic) < 1e-12 and loaded["u"].quadrature_degree == 9
    assert loaded["by_tag"]([0.9, 0.3]) == pytest.approx(0.27)
    assert_allclose(loaded["moment"].per_cell, original.mesh.cell_centroids)
    assert loaded["area"] == pytest.approx(1) and loaded["multiplier"] == 0.1
    loaded.save(tmp_path / "again")
    assert load(tmp_path / "again")["by_tag"].integrate() == loaded["by_tag"].integrate()


def test_a_loaded_facet_field_serves_on_an_equal_mesh(tmp_path):
    mesh = u_square()
    solution_of(mesh, u=fitted(mesh, cubic, 3, 1)).save(tmp_path / "u")
    assert fitted(mesh, cubic, 3, 1).l2_error(load(tmp_path / "u")["u"]) == 0


def test_periodic_pairing_is_kept(tmp_path):
    box = two_materials()
    pairing = np.arange(box.num_facets)
    pairing[box.facets_tagged("right")] = box.facets_tagged("left")
    mesh = Mesh(box.points, box.cell_facets, box.cell_facet_signs, box.facet_vertices, identified={1: pairing})
    solution_of(mesh).save(tmp_path / "u")
    loaded = load(tmp_path / "u").mesh
    assert_array_equal(loaded.identified(1), pairing)
    assert len(loaded.facets_tagged("boundary")) == 8


@pytest.mark.parametrize("name", UNIT_BOXES)
def test_a_function_is_saved_as_its_projection(name, tmp_path):
    mesh = UNIT_BOXES[name]()
    for entity_dim in range(mesh.dim + 1):
        for value, tolerance in ((lambda x: cubic(x) ** 2, 1e-9), (sympy.erf(X), 1e-5)):
            field = as_field(mesh, value, entity_dim)
            with pytest.warns(HybridcWarning, match="'z' depends on 'f'.*projection"):
                solution_of(mesh, u=field).save(tmp_path / "u")
            assert load(tmp_path / "u")["u"].l2_error(value) < tolerance


def test_damage_is_noticed(tmp_path):
    content, rng = SAMPLE.read_bytes(), np.random.default_rng(0)
    expected = load(SAMPLE)["u"].coefficients
    for position in rng.integers(len(content), size=60):
        (tmp_path / "cut").write_bytes(content[:position])
        with pytest.raises(DataError, match="Cannot load"):
            load(tmp_path / "cut")
        (tmp_path / "flipped").write_bytes(
            content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :]
        )
        try:
            assert_array_equal(load(tmp_path / "flipped")["u"].coefficients, expected)
        except DataError as error:
            assert "damaged" in str(error)


def test_other_files_are_refused(tmp_path):
    with np.load(SAMPLE) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    facets = header["objects"][0]["cell_facets"][1]
    newer = np.frombuffer(json.dumps({**header, "version": 99}).encode(), np.uint8)
    for changes, message in (
        ({"header": newer}, "format 99.*Upgrade"),
        ({facets: arrays[facets] + 1}, "out of range"),
        ({facets: np.array([{}])}, "allow_pickle"),
    ):
        np.savez(tmp_path / "u.npz", **{**arrays, **changes})
        with pytest.raises(DataError, match=message):
            load(tmp_path / "u.npz")
    with pytest.raises(DataError, match="No such file"):
        load(tmp_path / "absent")
    with pytest.raises(DataError, match="not written by solution.save"):
        load(__file__)
