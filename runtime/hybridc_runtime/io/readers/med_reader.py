"""Read Salome's MED files, versions 3 and 4, with polygons and polyhedra."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.pieces import join_pieces
from hybridc_runtime.io.records import indices_by_value, rows_of
from hybridc_runtime.io.text import decode_name
from hybridc_runtime.ragged import Ragged

_DIMENSIONS = {"PO": 0, "SE": 1, "TR": 2, "QU": 2, "TE": 3, "T": 3, "PY": 3, "PE": 3, "P": 3, "HE": 3, "H": 3}
_NO_PROFILE = "MED_NO_PROFILE_INTERNAL"


def read_med(path: Path) -> Elements:
    import h5py

    with h5py.File(path, "r") as file:
        name, *others = file["ENS_MAA"]
        mesh = file["ENS_MAA"][name]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "MAI" not in step or "COO" not in step["NOE"]:
            raise MeshError(f"the mesh {name!r} is structured, or has no cells")
        points = step["NOE/COO"][()].astype(np.float64).reshape(int(mesh.attrs["ESP"]), -1).T
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
        groups, fields = _groups(families.get("ELEME", {})), file.get("CHA", {})
        pieces = []
        for kind, block in step["MAI"].items():
            pieces.append(piece := _block(points, kind, block))
            if "FAM" in block:
                piece.arrays["cell_tags"] = block["FAM"][()].astype(np.int64).reshape(len(piece.types))
                for family, members in indices_by_value(piece.arrays["cell_tags"]).items():
                    piece.add_to_group(family, members)
                    for group in groups.get(family, ()):
                        piece.add_to_group(group, members)
            for label, field in fields.items():
                if len(field) and (values := field[min(field)].get(f"MAI.{kind}/{_NO_PROFILE}/CO")) is not None:
                    table = values[()].reshape(int(field.attrs["NCO"]), -1).T
                    if len(table) == len(piece.types):  # not values at Gauss points
                        piece.arrays[label] = table[:, 0] if table.shape[1] == 1 else table
        elements = join_pieces(pieces)
        elements.tag_array = "" if "cell_tags" in elements.arrays else None
        elements.leave_out(
            "groups of nodes", (n for names in _groups(families.get("NOEUD", {})).values() for n in names)
        )
        elements.leave_out("fields", (label for label in fields if label not in elements.arrays))
        elements.leave_out("meshes", others)
    return elements


def _block(points: np.ndarray, kind: str, block: Any) -> Elements:
    if "NOD" not in block:
        raise MeshError(f"the cells {kind} are given by their faces (descending connectivity), which is not supported")
    nodes = block["NOD"][()].astype(np.int64) - 1
    if kind == "POE":
        faces, cells = (block[name][()].astype(np.int64) - 1 for name in ("INN", "IFN"))
        if faces[-1] != len(nodes):
            faces, cells = cells, faces
        loops = Ragged(faces, nodes)
        return Elements.polyhedra(points, loops, Ragged(cells, np.arange(len(loops))).counts)
    if "INN" in block:
        loops = Ragged(block["INN"][()].astype(np.int64) - 1, nodes)
        return Elements(
            points, np.full(len(loops), shapes.POLYGON if kind == "POG" else shapes.QUADRATIC_POLYGON), loops
        )
    name = re.fullmatch(r"([A-Z]+)([0-9]+)", kind)
    if not name or (_DIMENSIONS.get(name[1], -1), int(name[2])) not in shapes.BY_NODES:
        raise MeshError(f"cells of the type {kind} are not supported")
    table = nodes.reshape(int(name[2]), -1).T
    types = np.full(len(table), shapes.BY_NODES[_DIMENSIONS[name[1]], int(name[2])])
    return Elements(points, types, rows_of(np.full(len(table), table.shape[1]), table.ravel()))


def _groups(families: Any) -> dict[int, list[str]]:
    """The names of the groups that each family belongs to, which are stored in 80 bytes each."""
    groups = {}
    for family in families.values():
        text = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        names = [text[start : start + 80].split(b"\0")[0].strip() for start in range(0, len(text), 80)]
        groups[int(family.attrs["NUM"])] = [decode_name(name) for name in names if name]
    return groups
