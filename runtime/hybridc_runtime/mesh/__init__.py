"""Polytopal meshes: topology, geometry, checks and generators."""

from ..ragged import Ragged
from .core import Mesh
from .polytopes import Polygon, Polyhedron

__all__ = ["Mesh", "Polygon", "Polyhedron", "Ragged"]
