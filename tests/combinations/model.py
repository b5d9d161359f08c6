"""One manufactured problem, to which each feature adds its part.

    w (Dt(u) + c u + the features' terms) - div(nu w grad u) = f

It has Dirichlet values at x = 0 and a given flux on the other sides. The method is HHO of degree 2, whose spaces hold
the exact solution, so the only error is that in time. SymPy makes the data from the exact solution.

For an eigenproblem each load f v becomes (f / exact) u v. The exact solution is positive, so it is the first mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import sympy
from combinations.geometry import WAVE, by_tag, east, integral, x, y, z

import hybridc as hc
from hybridc import dF, dot, dS, ds, dx, grad, inner, jump

t, control = sympy.symbols("t control", real=True)
MIDDLE, END = 0.125, 0.25  # every run stops at both times
RULE = 6  # one rule for a term and for its load, so that they cancel point by point
UNREAD = 99  # data in the cells beyond the body, which must reach no result


@dataclass(frozen=True)
class Case:
    """What the features may choose."""

    dim: int = 2
    rows: int = 2
    bulge: float = 0
    inner_bulge: float = 0
    periodic: bool = False
    on: str | None = None
    split: str | None = None
    dtype: type = float
    weighted: bool = False
    diffusivity: float = 1
    scheme: Callable | None = None
    eigenvalues: bool = False
    gradient: bool = False
    linear_solver: str = "auto"
    restart: bool = False
    mpi: bool = False
    patches: bool = False


class Model:
    """The form, its data, and in `expected` the exact value of each entry of the solution."""

    def __init__(self, case, features):
        self.case, self.domain = case, hc.Domain(case.dim, dtype=case.dtype)
        self.data, self.updates, self.bcs, self.expected = {}, {}, [], {}
        self.dx = dx(case.on, degree=RULE) if case.on else dx(degree=RULE)
        self.control = hc.Constant(self.domain, "control") if case.gradient else 1
        self.weight, self.exact_weight = (hc.SpatialCoordinate(self.domain)[0], x) if case.weighted else (1, 1)
        self.nu, self.exact_nu = self.constant("nu", case.diffusivity * 4 / case.rows**2)
        self._choose_solution()

        spaces = {
            "uT": hc.CellSpace(self.domain, 2, on=case.on),
            "uF": hc.FacetSpace(self.domain, 2, on=case.on, split=case.split),
        }
        for feature in features:
            spaces |= feature.spaces(self.domain, case)
        mixed = hc.MixedSpace(**spaces)
        self.trial, self.test = dict(zip(spaces, hc.TrialFunctions(mixed))), dict(zip(spaces, hc.TestFunctions(mixed)))
        self.u, self.v = self.trial["uT"], self.test["uT"]

        self._start_form()
        for feature in features:
            feature.terms(self)
        self.problem = self._finish_form()

    def _choose_solution(self):
        case = self.case
        phase = 1 + sympy.I / 2 if case.dtype is complex else 1
        scale = control if case.gradient else 1
        slope = sympy.exp(-t) * scale**2 / phase
        self.continuous = 2 + sympy.sin(t) + slope * x + phase * sympy.cos(2 * t) * scale * WAVE
        self.continuous += (case.dim - 2) * z**2 / (2 + t)
        self.exact = self.continuous + (slope * east if case.split else 0)  # the jump is the flux over nu
        self.eigenvalue = complex(phase) / 4 if case.dtype is complex else 0.25
        self.expected |= {"uT": self.exact, "total": integral(case, self.exact_weight * self.exact)}

    def _start_form(self):
        case, domain, uF, vF = self.case, self.domain, self.trial["uF"], self.test["uF"]
        n, facets = hc.FacetNormal(domain), dF(case.on) if case.on else dF

        @hc.local_operator(hc.CellSpace(domain, 2, shape=(case.dim,)))
        def G(r, w, uT, uF):
            return inner(r, w) * dx == inner(grad(uT), w) * dx + inner((uF - uT) * n, w) * dF

        self.form = self.nu * self.weight * inner(G(self.u, uF), G(self.v, vF)) * self.dx
        self.form += self.nu * inner(self.u - uF, self.v - vF) / hc.CellDiameter(domain) * facets
        if case.split:
            self.form += self.nu * self.weight * inner(jump(uF), jump(vF)) * dS(case.split)

        axes = (x, y, z)[: case.dim]
        flux = sympy.ImmutableMatrix([self.exact_nu * self.exact_weight * self.exact.diff(axis) for axis in axes])
        self.exact_load = -sum(part.diff(axis) for part, axis in zip(flux, axes))
        given_flux = self.load("flux", flux, uF, beyond=0)
        outflow = inner(dot(given_flux, n), vF)
        if case.split and case.inner_bulge:  # the jump matches the flux along x, and not that across the curve
            excess = dot(given_flux, n) - given_flux[0] * hc.sign(n[0])
            self.form -= inner(excess("+"), jump(vF)) * dS(case.split, degree=RULE)
        self.form -= outflow * ds("open", degree=RULE)
        if case.eigenvalues:
            self.form -= outflow * dF("fixed", degree=RULE)
        self.fix(uF, "g", self.exact)

        reaction = 1 + 2j if case.dtype is complex else 1
        exact_reaction = sympy.nsimplify(reaction) * (control if case.gradient else 1)
        self.source(reaction * self.control * self.u, exact_reaction * self.exact, explicit=bool(case.scheme))
        if case.scheme:
            self.source(hc.Dt(self.u), self.exact.diff(t))

    def _finish_form(self):
        if self.case.eigenvalues:
            self.exact_load -= self.eigenvalue * self.exact_weight * self.exact
        form = self.form - inner(self.load("f", self.exact_load, self.u), self.v) * self.dx
        outputs = {"total": self.weight * self.u * self.dx}
        if self.case.eigenvalues:
            return hc.Eigenproblem(form, self.weight * inner(self.u, self.v) * self.dx, outputs=outputs)
        controls = [self.control] if self.case.gradient else []
        return hc.Problem(form == 0, bcs=self.bcs, outputs=outputs, updates=self.updates, controls=controls)

    def source(self, term, exact, explicit=False):
        """Add a term to the equation, and its exact value to the load."""
        form = self.weight * inner(term, self.v) * self.dx
        self.form += hc.explicit(form) if explicit else form
        self.exact_load += self.exact_weight * exact

    def fix(self, field, name, value):
        """Dirichlet values at x = 0. An eigenproblem has its flux there instead."""
        if not self.case.eigenvalues:
            self.bcs.append(hc.DirichletBC(field, self.coefficient(name, value), "fixed"))

    def constant(self, name, value):
        self.data[name] = sympy.sympify(value)
        return hc.Constant(self.domain, name), self.data[name]

    def coefficient(self, name, value, beyond=UNREAD):
        """Data to first order in the control, about 1, which makes the exact solution's derivative the gradient."""
        value = sympy.sympify(value)
        shape = (len(value),) if value.is_Matrix else ()
        self.data[name] = by_tag(self.case, value.xreplace({control: 1}), beyond)
        datum = hc.Coefficient(self.domain, name, shape=shape)
        if not self.case.gradient:
            return datum
        self.data[f"{name} slope"] = by_tag(self.case, value.diff(control).xreplace({control: 1}), beyond)
        return datum + (self.control - 1) * hc.Coefficient(self.domain, f"{name} slope", shape=shape)

    def load(self, name, value, unknown, beyond=UNREAD):
        """An expression that equals `value` at the exact solution. In an eigenproblem it is linear in `unknown`."""
        if self.case.eigenvalues:
            return self.coefficient(name, value / self.exact, beyond) * unknown
        return self.coefficient(name, value, beyond)

    def data_at(self, time=None):
        """The data of a steady solve at that time, or of a whole run."""

        def frozen(value):
            if isinstance(value, dict):
                return {tag: frozen(piece) for tag, piece in value.items()}
            return value if time is None else sympy.sympify(value).subs(t, time)

        return frozen(self.data) | ({"control": 1.0} if self.case.gradient else {})
