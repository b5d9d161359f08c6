"""Every reader, fed seeded truncations and mutations, gives a mesh or a MeshError."""

import os
import random
import re
import warnings

import numpy as np
import pytest
from mesh_samples import ECLIPSE_EDITS, STEP, TEXT_SAMPLES

from hybridc_runtime.errors import HybridcWarning, MeshError
from hybridc_runtime.reading import read_mesh

ROUNDS = int(os.environ.get("HYBRIDC_FUZZ_ROUNDS", 60))
WORDS = [b"", b"0", b"1", b"-1", b"2", b"3", b"42", b"1.5", b"nan", b"1e308", b"x", b"2147483647", b"9" * 15, b"9" * 30]
INTEGERS = [b"\xff" * 8, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0\0\0\x80", b"\0" * 4, b"\1\0\0\0"]

pytestmark = pytest.mark.filterwarnings("ignore::hybridc_runtime.errors.HybridcWarning")


def damaged(data, rng):
    place, kind = rng.randrange(len(data)), rng.randrange(8)
    if kind == 0:
        return data[:place]
    if kind == 1:
        return data[:place] + rng.randbytes(1) + data[place + 1 :]
    if kind == 2:
        integer = rng.choice(INTEGERS)
        return data[:place] + integer + data[place + len(integer) :]
    if kind == 3:
        return data[:place] + data[place + rng.randrange(1, 20) :]
    if kind == 4:
        lines = data.split(b"\n")
        lines[rng.randrange(len(lines))] = rng.choice([b"", rng.choice(lines)])
        return b"\n".join(lines)
    word = rng.choice(list(re.finditer(rb"[-.\w]+" if kind == 5 else rb"\b\d+\b", data)))
    return data[: word.start()] + rng.choice(WORDS) + data[word.end() :]


def check_damaged_copies(path):
    data, rng, refused = path.read_bytes(), random.Random(0), 0
    assert read_mesh(path).num_cells
    for _ in range(ROUNDS):
        path.write_bytes(damaged(data, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", HybridcWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            try:
                volumes = read_mesh(path).cell_volumes
            except MeshError as error:
                assert path.name in str(error)
                refused += 1
            else:
                assert len(volumes) and np.isfinite(volumes).all() and (volumes > 0).all()
    assert refused


@pytest.mark.parametrize("suffix", [".off", ".obj", ".typ2", ".vtu", ".vtk"])
def test_polygon_files(polygons, tmp_path, suffix):
    polygons.write(tmp_path / f"m{suffix}")
    check_damaged_copies(tmp_path / f"m{suffix}")


@pytest.mark.parametrize("suffix", [".ele", ".node", ".vtu", ".vtk", ".msh"])
def test_solid_files(solids, tmp_path, suffix):
    solids.write(tmp_path / f"m{suffix}")
    check_damaged_copies(tmp_path / f"m{suffix}")


@pytest.mark.parametrize("byte_order", ["", "<"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_files(put, gmsh_file, version, byte_order):
    check_damaged_copies(put("m.msh", gmsh_file(version, byte_order)))


@pytest.mark.parametrize(
    "name, settings",
    [
        ("m.vtu", ["SetDataModeToAscii"]),
        ("m.vtu", ["SetCompressorTypeToZLib"]),
        ("m.vtu", ["EncodeAppendedDataOff", "SetCompressorTypeToNone"]),
        ("m.vtu", ["EncodeAppendedDataOff", "SetCompressorTypeToLZ4"]),
        ("m.vtu", ["EncodeAppendedDataOff", "SetCompressorTypeToLZMA", "SetHeaderTypeToUInt64"]),
        ("m.vtk", ["SetFileTypeToASCII"]),
        ("m.vtk", ["SetFileTypeToBinary"]),
    ],
)
def test_files_from_vtk(vtk_grid, tmp_path, name, settings):
    import vtk

    writer = vtk.vtkXMLUnstructuredGridWriter() if name == "m.vtu" else vtk.vtkUnstructuredGridWriter()
    for setting in settings:
        getattr(writer, setting)()
    writer.SetInputData(vtk_grid)
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    check_damaged_copies(tmp_path / name)


@pytest.mark.parametrize("name", [*TEXT_SAMPLES, "m.grdecl"])
def test_files_from_meshers_and_toolboxes(put, name):
    check_damaged_copies(put(name, TEXT_SAMPLES.get(name, STEP + ECLIPSE_EDITS)))


def test_markers_of_tetgen(put):
    put("m.node", "4 3 0 0\n1 0 0 0\n2 2 0 0\n3 0 1 0\n4 0 0 1\n")
    path, faces, rng = put("m.ele", "1 4 0\n1 1 2 3 4\n"), b"2 1\n1 1 3 2 11\n2 1 2 4 12\n", random.Random(0)
    for _ in range(ROUNDS):
        put("m.face", damaged(faces, rng))
        try:
            assert read_mesh(path).num_cells == 1
        except MeshError as error:
            assert "in m.face" in str(error)
