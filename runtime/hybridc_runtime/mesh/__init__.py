"""Polytopal meshes: topology, geometry, checks and generators."""

from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.polytopes import Polygon, Polyhedron
from hybridc_runtime.ragged import Ragged

__all__ = ["Mesh", "Polygon", "Polyhedron", "Ragged"]
