"""Each threshold of the linear solvers decides a case that lies within a factor of a hundred of it.

The sizes here are written out, not computed from the thresholds, so that loosening one fails its test.
"""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import elasticity, poisson, stokes

from hybridc import meshes
from hybridc_runtime.errors import HybridcWarning, SolveError
from hybridc_runtime.solvers import accuracy, factors, general, saddle, singularity
from hybridc_runtime.solvers.accuracy import Residual
from hybridc_runtime.solvers.algebra import Algebra
from hybridc_runtime.solvers.compiled import CompiledAlgebra
from hybridc_runtime.solvers.krylov import Progress, Stalled
from hybridc_runtime.solvers.multigrid import Hierarchy, hierarchy
from hybridc_runtime.solvers.system import LinearSystem
from hybridc_runtime.solvers.team import Team

pytestmark = pytest.mark.filterwarnings("error")


def square(n):
    return meshes.unit_square(n, "quad")


def system_of(case):
    algebra = CompiledAlgebra(Team(1))
    return LinearSystem(algebra, algebra.matrix(case.matrix), case.structure)


def diagonal_system(case, diagonal=1.0):
    """On the unknowns of a case."""
    return system_of(case.with_matrix(sp.diags(diagonal * np.ones(case.matrix.shape[0]))))


@cache
def scalar():
    return poisson(square(4), k=0)


@cache
def vector():
    return elasticity(square(4))


def floating(least, n=4):
    """A Neumann problem whose scaled matrix has this least eigenvalue."""
    case = poisson(square(n), fixed=[], k=0)
    return case.with_matrix(case.matrix + least * sp.diags(case.matrix.diagonal()))


def outcome(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HybridcWarning)
        try:
            action()
        except SolveError:
            return "error"
    return "warning" if caught else "silent"


# accuracy.py


@pytest.mark.parametrize(("error", "expected"), [(4e-16, True), (3e-14, False)])
def test_which_residual_is_rounding(error, expected):
    system = diagonal_system(scalar())
    x = np.ones(system.matrix.rows)
    assert accuracy.residual_of(system, x * (1 + error), x, 0).is_rounding == expected


@pytest.mark.parametrize(
    ("of_large", "of_small", "tolerance", "lags"),
    [(0, 1e-9, 1e-10, False), (0, 1e-7, 1e-10, True), (1e-5, 0.1, 0, True), (1e-3, 1, 0, False)],
)
def test_which_component_lags(of_large, of_small, tolerance, lags):
    system = diagonal_system(vector())
    is_small = system.component == 1
    x = np.where(is_small, 1e-12, 1.0)
    rhs = x * (1 + np.where(is_small, of_small, of_large))
    assert bool(accuracy.residual_of(system, rhs, x, tolerance).lagging) == lags


@pytest.mark.parametrize(("error", "lags"), [(1e-10, False), (1e-8, True)])
def test_rows_that_a_huge_scale_hides(error, lags):
    is_soft = np.arange(scalar().matrix.shape[0]) == 0
    system = diagonal_system(scalar(), np.where(is_soft, 1e-20, 1))
    rhs = np.ones(len(is_soft))
    x = np.where(is_soft, 1e20, 1 + error)
    system.evened_scales = (np.ones(len(x)), np.full(len(x), 1e20))
    assert bool(accuracy.residual_of(system, rhs, x, 0).lagging) == lags


@pytest.mark.parametrize(
    ("size", "x_size", "lagging", "expected"),
    [
        (1e-7, 1, 0, "silent"),
        (1e-5, 1, 0, "warning"),
        (1e-3, 1, 0, "error"),
        (1e-5, 1e9, 0, "silent"),
        (1e-5, 1e7, 0, "warning"),
        (1e-2, 1e15, 0, "warning"),
        (0.5, 1e15, 0, "error"),
        (0, 1, 1e-7, "silent"),
        (0, 1, 1e-5, "warning"),
    ],
)
def test_what_a_residual_leads_to(size, x_size, lagging, expected):
    residual = Residual(np.zeros(1), size, x_size, False, lagging)
    assert outcome(lambda: accuracy.check_residual("any", residual, 0)) == expected


