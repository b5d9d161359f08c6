import numpy as np
import pytest

import hybridc as hc
from hybridc import dF, dot, dx, grad


@pytest.fixture(scope="module")
def compiled():
    domain = hc.Domain(2)
    cells = hc.CellSpace(domain, 1)
    U = hc.MixedSpace(u=cells, p=cells, uF=hc.FacetSpace(domain, 1))
    (u, p, uF), (v, q, vF) = hc.TrialFunctions(U), hc.TestFunctions(U)
    a = (hc.Constant(domain, "c") * u * v + p * v + 2 * u * q + p * q + dot(grad(u), grad(q))) * dx
    a += (5 * uF * vF - u * vF + 0.1 * uF * q + 0.3 * uF * v) * dF
    return hc.compile(hc.Problem(a == v * dx))


@pytest.mark.parametrize("c", [9.0, 0.0])
def test_kept_factors_solve_with_the_transpose(compiled, c):
    """For any two loads, b . solve(a) = a . transposed_solve(b)."""
    backend = compiled.Solver(hc.meshes.voronoi_square(4))._backend
    assembler = backend.assembler
    operator, _ = assembler.assemble(backend.bind({"c": c}))
    assert operator.pivoted == (c == 0)

    def solve(load, transposed):
        vector, matrix = assembler.condensed(operator, load, transposed), operator.matrix.toarray()
        free = np.linalg.solve(matrix.T if transposed else matrix, vector[: len(matrix)])
        return assembler.recover(operator, vector, free, np.zeros(0), transposed)

    a, b = np.random.default_rng(0).standard_normal((2, assembler.numbering.size))
    assert b @ solve(a, False) == pytest.approx(a @ solve(b, True), rel=1e-9)
    assert b @ solve(a, False) != pytest.approx(a @ solve(b, False), rel=1e-3)
