"""Read corner-point grids in Eclipse's format as hexahedra on pillars. The mesh layer matches their faces."""

from __future__ import annotations

import re
from collections.abc import Callable
from math import prod
from pathlib import Path

import numpy as np

from hybridc_runtime.arrays import first_appearance, scrambled
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.cell_shapes import HEXAHEDRON
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.grdecl_keywords import PROPERTIES, Deck, Keyword
from hybridc_runtime.io.text import decode_name, expansion_limit, not_whole, parse_numbers
from hybridc_runtime.ragged import Ragged

Box = tuple[slice, ...]  # in the order k, j, i
_EVERYWHERE = (slice(None),) * 3
_WITHOUT_CONTENT = {"ECHO", "NOECHO", "GRID", "RUNSPEC", "EDIT", "PROPS", "REGIONS", "SKIP", "ENDSKIP"}
_OPERATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "EQUALS": lambda _, x: x,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# A hexahedron's corners as (k, j, i), and those of the face towards each axis.
_CORNERS = np.array([[k, j, i] for k in (0, 1) for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))])
_SIDES = {
    "X-": [0, 3, 7, 4],
    "X": [1, 2, 6, 5],
    "Y-": [0, 1, 5, 4],
    "Y": [3, 2, 6, 7],
    "Z-": [0, 1, 2, 3],
    "Z": [4, 5, 6, 7],
}


def read_grdecl(path: Path) -> Elements:
    grid = _Grid(Deck(path))
    if "COORD" not in grid.geometry or "ZCORN" not in grid.geometry:
        missing = " and ".join(name for name in ("COORD", "ZCORN") if name not in grid.geometry)
        raise MeshError(f"there is no {missing}: the file is cut short, or is not a corner-point grid")
    nz, ny, nx = grid.shape
    active = grid.arrays.pop("ACTNUM", np.ones(grid.shape)) != 0
    k, j, i = np.nonzero(active)
    if not len(k):
        raise MeshError("ACTNUM leaves no cell active")
    depths = _in_order(grid.geometry.pop("ZCORN").reshape(nz, 2, ny, 2, nx, 2), active, path)
    dk, dj, di = _CORNERS.T
    depths = depths[k[:, None], dk, j[:, None], dj, i[:, None], di].ravel() + 0.0
    lines, pillars = np.unique(grid.geometry["COORD"].reshape(-1, 6), axis=0, return_inverse=True)
    pillars = pillars.ravel()[(j[:, None] + dj) * (nx + 1) + i[:, None] + di].ravel()
    corners, first = first_appearance(scrambled(pillars, 0) ^ depths.view(np.uint64), pillars)
    corners, pillars, depths = corners.reshape(-1, 8), pillars[first], depths[first]
    top, bottom = lines[pillars, :3], lines[pillars, 3:]
    height = bottom[:, 2] - top[:, 2]
    points = top + ((depths - top[:, 2]) / np.where(height == 0, np.inf, height))[:, None] * (bottom - top)
    points[:, 2] = depths

    elements = Elements(points, np.full(len(k), HEXAHEDRON), Ragged.from_lists(corners), pillars=pillars)
    for name, everywhere in grid.arrays.items():
        values = everywhere[active]
        elements.arrays[name] = (
            values.astype(np.int64) if name.endswith("NUM") and not not_whole(values).any() else values
        )
    elements.arrays.update(I=i + 1, J=j + 1, K=k + 1)
    elements.add_facets(_fault_faces(grid.faults, active, corners), 3)
    elements.leave_out("keywords", grid.unused)
    return elements


