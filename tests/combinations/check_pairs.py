"""Every pair of features gives the exact solution, or is refused by name. `make test-combinations` runs this file.

The pairs with MPI run on the ranks that tests/mpi/test_ranks.py starts.
"""

import os
import re
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest
import sympy
from combinations.geometry import build_mesh, by_tag, north, x, y
from combinations.model import END, MIDDLE, UNREAD, Case, Model, control, t
from combinations.table import PAIRS, refusal_of

import hybridc as hc

pytestmark = [pytest.mark.usefixtures("quick_builds"), pytest.mark.filterwarnings("error::hybridc.HybridcWarning")]


class OnPatches:
    """Solves on two patches that are both the whole mesh, and gives the second one's solution."""

    def __init__(self, compiled, mesh):
        cells = range(mesh.num_cells)
        self.solver = hc.PatchSolver(compiled, hc.Patches(mesh, [cells, [], cells]), threads=1)

    def solve(self, **data):
        return self.solver.solve(**data)[2]


class Run:
    """Solves a model in two halves, and with `restart` passes each half's solution through a file."""

    def __init__(self, model, comm, folder):
        self.model, self.case, self.comm, self.folder = model, model.case, comm, folder
        self.compiled = hc.compile(model.problem)
        self.solver = self._solver_on(build_mesh(self.case))

    def _solver_on(self, mesh):
        if self.case.patches:
            return OnPatches(self.compiled, self.compiled.Solver(mesh, comm=self.comm).mesh if self.comm else mesh)
        return self.compiled.Solver(mesh, comm=self.comm, linear_solver=self.case.linear_solver, threads=1)

    def _handed_on(self, solution):
        if not self.case.restart:
            return solution
        solution.save(self.folder / "saved.npz")
        loaded = hc.load(self.folder / "saved.npz", comm=self.comm)
        self.solver = self._solver_on(loaded.mesh)
        return loaded

    def steady(self):
        first = self._handed_on(self.solver.solve(**self.model.data_at(MIDDLE)))
        states = {"kept": first["kept"]} if self.model.updates else {}
        return self._handed_on(self.solver.solve(**self.model.data_at(END), **states))

    def in_time(self):
        data, scheme = self.model.data_at(), self.case.scheme()
        start, times = {"uT": by_tag(self.case, at(0, self.model.exact), UNREAD)}, [0, MIDDLE, END]
        if self.case.restart:
            (half,) = self.solver.steps(start, times[:2], scheme, **data)
            start = self._handed_on(half)
            times = [start.t, END]
        *_, last = self.solver.steps(start, times, scheme, **data)
        assert last.t == END
        return self._handed_on(last)

    def first_mode(self):
        (value,), (mode,) = self.solver.eigenpairs(1, **self.model.data_at(END))
        return value, self._handed_on(mode)


def at(time, exact):
    return sympy.sympify(exact).subs({t: time, control: 1})


def error_of(case, name, found, exact):
    if not isinstance(found, hc.Field):
        return abs(found - complex(exact))
    if name == "uV":  # a vertex has no cell tag
        halves = (exact.subs(north, 0), y < 0.5), (exact.subs(north, 1), True)
        return found.l2_error(sympy.Piecewise((0, x < -1e-9), *halves))
    return found.l2_error(by_tag(case, exact, 0))


def errors_of(pair, comm, folder):
    case = Case(**pair[0].choices, **pair[1].choices)
    model = Model(case, pair)
    run, errors, scale = Run(model, comm, folder), {}, 1
    if case.eigenvalues:
        value, solution = run.first_mode()
        errors["eigenvalue"] = abs(value - model.eigenvalue)
        scale = case.dtype(solution["total"]) / case.dtype(at(END, model.expected["total"]))
    else:
        solution = run.in_time() if case.scheme else run.steady()
    for name, exact in model.expected.items():
        errors[name] = error_of(case, name, solution[name], scale * at(END, exact)) / abs(scale)
    if case.gradient:
        exact = at(END, model.expected["total"].diff(control))
        errors["gradient"] = abs(solution.gradient("total", "control") - complex(exact))
    if case.linear_solver == "iterative" and not case.mpi:
        assert "iterative" in solution.info.linear_solver
    return errors


@contextmanager
def ranks_and_folder(pair):
    with tempfile.TemporaryDirectory() as folder:
        if not any(feature.choices.get("mpi") for feature in pair):
            yield None, Path(folder)
            return
        if not os.environ.get("HYBRIDC_TEST_MPI"):
            pytest.skip("run by `make test-mpi`")
        from mpi4py import MPI

        yield MPI.COMM_WORLD, Path(MPI.COMM_WORLD.bcast(folder))
        MPI.COMM_WORLD.barrier()


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(feature.name for feature in pair))
def test_pair(pair):
    refusal = refusal_of(pair)
    with ranks_and_folder(pair) as (comm, folder):
        if refusal and not issubclass(refusal.error, Warning):
            with pytest.raises(refusal.error, match=re.escape(refusal.words)):
                errors_of(pair, comm, folder)
            return
        with pytest.warns(refusal.error, match=re.escape(refusal.words)) if refusal else nullcontext():
            errors = errors_of(pair, comm, folder)
        assert np.max(list(errors.values())) < max(feature.error for feature in pair), errors
