"""The multifrontal solver: `factor(analyse(matrix), matrix, scales).solve(rhs)`. See docs/linear-solvers.md."""

from hybridc_runtime.solvers.frontal.factors import Analysis, Factors, analyse, factor, is_symmetric
from hybridc_runtime.solvers.frontal.sites import Sites, sites_of

__all__ = ["Analysis", "Factors", "Sites", "analyse", "factor", "is_symmetric", "sites_of"]
