"""Marking, and the adaptive loop on the L-shape."""

import numpy as np
import pytest

import hybridc as hc


@pytest.mark.parametrize("k", [1, 2])
def test_refinement_recovers_the_optimal_rate_in_unknowns(script, k):
    run = script("poisson_adaptive")
    _, errors, estimates = run.histories[k]
    assert run.rates[k] == pytest.approx((k + 1) / 2, rel=0.1)
    assert (errors < estimates).all() and (estimates < 3 * errors).all()


@pytest.mark.parametrize(
    ("indicators", "fraction", "marked"),
    [
        ([1, 4, 2, 3], 0.3, [1]),
        ([1, 4, 2, 3], 0.5, [1, 3]),
        ([1, 4, 2, 3], 1e-300, [1]),
        ([1, 0, 1e-30, -1e-20], 1, [0, 2]),
        ([2, 1, 2 + 1e-14], 0.1, [0, 2]),
        ([1e308, 0.5e308, 0.9e308], 0.5, [0, 2]),
        ([0, 0], 0.5, []),
    ],
)
def test_mark_takes_the_fewest_cells_that_hold_the_fraction(indicators, fraction, marked):
    assert hc.meshes.mark(indicators, fraction).tolist() == marked


def test_marking_nothing_refines_nothing():
    assert hc.meshes.refine(hc.meshes.unit_square(1), hc.meshes.mark([0, 0])).num_cells == 2


@pytest.mark.parametrize(
    ("indicators", "fraction", "message"),
    [
        ([1, np.nan], 0.5, "cell 1"),
        ([1, 2, -1], 0.5, "cell 2"),
        (3.0, 0.5, "per_cell"),
        ([[1], [1, 2]], 0.5, "for each cell"),
        ([1, 2], 50, "fraction"),
    ],
)
def test_mark_refuses_bad_input(indicators, fraction, message):
    with pytest.raises(hc.DataError, match=message):
        hc.meshes.mark(indicators, fraction)
