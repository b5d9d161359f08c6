"""The route through PETSc's KSP: the methods that suit a system, from the fastest to the most general.

KSP sees the scaled matrix. `LinearSolver` scales it and checks the answers, as for any route. Vectors hold a rank's own
rows, and every method is collective.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.errors import warn
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.libraries import petsc
from hybridc_runtime.parallel.matrices import DistributedMatrix, Shell, set_near_null_space, vector_of
from hybridc_runtime.parallel.options import METHOD_OPTIONS, TOLERANCE_OPTIONS, in_force, options_in_effect, using_petsc
from hybridc_runtime.parallel.petsc_saddles import Saddle, flow_saddle, solid_saddle
from hybridc_runtime.parallel.petsc_split import field_split
from hybridc_runtime.parallel.preconditioners import Preconditioners
from hybridc_runtime.solvers.accuracy import FAILED_RESIDUAL, ROUNDING
from hybridc_runtime.solvers.incompressible import flow_blocks, has_stiff_sample, pressure_rows, solid_blocks
from hybridc_runtime.solvers.krylov import EPSILON, Stalled
from hybridc_runtime.solvers.singularity import check_known_modes, is_worth_probing, probe
from hybridc_runtime.solvers.stopping import DEFAULT_TOLERANCE, ROUND_OFF
from hybridc_runtime.solvers.system import LinearSystem

_SOLVES_PER_CLEANUP = 20
_PATIENCE = {"saddle": 100, "multilevel": 200, "schwarz": 1000}  # iterations in which the residual must fall tenfold
_SLACK = 100  # by which the true residual may exceed the one that a Krylov method watches
_MOST_ROUNDS = 3  # of going on until the true residual meets a given tolerance
_ROUND_AIM = 0.1  # such a round aims at this share of the tolerance, so that it is the last


class PetscRoute:
    """Keeps the preconditioner of one matrix. `options` are the solver's own."""

    def __init__(self, system: LinearSystem, modes: RankModes, options: Mapping[str, Any]) -> None:
        self._system = system
        self._layout = layout = modes.layout
        self._comm = layout.comm
        self._options = options
        self._solves = 0
        self._ksp: Any = None
        self._split = split = field_split(system, modes)
        with using_petsc():
            petsc().garbage_cleanup(self._comm)  # PETSc frees a distributed object only when all ranks ask
            self._given = options_in_effect(options)
            self._matrix = DistributedMatrix(layout, system.matrix.csr)
            self._matrix.scale(split.scaling.rows, split.scaling.columns)
            self._operator = self._matrix.operator()
            check_known_modes(system)
            is_symmetric = system.is_symmetric_with(1.0 * ~(split.is_constraint | layout.is_border))
            self._recipes = Preconditioners(self._matrix.sparse, modes, split, is_symmetric)
            set_near_null_space(self._matrix.sparse, self._recipes.scaled_modes(np.arange(layout.owned)), self._comm)
            if modes.vectors and not self._given.keys() & {"ksp_type", "pc_type"}:
                self._recipes.incompressible = self._incompressible()
        self._stages = self._suitable_stages()
        self._needs_probe = not any(name.startswith(("ksp_", "pc_")) for name in self._given)

    @property
    def name(self) -> str:
        return f"petsc ({self._ksp.getType()}, {self._pc.getType()})"

    def _incompressible(self) -> Saddle | None:
        system, layout, recipes = self._system, self._layout, self._recipes
        if not (recipes.symmetric and recipes.has_elliptic_part):
            return None
        if not recipes.is_saddle_point:
            solid = solid_blocks(system) if not layout.border and has_stiff_sample(system) else None
            return None if solid is None else solid_saddle(layout, solid)
        is_pressure = pressure_rows(system, layout.is_border)
        if is_pressure is None or layout.anywhere((is_pressure != self._split.is_constraint).any()):
            return None
        flow = flow_blocks(system, is_pressure, layout.is_border)
        return None if flow is None else flow_saddle(layout, flow, self._split.scaling, is_pressure)

    def _suitable_stages(self) -> list[tuple[str, str]]:
        """Each is a Krylov method, and the method of `Preconditioners` that goes with it."""
        recipes = self._recipes
        stages = []
        if recipes.incompressible is not None:
            stages.append(("fgmres", "saddle"))
        if recipes.has_elliptic_part:
            if recipes.symmetric and not self._layout.border and not recipes.is_saddle_point:
                stages.append(("cg", "multilevel"))
            stages.append(("fgmres", "multilevel"))
        stages.append(("fgmres", "schwarz"))
        return stages[:1] if self._given.keys() & METHOD_OPTIONS else stages

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution and the number of iterations. Raises Stalled."""
        with using_petsc():
            self._solves += 1
            if not self._solves % _SOLVES_PER_CLEANUP:
                petsc().garbage_cleanup(self._comm)
            if self._needs_probe and is_worth_probing(self._system, rhs):
                probe(self._system, self._respond, is_definite=self._stages[0][0] == "cg")
                self._needs_probe = False
            x, iterations = self._solve(rhs, tolerance or DEFAULT_TOLERANCE)
            if tolerance is None or self._given.keys() & TOLERANCE_OPTIONS:
                return x, iterations
            for _ in range(_MOST_ROUNDS):  # CG watches the preconditioned residual, and a tolerance bounds the true one
                residual, size, x_size = self._system.measure(rhs, x)
                if size <= max(tolerance, ROUNDING * (x_size + 1)):
                    break
                correction, more = self._solve(residual, _ROUND_AIM * tolerance / size)
                x = x + correction
                iterations += more
            return x, iterations

    def _respond(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """To a probe's load. KSP may take the huge iterate of a singular system for one that has met round-off."""
        x = self._solve(load, tolerance)[0]
        if not self._system.measure(load, x)[1] <= _SLACK * tolerance:
            raise Stalled
        return x

    def _solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """By the first stage that converges."""
        layout, scaling = self._layout, self._split.scaling
        load = scaling.rows * rhs
        unit = layout.length(load) or 1.0
        load /= unit
        iterations = 0
        while True:
            scaled = np.zeros(len(load))
            reason = self._iterate(load, scaled, tolerance)
            iterations += self._ksp.getIterationNumber()
            x = unit * scaling.columns * scaled
            vector, residual, x_size = self._system.measure(rhs, x)
            is_last = len(self._stages) == 1
            is_trusted = reason > 0 and (is_last or self._given.keys() & TOLERANCE_OPTIONS)
            allowed = _SLACK * tolerance + min(_SLACK * ROUND_OFF * x_size, FAILED_RESIDUAL)
            if residual <= allowed or (is_trusted and math.isfinite(residual)):
                self._system.known_residual = x, vector
                return x, iterations
            if is_last:
                names = {value: name for name, value in vars(petsc().KSP.ConvergedReason).items() if name.isupper()}
                raise Stalled(
                    f"PETSc's solver stopped with {names.get(reason, reason)} after {iterations} iterations, at a "
                    f"relative residual of {residual:.1e}. The global system is singular, or needs other petsc_options."
                )
            del self._stages[0]
            self._ksp = None

    def _iterate(self, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> int:
        """Run the first stage on the scaled system, and return KSP's reason for stopping."""
        method, kind = self._stages[0]
        defaults = {"ksp_gmres_restart": 200 if kind == "schwarz" else 60}
        if "pc_type" not in self._given:
            defaults.update(self._recipes.defaults(kind))
        defaults = {name: value for name, value in defaults.items() if name not in self._given}
        with in_force({**defaults, **self._options}):  # parts of a preconditioner read options when first applied
            is_new = self._ksp is None
            if is_new:
                self._set_up(method, kind)
            if "ksp_rtol" in self._given:
                tolerance = petsc().Options().getReal("ksp_rtol")
            if kind == "saddle" and not self._recipes.is_saddle_point:
                self._solve_with_pressures(rhs, x, tolerance)
            else:
                self._ksp.setTolerances(rtol=tolerance)
                self._ksp.solve(vector_of(rhs, self._comm), vector_of(x, self._comm))
            unused = [name for name in self._options if not petsc().Options().used(name)]
        if is_new and unused and self._ksp.getIterationNumber() and self._comm.rank == 0:
            warn(f"PETSc did not use the petsc_options {', '.join(unused)}.")
        return self._ksp.getConvergedReason()

    def _solve_with_pressures(self, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> None:
        """The given system and its stresses see the pressures' residual divided by the compliance."""
        saddle, scaling = self._recipes.incompressible, self._split.scaling
        assert saddle is not None
        load, unknowns = np.zeros((2, len(rhs) + len(saddle.schur)))
        load[: len(rhs)] = rhs / scaling.rows * saddle.scaling.rows
        self._ksp.setTolerances(rtol=max(tolerance * saddle.compliance, EPSILON))
        self._ksp.solve(vector_of(load, self._comm), vector_of(unknowns, self._comm))
        x[:] = unknowns[: len(rhs)] * saddle.scaling.columns / scaling.columns

    def _set_up(self, method: str, kind: str) -> None:
        library = petsc()
        self._pc = pc = library.PC().create(self._comm)
        if not self._layout.starts[-1]:
            pc.setOperators(self._matrix.sparse)
            pc.setType("none")
        elif "pc_type" in self._given:
            self._recipes.chosen_by_options(pc)
        else:
            getattr(self._recipes, kind)(pc)
        pc.setUp()
        ksp = library.KSP().create(self._comm)
        if self._layout.border:
            ksp.setOperators(self._operator)
            ksp.getPC().setOptionsPrefix("border_")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(Shell(self._matrix.bordered(pc.apply)))
        else:
            ksp.setPC(pc)
        ksp.setType(method)
        ksp.setTolerances(atol=0, divtol=1e30, max_it=100_000)
        ksp.setFromOptions()
        patience = _PATIENCE["schwarz" if len(self._stages) == 1 else kind]
        ksp.addConvergenceTest(_Watch(math.inf if "ksp_max_it" in self._given else patience))
        self._ksp = ksp


class _Watch:
    """Stops an iteration that has reached round-off, or that makes no headway."""

    def __init__(self, patience: float) -> None:
        self.patience, self.best, self.best_at, self.floor = patience, math.inf, 0, 0.0

    def __call__(self, ksp: Any, iteration: int, residual: float) -> int:
        reasons = petsc().KSP.ConvergedReason
        if iteration == 0 or residual < self.best / 10:
            self.best, self.best_at = residual, iteration
        if iteration % 10 == 0:
            is_true_residual = ksp.getNormType() == petsc().KSP.NormType.UNPRECONDITIONED
            self.floor = ROUND_OFF * ksp.buildSolution().norm() if iteration and is_true_residual else 0.0
        if residual < self.floor:
            return reasons.CONVERGED_ATOL
        return reasons.DIVERGED_BREAKDOWN if iteration - self.best_at > self.patience else reasons.ITERATING
