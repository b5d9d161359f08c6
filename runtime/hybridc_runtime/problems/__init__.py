"""What users call: `Solver` and `PatchSolver`, with Newton's method and eigenvalues. A back end does each step."""

from hybridc_runtime.problems.solver import Solver, bind_solver

__all__ = ["Solver", "bind_solver"]
