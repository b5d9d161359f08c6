"""Iterative solves: the methods that suit a system, from the fastest to the most general, and when to move on."""

from __future__ import annotations

import math
import threading
from typing import Protocol

import numpy as np

from hybridc_runtime.errors import CompileError, warn
from hybridc_runtime.solvers.compiled import CompiledAlgebra
from hybridc_runtime.solvers.definite import ConjugateGradients
from hybridc_runtime.solvers.factors import factor_incompletely
from hybridc_runtime.solvers.general import Gmres
from hybridc_runtime.solvers.krylov import NotDefinite, Progress, Stalled
from hybridc_runtime.solvers.preconditioners import block_preconditioner
from hybridc_runtime.solvers.saddle import Solid, flow_stage, solid_stage
from hybridc_runtime.solvers.singularity import check_known_modes, is_worth_probing, probe
from hybridc_runtime.solvers.system import LinearSystem

# Conjugate gradients in either precision, and pressures for a solid: at once if a sample of its cells calls for them.
DEFINITE_STAGES = ("sampled solid", "single", "double", "solid")
GENERAL_STAGES = ("blocks", "incomplete")


class Stage(Protocol):
    """An iteration with its preconditioner. It raises Stalled or NotDefinite if it does not suit the system."""

    name: str
    most_iterations: int
    work: float  # of an iteration, beside one of conjugate gradients

    def solve(self, rhs: np.ndarray, tolerance: float | None, progress: Progress) -> np.ndarray: ...


class Iterative:
    """A hierarchy for one matrix.

    `budget` is the number of iterations after which something else would be faster, or None if there is nothing else.
    Stalled is raised before any set-up if the method that suits the system is expected to need more.
    """

    def __init__(self, system: LinearSystem, budget: float | None) -> None:
        self._system, self._budget = system, budget
        self._probed = self._modes_checked = False
        self._lock = threading.Lock()  # a stage keeps its work vectors
        self._left = [*(DEFINITE_STAGES if system.looks_definite else ["flow"]), *GENERAL_STAGES]
        self._advance()

    @property
    def name(self) -> str:
        return f"iterative ({self._stage.name})"

    def solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        """The solution and the number of iterations. Raises Stalled, or ZeroPivot from a preconditioner."""
        with self._lock:
            if not self._probed and is_worth_probing(self._system, rhs):
                probe(self._system, lambda load, goal: self._solve(load, goal)[0], self._system.looks_definite)
                self._probed = True
            return self._solve(rhs, tolerance) if rhs.any() else (np.zeros(len(rhs)), 0)

    def _solve(self, rhs: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, int]:
        spent = 0
        while True:
            stage = self._stage
            progress = Progress(min((self._budget or math.inf) / stage.work, stage.most_iterations))
            try:
                x = stage.solve(rhs, tolerance, progress)
            except NotDefinite:
                pass
            except Stalled:
                # GMRES does no better on a definite system, and a caller with a budget has something better.
                hopeful = () if self._budget is not None else DEFINITE_STAGES if self._is_definite else self._left
                self._left = [kind for kind in self._left if kind in hopeful]
            else:
                return x, spent + progress.iterations
            spent += progress.iterations
            self._advance()

    def _advance(self) -> None:
        """Go on to the next stage that applies."""
        while self._left:
            stage = None
            try:
                stage = self._new_stage(self._left[0])
            except NotDefinite:
                pass
            except CompileError as error:
                warn(f"The iterative solver runs many times slower without its C. {str(error).splitlines()[0]}")
                self._left[1:] = ["incomplete"]
            kind = self._left.pop(0)
            if stage is not None:
                self._stage: Stage = stage
                self._is_definite = kind in DEFINITE_STAGES
                return
        raise Stalled

    def _new_stage(self, kind: str) -> Stage | None:
        system = self._system
        if kind != "incomplete" and not isinstance(system.algebra, CompiledAlgebra):
            return None
        if kind in DEFINITE_STAGES:
            return self._definite_stage(kind)
        self._check_modes()
        if kind == "flow":
            return flow_stage(system, self._budget or math.inf)
        if kind == "blocks":
            name = "block multilevel" if system.scaling.depth.any() else "multilevel"
            return Gmres(system, name, block_preconditioner(system))
        # Gauss-Seidel and Galerkin coarsening fail when advection dominates, and there ILU is at its best.
        return Gmres(system, "ILU", factor_incompletely(system.scaling.apply(system.matrix.csr)).solve)

    def _definite_stage(self, kind: str) -> Stage | None:
        stage: ConjugateGradients | Solid | None
        if kind.endswith("solid"):
            stage, needless = solid_stage(self._system, self._budget or math.inf, kind == "solid"), "solid"
        else:
            stage = ConjugateGradients(self._system, double=kind == "double")
            needless = "" if stage.hierarchy.is_single else "double"
        if stage is not None:
            self._left[1:] = [each for each in self._left[1:] if each != needless]
            if stage.hierarchy.may_be_singular:
                self._check_modes()
        return stage

    def _check_modes(self) -> None:
        if not self._modes_checked:
            check_known_modes(self._system)
            self._modes_checked = True