@pytest.mark.parametrize(
    ("least", "spread", "expected"),
    [(2e-13, 1, "silent"), (2e-15, 1, "warning"), (2e-9, 0, "silent"), (2e-11, 0, "warning")],
)
def test_which_field_rounding_spoils(least, spread, expected):
    """The matrix is the identity, but responds as one with this least singular value would."""
    system = diagonal_system(scalar())
    x = 1 + spread * np.linspace(0, 1, system.matrix.rows)
    assert outcome(lambda: accuracy.warn_if_spoilt(system, x, lambda load: load / least)) == expected


def test_one_mild_response_does_not_clear_a_matrix_for_later_loads():
    system = diagonal_system(scalar())
    x = np.ones(system.matrix.rows)
    assert not accuracy.warn_if_spoilt(system, x, lambda load: load / 2e-9)
    assert accuracy.may_be_spoilt(system, x, x)


@pytest.mark.parametrize(("least", "expected"), [(2e-12, False), (5e-14, True)])
def test_the_cheap_test_errs_on_the_safe_side(least, expected):
    system = diagonal_system(scalar())
    system.smallest, x = least, np.linspace(0, 1, system.matrix.rows)
    assert accuracy.may_be_spoilt(system, x, x) == expected


@pytest.mark.parametrize(
    ("contrast", "energy", "expected"), [(1e3, 1, False), (1e5, 1, True), (1, 1e-8, False), (1, 5e-10, True)]
)
def test_signs_of_ill_conditioning_without_a_singular_value(contrast, energy, expected):
    x = np.ones(scalar().matrix.shape[0])
    system = diagonal_system(scalar(), np.geomspace(1, contrast, len(x)))
    assert accuracy.may_be_spoilt(system, energy * system.matrix.multiply(x), x) == expected


# factors.py


@pytest.mark.parametrize(("skew", "expected"), [(1e-11, True), (1e-9, False)])
def test_which_matrix_is_symmetric(skew, expected):
    assert factors.is_symmetric((sp.identity(50) + skew * sp.eye(50, k=1)).tocsr()) == expected


# general.py


def gmres_with_a_floor(monkeypatch, floor, x_size, guess=1.0):
    """Each cycle reaches its target, or else a floor. Returns the relative targets of the cycles."""
    targets = []

    def cycle(algebra, multiply, precondition, residual, target, steps, progress):
        targets.append(target)
        return np.array([x_size if len(targets) == 1 else 0.0])

    def multiply(x):
        return np.array([1 - max(targets[-1], floor)])

    monkeypatch.setattr(general, "gmres", cycle)
    general.restarted_gmres(Algebra(), multiply, lambda rhs: guess * rhs, np.ones(1), 1e-14, Progress(100))
    return targets


@pytest.mark.parametrize(("floor", "x_size"), [(1e-8, 1e6), (1e-4, 1e20)])
def test_gmres_accepts_a_floor_that_rounding_explains(floor, x_size, monkeypatch):
    assert len(gmres_with_a_floor(monkeypatch, floor, x_size)) == 2


@pytest.mark.parametrize(("floor", "x_size"), [(5e-7, 1e6), (5e-3, 1e20)])
def test_gmres_stalls_on_a_higher_floor(floor, x_size, monkeypatch):
    with pytest.raises(Stalled):
        gmres_with_a_floor(monkeypatch, floor, x_size)


def test_a_preconditioner_that_overshoots_costs_gmres_few_digits(monkeypatch):
    assert gmres_with_a_floor(monkeypatch, 0, 1e6, guess=1e20)[0] < 1e-10


def jacobi_gmres(case):
    system = system_of(case)
    return system, general.Gmres(system, "plain", lambda rhs: rhs.copy())


def test_gmres_goes_on_to_round_off_by_default():
    system, stage = jacobi_gmres(poisson(square(12), k=0, c=1000.0, wind=5.0))
    rhs = np.random.default_rng(0).normal(size=system.matrix.rows)
    assert system.measure(rhs, stage.solve(rhs, None, Progress(1000)))[1] < 2e-14


