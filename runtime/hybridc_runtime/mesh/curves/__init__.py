"""Curved facets: their shapes, how a mesh gets them, and rules on them."""

from hybridc_runtime.mesh.curves.shapes import Curves

__all__ = ["Curves"]  # pickled meshes name it by this path
