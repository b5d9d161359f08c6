"""Polytopal meshes: topology, geometry, checks and generators."""

from .core import Mesh
from .ragged import Ragged

__all__ = ["Mesh", "Ragged"]