@pytest.mark.parametrize("error", [1e-10, 1e-6])
def test_one_more_round_mends_a_field_that_lags(error, monkeypatch):
    """The first round leaves this error, and a later one reduces it by just what it is asked to."""
    system, rounds = diagonal_system(stokes(square(3))), []

    def one_round(algebra, multiply, precondition, rhs, reduction, progress):
        rounds.append(reduction)
        return rhs * (1 - (error if len(rounds) == 1 else reduction))

    monkeypatch.setattr(general, "restarted_gmres", one_round)
    rhs = np.ones(system.matrix.rows)
    with np.errstate(invalid="ignore"):  # as in every solve
        x = general.Gmres(system, "exact", lambda rhs: rhs).solve(rhs, None, Progress(100))
    assert abs(x - 1).max() < 1e-11 and len(rounds) == 2


def test_gmres_bounds_its_memory_and_its_rounds(monkeypatch):
    cycles = []
    monkeypatch.setattr(general, "gmres", lambda *given: cycles.append(given[5]) or given[3].copy())
    monkeypatch.setattr(general.FieldCheck, "excess", lambda *given: 2.0)
    monkeypatch.setattr(Progress, "restart", lambda self: cycles.append(0))
    system = diagonal_system(stokes(square(3)))
    general.Gmres(system, "exact", lambda rhs: rhs).solve(np.ones(system.matrix.rows), None, Progress(100))
    assert 0 < max(cycles) <= 100 and cycles.count(0) <= 10


# saddle.py


@pytest.mark.parametrize(
    ("place", "size", "is_flow"),
    [("velocity", 1e-10, True), ("velocity", 5e-8, False), ("border", 1e-9, True), ("border", 3e-7, False)],
)
def test_only_a_true_saddle_point_gets_the_flow_method(place, size, is_flow):
    case = stokes(square(8))
    system, field = system_of(case), case.structure.unknowns().field
    velocity, multiply = np.flatnonzero(field == field.min()), system.multiply_scaled

    def disturbed(x):
        product = multiply(x)
        if place == "border":
            product[system.border] += size * abs(x[velocity]).max()
        else:
            product[velocity] += size * np.roll(x[velocity], 1)
        return product

    system.multiply_scaled = disturbed
    assert (saddle.flow_stage(system, np.inf) is not None) == is_flow


def test_the_flow_method_is_not_set_up_on_a_small_budget():
    with pytest.raises(Stalled):
        saddle.flow_stage(system_of(stokes(square(8))), 30)


def test_a_barely_stiff_solid_keeps_a_margin_on_its_tolerance(monkeypatch):
    system, asked = system_of(elasticity(square(8), lam=4.0)), []
    iterate = saddle.restarted_gmres
    monkeypatch.setattr(saddle, "restarted_gmres", lambda *given: asked.append(given[4]) or iterate(*given))
    rhs = np.ones(system.matrix.rows)
    x = saddle.solid_stage(system, np.inf, True).solve(rhs, 1e-6, Progress(1000))
    assert system.measure(rhs, x)[1] < 1e-6 and asked[0] < 2e-7


# singularity.py


@pytest.mark.parametrize(("gap", "expected"), [(2.0**-51, "error"), (2.0**-46, "warning"), (2.0**-39, "silent")])
def test_a_null_vector_that_is_no_known_mode(gap, expected):
    """Two equations are alike but for a few bits, and the others stand alone."""
    matrix = sp.identity(scalar().matrix.shape[0], format="lil")
    matrix[0, 1] = matrix[1, 0] = 1 - gap
    case = scalar().with_matrix(matrix)
    rhs = np.linspace(0, 1, matrix.shape[0]) * (np.arange(matrix.shape[0]) > 1)
    assert outcome(lambda: case.prepare("direct").solve(rhs)) == expected


@pytest.mark.parametrize(("least", "expected"), [(3e-15, "error"), (1e-13, "silent")])
def test_which_energy_makes_a_known_mode_null(least, expected):
    assert outcome(lambda: singularity.check_known_modes(system_of(floating(least)))) == expected


