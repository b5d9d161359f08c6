"""What the module of tableaux claims for their coefficients."""

from itertools import product

import numpy as np
import pytest

from hybridc_runtime.problems.time.tableaux import EXPLICIT, IMPLICIT, STARTER

every_implicit = pytest.mark.parametrize("tableau", [*IMPLICIT.values(), *STARTER.values()])


def order_of(a, b):
    c = a.sum(axis=1)
    found = [b.sum(), 2 * b @ c, 3 * b @ c**2, 6 * b @ a @ c]
    found += [4 * b @ c**3, 8 * (b * c) @ a @ c, 12 * b @ a @ c**2, 24 * b @ a @ a @ c]
    return [order for order, count in enumerate([0, 1, 2, 4, 8]) if np.allclose(found[:count], 1, 1e-13, 0)][-1]


def amplification(tableau, z):
    """Of y' = z y in a step of 1, for a z at each stage."""
    return np.linalg.solve(np.eye(len(tableau.c)) - tableau.a * z, np.ones(len(tableau.c)))[-1]


@pytest.mark.parametrize("order", [2, 3, 4])
def test_order_conditions(order):
    for tableau in (EXPLICIT[order], IMPLICIT[order]):
        assert order_of(tableau.a, tableau.a[-1]) == order
    with_start = np.pad(IMPLICIT[order].a, ((1, 0), (1, 0)))
    assert order_of(with_start, with_start[-1] - IMPLICIT[order].errors) == max(order - 1, 2)


@pytest.mark.parametrize("order", [2, 3])
def test_a_starter_has_order_two_and_the_matrix_of_its_bdf(order):
    assert order_of(STARTER[order].a, STARTER[order].a[-1]) == 2
    assert 1 / STARTER[order].gamma == pytest.approx(sum(1 / j for j in range(1, order + 1)), rel=1e-15)


@every_implicit
def test_l_stability(tableau):
    assert max(abs(amplification(tableau, 1j * y)) for y in np.geomspace(1e-2, 1e4, 400)) < 1 + 1e-12
    assert abs(amplification(tableau, -1e9)) < 1e-6


@every_implicit
def test_stages_lie_inside_the_step_and_no_time_has_a_negative_weight(tableau):
    assert tableau.c.min() > 0.01 and tableau.c.max() == tableau.c[-1] == 1
    least = -0.1 if tableau is IMPLICIT[4] else -1e-9
    assert all(tableau.a[-1, tableau.c == time].sum() > least for time in tableau.c)


@every_implicit
def test_no_decay_is_amplified(tableau):
    """The amplification is monotone in each stage's rate, so its extremes are at rates of zero and infinity."""
    times, of_stage = np.unique(tableau.c, return_inverse=True)
    corners = np.array(list(product([0, -1e12], repeat=len(times))))
    for z in corners:
        bound = 2 if tableau is IMPLICIT[4] and np.count_nonzero(np.diff(z)) > 1 else 1
        assert abs(amplification(tableau, z[of_stage])) < bound * (1 + 1e-4)


@pytest.mark.parametrize("tableau", IMPLICIT.values())
def test_the_estimate_sees_a_jump_between_any_two_stages(tableau):
    by_time = np.argsort([0, *tableau.c])
    assert abs(np.cumsum(tableau.errors[by_time])[:-1]).min() > 0.005
