"""Mesh and solution files."""

from hybridc_runtime.io.reading import from_meshio, read_mesh
from hybridc_runtime.io.writing import write_mesh

__all__ = ["from_meshio", "read_mesh", "write_mesh"]
