"""A multigrid cycle on dense blocks, in C: from a method's unknowns to values at the vertices, then by aggregation."""

from hybridc_runtime.solvers.multigrid.descent import Descent
from hybridc_runtime.solvers.multigrid.hierarchy import Hierarchy

__all__ = ["Descent", "Hierarchy"]
