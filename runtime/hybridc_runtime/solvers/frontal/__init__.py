"""The multifrontal solver: `analyse` a pattern once, and make `Factors` of each matrix that has it."""

from hybridc_runtime.solvers.frontal.factors import Analysis, Factors, analyse, is_symmetric
from hybridc_runtime.solvers.frontal.sites import Sites, sites_of

__all__ = ["Analysis", "Factors", "Sites", "analyse", "is_symmetric", "sites_of"]
