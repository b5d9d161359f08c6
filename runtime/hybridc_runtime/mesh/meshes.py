"""Mesh generators."""

from .boxes import unit_cube, unit_square
from .duals import dual, voronoi_square

__all__ = ["dual", "unit_cube", "unit_square", "voronoi_square"]
