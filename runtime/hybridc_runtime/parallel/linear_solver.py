"""Solve a distributed system with KSP, and check what it returns."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.errors import HybridcWarning, SolveError
from hybridc_runtime.parallel.accuracy import Accuracy
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.collective import on_all
from hybridc_runtime.parallel.incompressible import flow_saddle, solid_saddle
from hybridc_runtime.parallel.libraries import mpi, petsc
from hybridc_runtime.parallel.matrices import DistributedMatrix, Shell, set_near_null_space, vector_of
from hybridc_runtime.parallel.options import in_force, using_petsc
from hybridc_runtime.parallel.preconditioners import Preconditioners
from hybridc_runtime.parallel.scaling import Scaling, equilibrate
from hybridc_runtime.solvers.accuracy import check_residual
from hybridc_runtime.solvers.singularity import ADVICE

_TOLERANCE, _ROUGH_TOLERANCE = 1e-13, 1e-3
_REFINEMENTS = 3  # for components that lag behind the others
_SOLVES_PER_CLEANUP = 20
_ROUND_OFF = 8 * np.finfo(float).eps  # the residual that rounding leaves, relative to the scaled solution
_PATIENCE = {"saddle": 100, "multilevel": 200, "schwarz": 1000}  # iterations in which the residual must fall tenfold
_PROBED_UNKNOWNS = 20_000  # below this, an extra solve to look for null vectors of any kind is cheap
_SINGULAR = 1e-13  # a bound on the smallest singular value of the scaled matrix


class PetscSolver:
    """Keeps the preconditioner of one matrix. It takes a rank's share of the matrix and of each right-hand side."""

    def __init__(
        self, share: sp.csr_matrix, modes: RankModes, options: Mapping[str, Any], tolerance: float | None
    ) -> None:
        self.info: dict[str, Any] = {"linear_solver": "none", "iterations": 0, "residual": 0.0}
        self._layout = layout = modes.layout
        self._comm, self._options, self._modes, self._tolerance = layout.comm, options, modes, tolerance
        if not layout.totals["unknowns"]:
            return
        if not on_all(self._comm, np.isfinite(share.data).all()):
            raise SolveError("The global matrix holds NaN or infinity. Check the coefficients and the form.")
        scaling = equilibrate(share, modes)
        self._random, self._solves = np.random.default_rng(self._comm.rank), 0
        self._transposed: PetscSolver | None = None
        with using_petsc():
            petsc().garbage_cleanup(self._comm)  # PETSc frees a distributed object only when all ranks ask
            self._given = {**petsc().Options().getAll(), **options}
            matrix = DistributedMatrix(layout, share)
            matrix.scale(scaling.rows, scaling.columns)
            self._use(matrix, scaling)
            self._check_known_modes()
            if not self._given.keys() & {"ksp_type", "pc_type"}:
                self._look_for_pressures(share, scaling)
        self._probed = any(name.startswith(("ksp_", "pc_")) for name in self._given)

    def _use(self, matrix: DistributedMatrix, scaling: Scaling) -> None:
        layout = self._layout
        self._matrix, self._operator = matrix, matrix.operator()
        self._rows, self._columns = layout.own_rows(scaling.rows), layout.own_rows(scaling.columns)
        self._accuracy = Accuracy(self._modes, self._times, self._columns)
        symmetric = self._is_symmetric(~scaling.is_constraint[: layout.owned])
        self._recipes = recipes = Preconditioners(matrix.sparse, self._modes, scaling, symmetric)
        set_near_null_space(matrix.sparse, recipes.scaled_modes(np.arange(layout.owned)), self._comm)
        self._stages = [("fgmres", "multilevel"), ("fgmres", "schwarz")]
        if symmetric and not layout.border and not recipes.is_saddle_point:
            self._stages.insert(0, ("cg", "multilevel"))
        if not recipes.has_elliptic_part:
            del self._stages[:-1]
        if self._given.keys() & {"ksp_type", "pc_type", "ksp_max_it"}:
            del self._stages[1:]
        self._ksp: Any = None

    def _look_for_pressures(self, share: sp.csr_matrix, scaling: Scaling) -> None:
        recipes, layout = self._recipes, self._layout
        if not (self._modes.vectors and recipes.has_elliptic_part and self._is_symmetric(np.ones(layout.owned))):
            return
        if on_all(self._comm, np.abs(self._matrix.rows[:, ~recipes.is_constraint]).max(initial=0) < 1e-8):
            find = flow_saddle if recipes.is_saddle_point else solid_saddle
            recipes.incompressible = find(share, self._modes, scaling)
        if recipes.incompressible is not None:
            self._stages[: "ksp_max_it" in self._given] = [("fgmres", "saddle")]

    def solve(self, share: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With the matrix or its transpose."""
        layout = self._layout
        if not layout.totals["unknowns"]:
            return np.zeros(layout.free)
        with using_petsc():
            self._solves += 1
            if not self._solves % _SOLVES_PER_CLEANUP:
                petsc().garbage_cleanup(self._comm)
            solver = self._transpose() if transposed and not self._modes.assembler.symmetric else self
            x = solver._solve_checked(layout.own_rows(layout.collect(layout.padded(share))))
        self.info = solver.info
        return layout.spread(x)

    def _transpose(self) -> PetscSolver:
        if self._transposed is None:
            other, (rows, columns, is_constraint) = copy.copy(self), self._recipes.scaling
            other._use(self._matrix.transposed(), Scaling(columns, rows, is_constraint))
            self._transposed = other
        return self._transposed

    def _solve_checked(self, rhs: np.ndarray) -> np.ndarray:
        rhs, tolerance = self._rows * rhs, self._tolerance or _TOLERANCE
        if not on_all(self._comm, np.isfinite(rhs).all()):
            raise SolveError("The global right-hand side holds NaN or infinity. Check the data and the form.")
        unit = self._comm.allreduce(np.abs(rhs).max(initial=0), mpi().MAX)
        rhs /= unit or 1
        if not self._probed and (self._layout.totals["unknowns"] < _PROBED_UNKNOWNS or not unit):
            self._probe()
        x, iterations, _ = self._solve(rhs, tolerance)
        residual = self._accuracy.residual(rhs, x, tolerance)
        is_users = bool(self._given.keys() & {"ksp_rtol", "ksp_atol"})
        for _ in range(0 if is_users else _REFINEMENTS):
            # CG watches the preconditioned residual, and a given tolerance bounds the true one.
            if residual.lagging or (residual.size > (self._tolerance or 1) and not residual.is_rounding):
                size = self._norm(residual.vector)
                reduction = tolerance if residual.lagging else 0.1 * tolerance / residual.size
                correction, more, _ = self._solve(residual.vector / size, reduction)
                x, iterations = x + size * correction, iterations + more
                residual = self._accuracy.residual(rhs, x, tolerance)
        name = f"petsc ({self._ksp.getType()}, {self._pc.getType()})"
        if not is_users:
            check_residual(name, residual, tolerance)
            self._accuracy.warn_if_spoilt(rhs, x, lambda load: self._solve(load, _ROUGH_TOLERANCE)[0])
        self.info = {"linear_solver": name, "iterations": iterations, "residual": float(residual.size)}
        return unit * self._columns * x

    def _norm(self, x: np.ndarray) -> float:
        return math.sqrt(self._comm.allreduce(float(x @ x)))

    def _times(self, x: np.ndarray) -> np.ndarray:
        product = np.zeros(len(x))
        self._operator.mult(vector_of(x, self._comm), vector_of(product, self._comm))
        return product

    def _is_symmetric(self, chosen: np.ndarray) -> bool:
        """Whether the block of these owned rows is."""
        x, y = self._random.uniform(-1, 1, (2, len(self._rows))) * np.append(chosen, self._rows[len(chosen) :] * 0)
        return abs(self._comm.allreduce(x @ self._times(y) - y @ self._times(x))) <= 1e-9 * self._norm(x)

    def _check_known_modes(self) -> None:
        """Raise if a combination of the near-null space is a null vector, row by row."""
        modes = self._layout.own_rows(self._modes.near_null_space).T / self._columns
        gram = self._comm.allreduce(modes @ modes.T)
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        modes = (axes[:, sizes > 1e-7] / np.sqrt(sizes[sizes > 1e-7]) / lengths[:, None]).T @ modes
        if not len(modes):
            return
        images = np.array([self._times(mode) for mode in modes])
        weights = np.linalg.eigh(self._comm.allreduce(images @ images.T))[1][:, 0]
        mode, image = weights @ modes, weights @ images
        peak, noise = (self._comm.allreduce(np.abs(each).max(initial=0), mpi().MAX) for each in (mode, image))
        if noise <= 1e-7 * peak and abs(self._comm.allreduce(mode @ image)) <= _SINGULAR:
            raise self._singular(mode)

    def _probe(self) -> None:
        """Solve with a random load: no singular matrix allows that, and a nearly singular one answers hugely."""
        load = self._random.uniform(-1, 1, len(self._rows))
        tolerance = 1e-3 / math.sqrt(self._layout.totals["unknowns"])
        mode, _, residual = self._solve(load, tolerance)
        if residual > 100 * tolerance or self._norm(load) < _SINGULAR * self._norm(mode):
            raise self._singular(mode)
        self._probed = True

    def _singular(self, mode: np.ndarray) -> SolveError:
        fields = self._modes.fields
        shares = np.bincount(self._layout.own_rows(self._modes.labels[0]), mode**2, len(fields))
        weights = self._comm.allreduce(shares.astype(float))
        names = " and ".join(repr(fields[i].name) for i in np.flatnonzero(weights > 1e-3 * weights.max()))
        return SolveError(
            f"The global system is singular: the equations do not determine {names or 'every unknown'}, "
            f"so it has no solution or many. {ADVICE}"
        )

    def _solve(self, rhs: np.ndarray, tolerance: float) -> tuple[np.ndarray, int, float]:
        """The solution, the iterations and the true relative residual, from the first stage that converges."""
        iterations, size = 0, self._norm(rhs) or 1.0
        while True:
            x = np.zeros(len(rhs))
            reason = self._iterate(rhs, x, tolerance)
            iterations += self._ksp.getIterationNumber()
            residual, x_size = self._norm(rhs - self._times(x)) / size, self._norm(x) / size
            is_last = len(self._stages) == 1
            if reason > 0 and math.isfinite(residual) and is_last:
                return x, iterations, residual
            wanted = math.inf if reason > 0 and self._given.keys() & {"ksp_rtol", "ksp_atol"} else 100 * tolerance
            if residual <= wanted + min(100 * _ROUND_OFF * x_size, 1e-4):
                return x, iterations, residual
            if is_last:
                names = {value: name for name, value in vars(petsc().KSP.ConvergedReason).items() if name.isupper()}
                raise SolveError(
                    f"PETSc's solver stopped with {names.get(reason, reason)} after {iterations} iterations, at a "
                    f"relative residual of {residual:.1e}. The global system is singular, or needs other "
                    f"petsc_options. If it is singular: {ADVICE}"
                )
            del self._stages[0]
            self._ksp = None

    def _iterate(self, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> int:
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
            warnings.warn(f"PETSc did not use the petsc_options {', '.join(unused)}.", HybridcWarning, 2)
        return self._ksp.getConvergedReason()

    def _solve_with_pressures(self, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> None:
        """The given system and its stresses see the pressures' residual divided by the compliance."""
        saddle, owned = self._recipes.incompressible, self._layout.owned
        assert saddle is not None
        load, unknowns = np.zeros((2, owned + len(saddle.schur)))
        load[:owned] = rhs / self._rows * saddle.scaling.rows[:owned]
        self._ksp.setTolerances(rtol=max(tolerance * saddle.compliance, _ROUND_OFF / 8))
        self._ksp.solve(vector_of(load, self._comm), vector_of(unknowns, self._comm))
        x[:] = unknowns[:owned] * saddle.scaling.columns[:owned] / self._columns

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
            self.floor = _ROUND_OFF * ksp.buildSolution().norm() if iteration and is_true_residual else 0.0
        if residual < self.floor:
            return reasons.CONVERGED_ATOL
        return reasons.DIVERGED_BREAKDOWN if iteration - self.best_at > self.patience else reasons.ITERATING
