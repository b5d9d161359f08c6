"""Polytopal meshes: topology, geometry, checks and generators."""

from .core import Mesh
from .polytopes import Polygon, Polyhedron
from .ragged import Ragged

__all__ = ["Mesh", "Polygon", "Polyhedron", "Ragged"]