@pytest.mark.parametrize(("noise", "expected"), [(1e-8, "error"), (1e-6, "silent")])
def test_which_rows_make_a_known_mode_null(noise, expected):
    """Forces of opposite signs cost the constant no energy."""
    case = floating(0)
    forces = np.zeros(case.matrix.shape[0])
    forces[:2] = noise * case.matrix.diagonal()[0] * np.array([1, -1])
    system = system_of(case.with_matrix(case.matrix + sp.diags(forces)))
    assert outcome(lambda: singularity.check_known_modes(system)) == expected


@pytest.mark.parametrize(("share", "names"), [(1e-4, "determine 'p', so"), (1e-2, "determine 'uF' and 'p', so")])
def test_which_fields_a_singular_system_names(share, names):
    structure = stokes(square(3), multiplier=False).structure
    field = structure.unknowns().field
    mode = np.zeros(len(field))
    mode[field.argmin()], mode[field.argmax()] = np.sqrt(share), 1
    assert names in str(singularity.singular_error(structure, mode))


@pytest.mark.parametrize(("square_size", "is_used"), [(1e-9, False), (1e-7, True)])
def test_which_combination_of_modes_is_only_rounding(square_size, is_used):
    weights, _ = singularity._cheapest_combinations(np.diag([1, square_size])[None], np.diag([1.0, 0])[None])
    assert abs(weights[0]) == pytest.approx([0, 1] if is_used else [1, 0])


# multigrid/hierarchy.py


def hierarchy_of(case, **options):
    system = system_of(case)
    return Hierarchy(system.algebra, system.matrix, case.structure, True, **options)


@pytest.mark.parametrize(("least", "is_single"), [(1e-3, True), (3e-6, False)])
def test_single_precision_needs_a_fair_condition(least, is_single):
    assert hierarchy_of(floating(least, 8)).is_single == is_single


@pytest.mark.parametrize(("contrast", "is_single"), [(1e14, True), (1e17, False)])
def test_single_precision_needs_a_moderate_range(contrast, is_single):
    diagonal = np.geomspace(1, contrast, scalar().matrix.shape[0])
    assert hierarchy_of(scalar().with_matrix(sp.diags(diagonal))).is_single == is_single


def test_single_precision_is_not_tried_on_a_wide_mesh():
    assert not hierarchy_of(poisson(square(150), k=0, c=1e5)).is_single


@pytest.mark.parametrize(("least", "trusted"), [(0.1, 1e-5), (2e-4, 3e-4)])
def test_how_far_single_precision_is_trusted(least, trusted):
    assert trusted < hierarchy_of(floating(least, 8)).trusted_reduction < 100 * trusted


@pytest.mark.parametrize(("least", "expected"), [(1e-8, False), (1e-10, True)])
def test_when_a_hierarchy_may_hide_a_null_vector(least, expected):
    assert hierarchy_of(floating(least, 8)).may_be_singular == expected


def test_the_coarse_shift_leaves_a_small_eigenvalue_as_it_is():
    assert hierarchy_of(floating(1e-4, 8)).smallest == pytest.approx(
        hierarchy_of(floating(1e-4, 8), double=True).smallest, rel=0.05
    )


@pytest.mark.parametrize(("least", "is_singular"), [(3e-13, False), (1e-14, True)])
def test_which_last_level_is_singular(least, is_singular):
    """The null vector is spread over all rows, so that the entries of the inverse are far below 1 / least."""
    matrix = np.eye(200) - (1 - least) / 200
    assert hierarchy._transposed_inverse(sp.csr_matrix(matrix))[1] == is_singular


def test_levels_and_blocks_stay_small():
    case = poisson(square(40), k=0)
    assert len(hierarchy_of(case)._levels) > 1
    one_node = SimpleNamespace(node_starts=np.array([0, 100]), node_entity=np.zeros(1), node_entity_dim=np.ones(1))
    assert hierarchy._group_rows(one_node, None).shape == (4, 25)


@pytest.mark.parametrize(("share", "depth", "visits"), [(0.05, 1, 1), (0.25, 1, 2), (0.05, 2, 2), (0.6, 2, 1)])
def test_only_a_cheap_level_is_visited_twice(share, depth, visits):
    assert hierarchy._visits(share, depth) == visits
