"""Give each rank its part of a mesh, from memory or from a file."""

from __future__ import annotations

import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, MeshError
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.mesh.files import ReadOptions, read
from hybridc_runtime.parallel.collective import Comm, check_comm, on_all, together
from hybridc_runtime.parallel.libraries import mpi
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.part_files import SUFFIX, read_part
from hybridc_runtime.parallel.partitioning import Piece, pieces


def distribute(mesh: Any, comm: Comm | None) -> MeshPart:
    """`mesh` is a part already, or the whole mesh on rank 0 and either None or the same mesh on the other ranks."""
    comm = mesh.comm if comm is None else check_comm(comm)
    distributed = comm.bcast(isinstance(mesh, MeshPart))
    with together(comm):
        _check_mesh(mesh, comm, distributed)
    if distributed:
        return mesh
    own = None if mesh is None else _fingerprint(mesh)
    if not on_all(comm, own in (comm.bcast(own), None)):
        raise DataError(
            "The ranks gave Solver different meshes or tags. Give the same mesh on all ranks (a random one needs "
            "a seed), or None on all but rank 0."
        )
    return _scatter(mesh, comm)


def _check_mesh(mesh: Any, comm: Comm, distributed: bool) -> None:
    if not isinstance(mesh, Mesh) and (mesh is not None or comm.rank == 0 or distributed):
        raise DataError(f"Solver takes a mesh, but rank {comm.rank} gave {type(mesh).__name__}.")
    if isinstance(mesh, MeshPart) != distributed:
        raise DataError("Some ranks gave Solver a distributed mesh and others a whole one.")
    if isinstance(mesh, MeshPart) and mpi().Comm.Compare(mesh.comm, comm) not in (mpi().IDENT, mpi().CONGRUENT):
        raise DataError("The mesh is distributed over other ranks than those of comm. Leave comm out.")


def _fingerprint(mesh: Mesh) -> tuple[Any, ...]:
    arrays: tuple[np.ndarray, ...] = mesh.points, mesh.cell_facets.values, mesh.facet_vertices.values
    arrays += () if mesh.curves is None else (mesh.curves.nodes,)
    tags = [{tag: zlib.crc32(members.data) for tag, members in t.items()} for t in (mesh.cell_tags, mesh.facet_tags)]
    return *(zlib.crc32(array.data) for array in arrays), tags


def _scatter(mesh: Mesh, comm: Comm) -> MeshPart:
    """Rank 0 cuts and sends one part at a time."""
    from mpi4py.util.pkl5 import Intracomm  # for messages of any size

    private = Intracomm(comm.Dup())
    try:
        with together(comm):
            own = private.recv(source=0) if comm.rank else _send_pieces(mesh, private)
    finally:
        private.Free()
    with together(comm):
        return MeshPart(own, comm)


def _send_pieces(mesh: Mesh, comm: Comm) -> Piece:
    """Returns that of rank 0."""
    waiting = list(range(comm.size - 1, 0, -1))
    try:
        parts = pieces(mesh, comm.size)
        own = next(parts)
        for piece in parts:
            comm.send(piece, waiting.pop())
    finally:
        for rank in waiting:  # after a failure, they must not wait for ever
            comm.send(None, rank)
    return own


def read_distributed(path: Any, comm: Comm, options: ReadOptions) -> MeshPart:
    comm = check_comm(comm)
    mesh = None
    is_partitioned = comm.bcast(isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == SUFFIX)
    name = comm.bcast(os.fspath(path) if is_partitioned else None)
    with together(comm):
        if is_partitioned and options != ReadOptions():
            raise MeshError(f"{name}: the options are fixed when a mesh is partitioned; leave them out here")
        if is_partitioned:
            return read_part(name, comm)
        if comm.rank == 0:
            mesh = read(Mesh, path, options)
    return distribute(mesh, comm)
