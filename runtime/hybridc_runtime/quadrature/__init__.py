"""Quadrature rules on simplices."""

from hybridc_runtime.quadrature.simplex import MAX_DEGREE, simplex_rule

__all__ = ["MAX_DEGREE", "simplex_rule"]