class _Grid:
    """What the keywords of a deck add up to."""

    def __init__(self, deck: Deck) -> None:
        self.shape: tuple[int, ...] = ()
        self.box: Box = _EVERYWHERE
        self.geometry: dict[str, np.ndarray] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.faults: list[tuple[str, Box, str]] = []
        self.unused: list[str] = []
        self._deck = deck
        for keyword in deck.keywords():
            if keyword.name == "END":
                break
            self._apply(keyword)

    def _apply(self, keyword: Keyword) -> None:
        name = keyword.name
        if name in ("SPECGRID", "DIMENS"):
            self._set_shape(keyword)
        elif name in ("COORD", "ZCORN"):
            nz, ny, nx = self._known_shape(keyword)
            self.geometry[name] = keyword.numbers(6 * (nx + 1) * (ny + 1) if name == "COORD" else 8 * nx * ny * nz)
            if not np.isfinite(self.geometry[name]).all():
                raise keyword.error(f"has no finite number at place {np.isfinite(self.geometry[name]).argmin() + 1}")
        elif name in ("BOX", "ENDBOX"):
            self.box = self._box(keyword, keyword.items(keyword.records[0]), self.box) if name == "BOX" else _EVERYWHERE
        elif name == "FAULTS":
            for items in map(keyword.items, keyword.records):
                side = decode_name(b"".join(items[7:8])).upper().rstrip("+").translate(str.maketrans("IJK", "XYZ"))
                if side not in _SIDES:
                    raise keyword.error("needs a name, six indices and a face, such as X or Y-, in each record")
                self.faults.append((decode_name(items[0]), self._box(keyword, items[1:7], _EVERYWHERE), side))
        elif name in _OPERATIONS or name == "COPY":
            self._operate(keyword)
        elif re.fullmatch(PROPERTIES, name) or self._fills_box(keyword):
            target = self._array(keyword, name)[self.box]
            values = keyword.numbers(target.size).reshape(target.shape)
            np.copyto(target, values, where=~np.isnan(values))
        elif name not in _WITHOUT_CONTENT:
            self.unused.append(name)

    def _set_shape(self, keyword: Keyword) -> None:
        items = keyword.items(keyword.records[0]) + [b""] * 5
        if not all(item.isdigit() and len(item) < 10 and int(item) for item in items[:3]):
            raise keyword.error("needs three positive counts of cells")
        if items[3] not in (b"", b"1") or items[4].upper().startswith(b"T"):
            raise keyword.error("describes several reservoirs or a radial grid, which are not supported")
        shape = tuple(map(int, items[2::-1]))
        if self.shape not in ((), shape):
            raise keyword.error("disagrees with the size that was given before")
        self.shape = shape

    def _known_shape(self, keyword: Keyword) -> tuple[int, ...]:
        if not self.shape:
            raise keyword.error("comes before SPECGRID or DIMENS, which give the size of the grid")
        if 8 * prod(self.shape) > expansion_limit(self._deck.size):
            raise keyword.error(f"is far too short for a grid of {prod(self.shape)} cells: the size is wrong")
        return self.shape

    def _array(self, keyword: Keyword, name: str) -> np.ndarray:
        if name not in self.arrays:
            default = 1.0 if re.fullmatch(r"ACTNUM|NTG|MULT.*", name) else np.nan
            self.arrays[name] = np.full(self._known_shape(keyword), default)
        return self.arrays[name]

    def _fills_box(self, keyword: Keyword) -> bool:
        """Whether a keyword that is not known has a number for each cell, as the user's own properties do."""
        if len(keyword.records) != 1 or not self.shape or re.fullmatch(r"MAPAXES|PINCH|MINPV|.*DIMS", keyword.name):
            return False
        return keyword.runs()[1].sum() == prod(len(range(size)[part]) for size, part in zip(self.shape, self.box))

    def _box(self, keyword: Keyword, items: list[bytes], default: Box) -> Box:
        box, items = [], items + [b""] * 6
        for axis, (size, before) in enumerate(zip(self._known_shape(keyword)[::-1], default[::-1])):
            span, given = range(size)[before], items[2 * axis : 2 * axis + 2]
            if not all(item.isdigit() and len(item) < 10 for item in given if item):
                raise keyword.error("needs whole numbers for the corners of its box")
            low, high = int(given[0] or span.start + 1), int(given[1] or span.stop)
            if not 1 <= low <= high <= size:
                raise keyword.error(f"has {'IJK'[axis]} from {low} to {high}, but the grid has 1 to {size}")
            box.append(slice(low - 1, high))
        return tuple(box[::-1])

    def _operate(self, keyword: Keyword) -> None:
        """A record without a box has that of the record before it."""
        box = self.box
        for items in map(keyword.items, keyword.records):
            if len(items) < 2 or not items[0] or not items[1]:
                raise keyword.error("needs an array's name and a value in each record")
            box, name = self._box(keyword, items[2:], box), decode_name(items[0]).upper()
            if keyword.name != "EQUALS" and name not in self.arrays and not re.fullmatch(r"NTG|MULT.*", name):
                self.unused.append(f"{keyword.name} {name}")
            elif keyword.name == "COPY":
                self._array(keyword, decode_name(items[1]).upper())[box] = self._array(keyword, name)[box]
            else:
                array, value = self._array(keyword, name), parse_numbers(items[1], keyword.line)[:1]
                array[box] = _OPERATIONS[keyword.name](array[box], value)


def _in_order(depths: np.ndarray, active: np.ndarray, path: Path) -> np.ndarray:
    """As in Eclipse, a corner that lies above the one over it in its column is moved down to that."""
    solid = np.broadcast_to(active[:, None, :, None, :, None], depths.shape)
    sign = 1 if (depths[:, 1] - depths[:, 0]).sum(where=solid[:, 0]) >= 0 else -1
    columns = np.where(solid, sign * depths, -np.inf).reshape(-1, *depths.shape[2:])
    ordered = np.maximum.accumulate(columns, axis=0)
    moved = solid & (ordered != columns).reshape(depths.shape)
    if not moved.any():
        return depths
    k, _, j, _, i, _ = np.unravel_index(moved.argmax(), moved.shape)
    result = sign * ordered.reshape(depths.shape)
    warn(
        f"{path}: {moved.sum()} values of ZCORN make layers overlap, first in the cell I={i + 1}, J={j + 1}, "
        f"K={k + 1}; they were moved by up to {np.abs(result - depths)[moved].max():g} to the layer before"
    )
    return result


def _fault_faces(faults: list[tuple[str, Box, str]], active: np.ndarray, corners: np.ndarray) -> dict[Tag, Ragged]:
    numbers = np.cumsum(active).reshape(active.shape) - 1 if faults else active
    parts: dict[Tag, list[np.ndarray]] = {}
    for name, box, side in faults:
        faces = corners[numbers[box][active[box]]][:, _SIDES[side]]
        parts.setdefault(name, []).append(faces[(faces != np.roll(faces, 1, axis=1)).sum(axis=1) > 2])
    return {name: Ragged.from_lists(np.concatenate(faces)) for name, faces in parts.items()}
