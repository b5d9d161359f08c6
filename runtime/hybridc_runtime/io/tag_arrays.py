"""A file's cell arrays: the one whose values serve as tags, and those that go to the user."""

from __future__ import annotations

import re
from math import prod

import numpy as np

from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.pieces import GHOST_ARRAYS
from hybridc_runtime.io.records import indices_by_value
from hybridc_runtime.io.stored_tags import stored_shapes
from hybridc_runtime.io.text import not_whole

_BOOKKEEPING = re.compile(
    r"(?i)vtk.*|gmsh:.*|(global|pedigree|original)_?(cell|element)?_?ids?|(process|proc|partition)_?(ids?)?|(mpi_?)?rank"
    r"|[ijk]"
)
_USUAL_NAMES = re.compile(
    r"(?i)(mat|materials?|regions?|attribute|subdomain|physical|cellentity|(cell_)?(tag|marker)s?)[ _]?(ids?)?"
    r"|.*:(ref|mat\w*)"
)
_MANY_TAGS = 1000


def groups_from_arrays(elements: Elements, tag_array: str | None, source: str) -> dict[Tag, np.ndarray]:
    arrays = {name: values for name, values in elements.arrays.items() if values.ndim == 1}
    name = elements.tag_array if tag_array is None else tag_array
    name = _evident_array(arrays, source) if name is None else name
    if name is None or name == elements.tag_array == "":
        return {}
    if name not in arrays:
        known = f"it has {', '.join(map(repr, arrays))}" if arrays else "it has none"
        raise MeshError(f"the file has no cell array {name!r} with one number for each cell; {known}")
    values = arrays[name]
    if values.dtype.kind == "f" and not_whole(values).any():
        cell = not_whole(values).argmax()
        raise MeshError(f"the array {name!r} cannot give tags: cell {cell} has {values[cell]}, not a whole number")
    return dict(indices_by_value(values).items())


def user_arrays(elements: Elements, cells: np.ndarray, has_stored_tags: bool) -> dict[str, np.ndarray]:
    """The arrays on the cells, with nine components as a matrix. Those that stand for stored tags are no data."""
    stored, arrays = stored_shapes(elements), {}
    for key, values in elements.arrays.items():
        shape = (3, 3) if values.shape[1:] == (9,) else values.shape[1:]
        if key in stored and prod(stored[key][1]) == prod(shape):
            arrays[stored[key][0]] = values[cells].reshape(-1, *stored[key][1])
        elif key and key not in GHOST_ARRAYS and not (has_stored_tags and (key == "tag" or key.startswith("in "))):
            arrays[key] = values[cells].reshape(-1, *shape)
    return arrays


def _evident_array(arrays: dict[str, np.ndarray], source: str) -> str | None:
    names = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and not _BOOKKEEPING.fullmatch(name) and not _numbers_the_cells(values)
    ]
    usual = [name for name in names if _USUAL_NAMES.fullmatch(name)]
    for candidates in (names, usual):
        if len(candidates) == 1:
            return candidates[0]
    if names:
        warn(
            f"{source}: any of the cell arrays {', '.join(map(repr, names))} could give the tags, so none does; "
            f"choose one with tag_array={names[0]!r}"
        )
    return None


def _numbers_the_cells(values: np.ndarray) -> bool:
    return len(values) > _MANY_TAGS and len(np.unique(values)) > max(_MANY_TAGS, len(values) // 2)
