"""`read_mesh` and `load`, for one process or for many."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.files import ReadOptions, read

if TYPE_CHECKING:
    from hybridc_runtime.fields import Solution
    from hybridc_runtime.parallel.collective import Comm


def read_mesh(
    path: str | os.PathLike[str],
    *,
    repair: bool = True,
    tag_array: str | None = None,
    periodic: bool = False,
    curved: bool = False,
    comm: Comm | None = None,
) -> Mesh:
    """Read a mesh in the format that the file's extension names.

    Args:
        path: The file, or the folder of an OpenFOAM case.
        repair: False leaves coincident points and unlisted hanging vertices alone, which keeps a slit open.
        tag_array: The cell array whose values are tags. It is needed only when several could be meant.
        periodic: Whether to apply the file's own pairing of opposite sides.
        curved: Whether to keep a higher-order mesh's curves on the boundary, on tagged facets and between cell tags.
        comm: An MPI communicator. Each rank then gets its own part of the mesh.

    Example:
        `mesh = hc.read_mesh("plate.msh")`
    """
    options = ReadOptions(repair, tag_array, periodic, curved)
    if comm is None:
        return read(Mesh, path, options)
    from hybridc_runtime.parallel.distribution import read_distributed

    return read_distributed(path, comm, options)


def load(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Solution:
    """The solution that `Solution.save` stored, on a mesh of its own with the same numbering and tags.

    Args:
        path: The file. One that is damaged, or in a newer format, raises `DataError`.
        comm: An MPI communicator. Each rank then gets its own part, whatever the number of ranks that saved it.
    """
    if comm is None:
        from hybridc_runtime.fields import loading

        return loading.load(path)
    from hybridc_runtime.parallel.fields import load_distributed

    return load_distributed(path, comm)
