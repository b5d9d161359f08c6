"""Drive compiled kernels over a mesh: assembly, condensation, the solve and its outputs."""

from hybridc_runtime.assembly.solver import bind_solver

__all__ = ["bind_solver"]
