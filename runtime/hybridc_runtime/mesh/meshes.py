"""Mesh generators."""

from hybridc_runtime.mesh.generators.agglomeration import agglomerate
from hybridc_runtime.mesh.generators.boxes import unit_cube, unit_square
from hybridc_runtime.mesh.generators.duals import dual, voronoi_square
from hybridc_runtime.mesh.generators.extrusion import extrude
from hybridc_runtime.mesh.generators.marking import mark
from hybridc_runtime.mesh.generators.refinement import refine
from hybridc_runtime.mesh.generators.shape_quality import quality
from hybridc_runtime.mesh.generators.voronoi import random_voronoi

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
