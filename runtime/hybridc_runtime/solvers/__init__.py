"""Global linear solvers: `prepare(matrix, structure, method, threads).solve(rhs)`."""

from hybridc_runtime.solvers.linear_solver import LinearSolver, Method, check_method, prepare

__all__ = ["LinearSolver", "Method", "check_method", "prepare"]
