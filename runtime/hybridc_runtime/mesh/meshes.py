"""Mesh generators."""

from .agglomeration import agglomerate
from .boxes import unit_cube, unit_square
from .duals import dual, voronoi_square
from .extrusion import extrude
from .marking import mark
from .refinement import refine
from .shape_quality import quality
from .voronoi import random_voronoi

__all__ = [
    "agglomerate",
    "dual",
    "extrude",
    "mark",
    "quality",
    "random_voronoi",
    "refine",
    "unit_cube",
    "unit_square",
    "voronoi_square",
]
