"""The one ordering of monomials, shared by kernels, fields and saved solutions."""

from functools import cache
from itertools import product
from math import comb


def count(dim: int, degree: int) -> int:
    """Dimension of the polynomials of total degree at most `degree` in `dim` variables."""
    return comb(degree + dim, dim) if degree >= 0 else 0


@cache
def exponents(dim: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """Exponents by total degree, then with the earlier variables' powers descending: 1, x, y, xx, xy, yy, ..."""
    powers = (p for p in product(range(degree, -1, -1), repeat=dim) if sum(p) <= degree)
    return tuple(sorted(powers, key=sum))
