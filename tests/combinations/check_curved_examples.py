"""Every example on a coarse curved mesh agrees with a fine straight one.

`make test-combinations` runs this file.
"""

from dataclasses import dataclass, field

import numpy as np
import pytest
from shared_files import ROOT
from sympy import cos, exp, pi
from sympy.abc import t, x, y

import hybridc as hc

pytestmark = pytest.mark.usefixtures("quick_builds")
FORMS = [path for path in sorted(ROOT.glob("examples/*.py")) if "\ndef problem(" in path.read_text(encoding="utf-8")]
COARSE = 4
AGREEMENT = 2.5e-3  # relative. Each test also checks that the coarse mesh's straight twin misses it


@dataclass(frozen=True)
class Example:
    data: dict
    output: str = "u"  # whose L2 norm is compared
    tags: dict = field(default_factory=dict)  # the form's facet tags, as sides of the mesh
    start: dict | None = None  # of a form with Dt
    end: float = 0.1
    parameters: dict = field(default_factory=dict)
    fine: int = 24  # intervals of the straight mesh


def roof(along):
    return 1 + np.sin(np.pi * along) / 4


def arch(n, dim, tags):
    """A square or a cube under a curved roof."""
    box = hc.meshes.unit_square(n) if dim == 2 else hc.meshes.unit_cube(n)
    box.tag_cells("fluid", lambda p: p[0] < 0.5)
    box.tag_cells("porous", lambda p: p[0] > 0.5)
    box.tag_facets("fractures", lambda p: np.isclose(p[0], 0.5))
    for tag, sides in tags.items():
        box.tag_facets(tag, box.facets_tagged(sides))
    return box.transformed(lambda p: [*p[:-1], p[-1] * roof(p[0])]).curved("top", lambda p: p[-1] - roof(p[0]))


SCALAR = {"f": 3 + x, "g": x * y}
SWIRL = {"f": [y, 1], "g": [y / 4, -x / 8]}
CHANNEL = {"inlet": "left", "outlet": "right", "walls": "bottom", "obstacle": "top"}
POISSON = "adaptive", "dg", "hdg", "hho", "hho_mixed", "vem", "vem_nonconforming", "weak_galerkin"
EXAMPLES = {
    **{f"poisson_{method}": Example(SCALAR) for method in POISSON},
    "advection_diffusion_hho": Example({**SCALAR, "kappa": 0.5}),
    "anisotropic_diffusion_hho": Example({**SCALAR, "K": [[2, 0.5], [0.5, 1]]}),
    "biot_hho": Example(
        {"lam": 1, "mu": 1, "alpha": 1, "storage": 0.1, "mobility": 1000, "load": t},
        tags={"walls": ("left", "right"), "base": "bottom", "drain": "top"},
        start={},
    ),
    "cook_membrane": Example({"traction": [0, 1], "lam": 0, "mu": 1}, tags={"left": "bottom", "right": "top"}),
    "elasticity_hho": Example(SWIRL),
    "euler_dg": Example({}, "density", start={"w": [1 + x * y / 4, 0, 0, 2.5]}, end=1e-3),  # it has no walls
    "fractured_darcy_hho": Example({**SCALAR, "g_fracture": x * y}, "p"),
    "heat_hho": Example({**SCALAR, "dt": 0.5, "oldT": x * y, "oldF": x * y, "olderT": y}),
    "helmholtz_hho": Example({"g": exp(1j * (x + y)), "f": 1, "kappa": 2}),
    "laplace_eigen_hho": Example({}),
    "magnetostatics_ddr": Example({"J": [0, 0, 1]}, "curl_H", parameters={"k": 0}, fine=8),
    "maxwell_eigen_ddr": Example({}),
    "navier_stokes_hho": Example({**SWIRL, "nu": 0.1}),
    "neo_hookean_hho": Example({"f": [y, 1], "g": [y / 40, -x / 80]}),
    "optimal_control_hho": Example({"f": 1, "u_d": 1 + x, "alpha": 0.05, "z_a": 0, "z_b": 1}),
    "patch_recovery": Example({"u": cos(x + 2 * y)}, "recovered"),
    "plasticity_hho": Example({"mu": 1, "bulk": 2, "sigma_y": 1, "pressure": 0.1}, tags={"loaded": "top"}),
    "plate_eigen_hho": Example({}),
    "poisson_periodic": Example({"f": x + y / 4}),
    "reservoir_hho": Example({"permeability": [1, 2], "well_index": 1, "well_pressure": 3}, "p"),
    "stokes_darcy_hho": Example({**SWIRL, "source": 1, "g_pore": y}),
    "stokes_hho": Example(SWIRL),
    "stokes_pressure_robust": Example(SWIRL),
    "topology_optimisation": Example(
        {"rho": 0.8, "load": [0, -1], "lam": 0}, tags={"support": "bottom", "loaded": "top"}
    ),
    "transient_heat_hho": Example({"f": 3 + x * t, "g": x * y}, start={"uT": x * y}),
    "unsteady_flow_hho": Example({"g": [t * y, 0]}, tags=CHANNEL, start={}),
    "waves_hho": Example({}, "p", start={"pT": 2 + cos(pi * x)}),
}


def figure(compiled, example, mesh):
    solver = compiled.Solver(mesh, threads=1)
    if example.start is not None:
        scheme = hc.schemes.BDF(2, dt=example.end / 2)
        (solution,) = solver.steps(example.start, [0, example.end], scheme, **example.data)
    elif not example.data:
        return solver.eigenpairs(1)[0][0]
    else:
        solution = solver.solve(**example.data)
    return solution[example.output].l2_error(0)


@pytest.mark.parametrize("path", FORMS, ids=lambda path: path.stem)
def test_example(path):
    example = EXAMPLES[path.stem]
    compiled = hc.compile(path, **example.parameters or {"dim": 2, "k": 2})
    coarse = arch(COARSE, compiled.Solver.dim, example.tags)
    found = figure(compiled, example, coarse)
    reference = figure(compiled, example, arch(example.fine, compiled.Solver.dim, example.tags).skeleton)
    assert found == pytest.approx(reference, rel=AGREEMENT)
    assert figure(compiled, example, coarse.skeleton) != pytest.approx(reference, rel=AGREEMENT)
