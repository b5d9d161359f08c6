import hashlib
from fractions import Fraction
from math import factorial, prod

import numpy as np
import pytest

from hybridc_runtime.errors import DataError
from hybridc_runtime.monomials import exponents
from hybridc_runtime.quadrature import MAX_DEGREE, simplex_rule


@pytest.mark.parametrize("dim", range(4))
@pytest.mark.parametrize("degree", [*range(23), 31, MAX_DEGREE])
def test_rules_are_exact_positive_and_interior(dim, degree):
    points, weights = simplex_rule(dim, degree)
    assert points.shape == (len(weights), dim)
    assert weights.min() > 0 and (points > 0).all() and points.sum(axis=1).max() < 1
    powers = exponents(dim, degree)
    for p in powers[:: -max(1, len(powers) // (700 if degree < 15 else 40))]:
        exact = Fraction(factorial(dim) * prod(map(factorial, p)), factorial(sum(p) + dim))
        assert weights @ (points ** np.array(p, int)).prod(axis=1) == pytest.approx(float(exact), rel=1e-14, abs=0)
    assert weights.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("dim", "counts"),
    [(2, [1, 1, 3, 6, 6, 7, 12, 15, 16, 19, 25, 28, 33, 37, 42]), (3, [1, 1, 4, 8, 14, 14, 24, 35, 46, 59, 81])],
)
def test_low_degree_rules_are_compact_and_ignore_vertex_order(dim, counts):
    corners = np.random.default_rng(0).normal(size=(dim + 1, dim))
    for degree, count in enumerate(counts):
        points, weights = simplex_rule(dim, degree)
        assert len(weights) <= count
        a, b = (weights @ np.sin(9 * (v[0] + points @ (v[1:] - v[0])))[:, 0] for v in (corners, np.roll(corners, 1, 0)))
        assert a == pytest.approx(b, abs=1e-13)


def test_gauss_rules_have_the_same_bits_everywhere():
    points, weights = simplex_rule(3, 40)
    digest = hashlib.sha256(points.astype("<f8").tobytes() + weights.astype("<f8").tobytes()).hexdigest()
    assert digest[:16] == "209a84f16143d741"
    with pytest.raises(ValueError, match="read-only"):
        weights[0] = 0


@pytest.mark.parametrize("degree", [-1, MAX_DEGREE + 1, 2.0, True, "3", None])
def test_bad_degrees_are_refused(degree):
    with pytest.raises(DataError, match="from 0 to 60"):
        simplex_rule(2, degree)
