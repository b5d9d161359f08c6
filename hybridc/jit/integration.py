"""Functionals of data alone, such as fields of earlier solutions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import hybridc_runtime
from hybridc.jit.compiling import compile
from hybridc.language.forms import Form
from hybridc.language.location import form_error
from hybridc.language.problems import Evaluation
from hybridc.language.terminals import TRIAL
from hybridc_runtime.errors import DataError

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


def integrate(form: Form, mesh: Mesh, /, **data: Any) -> Any:
    """The value of a form without trial and test functions. Its `.per_cell` holds each cell's share.

    Args:
        form: An integrand times a measure, or a sum of such.
        mesh: The mesh to integrate over.
        **data: A value for each `Constant` and `Coefficient`, by name.

    Example:
        ```python
        u = hc.Coefficient(hc.Domain(2), "u")
        energy = hc.integrate(hc.dot(hc.grad(u), hc.grad(u)) * hc.dx, mesh, u=solution["u"])
        ```
    """
    if not isinstance(form, Form):
        raise form_error("integrate takes an integrand times a measure, such as f * dx.")
    if TRIAL in form.traits:
        raise form_error(
            "integrate has no unknowns. Use a Coefficient and give it a solution's field, "
            "or name the form in the problem's outputs."
        )
    if not isinstance(mesh, hybridc_runtime.Mesh):
        raise DataError(f"integrate takes a mesh as its second argument, not {type(mesh).__name__}.")
    problem = Evaluation({"integral": form}, mesh.dim)
    dropped_out = (form.domain.declared.keys() if form.domain else set()) - {*problem.data, *problem.states}
    used = {name: value for name, value in data.items() if name not in dropped_out}
    return compile(problem).Solver(mesh).solve(**used)["integral"]
