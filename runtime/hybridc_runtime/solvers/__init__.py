"""Global linear solvers: `prepare(matrix, structure, method, threads).solve(rhs)`."""

from hybridc_runtime.solvers.direct import Factoriser
from hybridc_runtime.solvers.linear_solver import LinearSolver, Method, check_method, check_tolerance, prepare

__all__ = ["LinearSolver", "Factoriser", "Method", "check_method", "check_tolerance", "prepare"]
