"""The .hcparts format: a mesh in parts, of which each rank reads only its own.

It is a zip archive of "header.json" and of NumPy arrays named "PART/NAME.npy", with the contents of a Piece.
Version 2 adds cell arrays and curves; a mesh without either is written as version 1.
"""

from __future__ import annotations

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.formats import check_header
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.parallel.collective import Comm
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.partitioning import Piece, pieces
from hybridc_runtime.version import VERSION

SUFFIX, FORMAT, FORMAT_VERSION = ".hcparts", "hybridc partitioned mesh", 2


class _Unsuitable(MeshError):
    """The file is sound, but not for this run."""


def write_parts(mesh: Mesh, parts: int, path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Returns how many cells each part owns, and how many ghosts it has."""
    if Path(path).suffix.lower() != SUFFIX:
        raise MeshError(f"cannot write {os.fspath(path)}: the name of a partitioned mesh must end in {SUFFIX}")
    owned, ghosts = np.zeros((2, parts), int)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for rank, piece in enumerate(pieces(mesh, parts)):
            owned[rank] = np.count_nonzero(piece.arrays["cell_ranks"] == rank)
            ghosts[rank] = len(piece.arrays["cells"]) - owned[rank]
            for name, values in piece.arrays.items():
                with archive.open(f"{rank}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)
        version = FORMAT_VERSION if mesh.cell_data or mesh.curves is not None else 1
        header = {"format": FORMAT, "version": version, "written_by": VERSION, **piece.facts}
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))
    return owned, ghosts


def read_part(path: str | os.PathLike[str], comm: Comm) -> MeshPart:
    """This rank's part. It does not communicate."""
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            piece = _read_piece(archive, comm.rank, comm.size)
        _check(piece)
        return MeshPart(piece, comm)
    except _Unsuitable as error:
        raise MeshError(f"{name}: {error}") from None
    except OSError as error:
        raise MeshError(f"{name}: {error.strerror or error}") from None
    except Exception as error:  # zipfile, json and NumPy each have their own ways to fail
        raise MeshError(f"{name}: it is damaged, or was not written by `hybridc mesh partition` ({error})") from None


def _read_piece(archive: zipfile.ZipFile, rank: int, ranks: int) -> Piece:
    facts = json.loads(archive.read("header.json"))
    check_header(facts, FORMAT, FORMAT_VERSION, _Unsuitable)
    if facts["parts"] != ranks:
        raise _Unsuitable(
            f"it has {facts['parts']} parts, but the number of ranks is {ranks}. Run with mpiexec -n {facts['parts']}, "
            f"or partition the mesh again with `hybridc mesh partition MESH {ranks} OUTPUT`."
        )
    own = [member for member in archive.namelist() if member.startswith(f"{rank}/")]
    return Piece(facts, {Path(each).stem: np.load(io.BytesIO(archive.read(each)), allow_pickle=False) for each in own})


def _check(piece: Piece) -> None:
    """The mesh trusts its arrays, and compiled kernels trust the mesh."""
    arrays, points = piece.arrays, piece.arrays["points"]
    dim = points.shape[-1]
    if points.ndim != 2 or dim not in (2, 3) or not np.isfinite(points).all():
        raise ValueError("its points are invalid")
    cell_sizes, facet_sizes = np.diff(arrays["cell_offsets"]), np.diff(arrays["facet_offsets"])
    if cell_sizes.min() <= dim or facet_sizes.min() < dim or (dim == 2 and facet_sizes.max() > 2):
        raise ValueError("a cell or facet has the wrong size")
    if arrays["signs"].shape != arrays["cell_facets"].shape or (np.abs(arrays["signs"]) != 1).any():
        raise ValueError("its facet signs are invalid")
    cells, facets, vertices = len(cell_sizes), len(facet_sizes), len(points)
    lengths = {"cells": cells, "cell_ranks": cells, "facets": facets, "vertices": vertices}
    if "facet_classes" in arrays:
        lengths.update(facet_classes=facets, vertex_classes=vertices)
    for name, length in lengths.items():
        if arrays[name].shape != (length,) or arrays[name].dtype != np.int32:
            raise ValueError(f"its array {name} is invalid")
    limits = {"cell_facets": facets, "facet_vertices": vertices}
    for name, limit in {**limits, "cell_ranks": piece.facts["parts"], "cells": piece.facts["total_cells"]}.items():
        if arrays[name].min() < 0 or arrays[name].max() >= limit:
            raise ValueError(f"its array {name} is out of range")
