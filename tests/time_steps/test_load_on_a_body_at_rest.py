"""A load that sets in at one of the output times moves a displacement only through its velocity."""

import numpy as np
import pytest
from time_forms import PLANE

import hybridc as hc
from hybridc import Dt, dx


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_tolerance_follows_an_oscillator_from_rest(order, quick_builds):
    U = hc.MixedSpace(u=hc.CellSpace(PLANE, 0), w=hc.CellSpace(PLANE, 0))
    (u, w), (v, z) = hc.TrialFunctions(U), hc.TestFunctions(U)
    F = (Dt(u) - w) * v * dx + (Dt(w) + u - hc.Coefficient(PLANE, "f")) * z * dx
    solver = hc.compile(hc.Problem(F == 0)).Solver(hc.meshes.unit_square(1))
    *_, solution = solver.steps({}, [0, 1, 6], hc.schemes.DIRK(order, tolerance=1e-5), f=lambda x, t: float(t > 1))
    assert solution["u"].integrate() == pytest.approx(1 - np.cos(5), abs=1e-3)
