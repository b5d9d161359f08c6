"""Read the meshes of MATLAB toolboxes from a .mat file, through SciPy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import MeshError
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.records import indices_by_value, rows_of
from hybridc_runtime.io.text import not_whole
from hybridc_runtime.ragged import Ragged

# What toolboxes call the points and the cells, in lower case.
_POINTS = ("node", "nodes", "node3", "vertices", "vertex", "coord", "coords", "coordinates", "points", "p", "v")
_CELLS = ("elem", "elem3", "element", "elements", "connectivity", "connectivitylist", "cells", "faces", "t", "f")
_LYMPH_GEOMETRY = ("nedges", "bbox", "ne", "coords_element", "area", "max_kb", "connectivity_bc", "bc_tag")
Variables = dict[str, Any]


def read_matlab(path: Path) -> Elements:
    from scipy.io import loadmat

    try:
        everything = loadmat(path, mat_dtype=True, struct_as_record=False, appendmat=False)
    except NotImplementedError:
        raise MeshError("this is a MAT-file of version 7.3; write it again with `save(FILE, '-v7')`") from None
    top = {name: value for name, value in everything.items() if not name.startswith("__")}
    scopes = {"": top, **{name: fields for name, value in top.items() if (fields := _fields(value))}}
    for scope, variables in scopes.items():
        found = _mrst_grid(variables) or _points_and_cells(variables)
        if found:
            elements, used = found
            _add_arrays(elements, {name: value for name, value in variables.items() if name not in used})
            elements.leave_out("variables", (name for name in top if scope and name != scope))
            return elements
    raise MeshError(
        f"no mesh is among the variables {', '.join(top) or '(none)'}; expected points and cells named as in "
        "`node` and `elem`, or `vertices` and `elements`, or a grid of MRST"
    )


def _fields(value: Any) -> Variables:
    """Those of a single struct, or none."""
    item = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else None
    return {name: getattr(item, name) for name in getattr(item, "_fieldnames", ())}


def _numbers(value: Any, name: str) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise MeshError(f"{name} does not hold real numbers")
    return value.astype(np.float64)


def _indices(values: np.ndarray, name: str, count: int) -> np.ndarray:
    """Counted from 0."""
    if len(bad := values[not_whole(values) | (values < 1) | (values > count)]):
        raise MeshError(f"{name} holds {bad[0]:g}, but the numbers run from 1 to {count}")
    return values.astype(np.int64) - 1


def _lists(entries: np.ndarray, name: str, count: int) -> Ragged:
    """From a cell array of vectors, or a matrix whose rows are padded with zeros or NaN."""
    if entries.dtype == object:
        rows = [_numbers(entry, f"{name}{{{k + 1}}}").ravel() for k, entry in enumerate(entries.ravel("F"))]
        sizes, values = np.array([len(row) for row in rows], np.int64), np.concatenate([np.zeros(0), *rows])
    else:
        table = _numbers(entries, name).reshape(len(entries), -1 if entries.size else 0)
        listed = np.logical_or.accumulate(((table != 0) & ~np.isnan(table))[:, ::-1], axis=1)[:, ::-1]
        sizes, values = listed.sum(axis=1), table[listed]
    return rows_of(sizes, _indices(values, name, count))


def _points_and_cells(variables: Variables) -> tuple[Elements, list[str]] | None:
    spelled = {
        name.lower(): name for name, value in variables.items() if isinstance(value, np.ndarray) and not _fields(value)
    }
    point_name, name = (next((spelled[n] for n in names if n in spelled), None) for names in (_POINTS, _CELLS))
    if point_name is None or name is None:
        return None
    points, cells, used = _numbers(variables[point_name], point_name), variables[name], [point_name, name]
    by_columns = points.ndim == 2 and points.shape[1] not in (2, 3)
    points = points.T if by_columns else points
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not cells.size:
        raise MeshError(f"{point_name} needs 2 or 3 coordinates for each point, and {name} at least one cell")
    subdomains = None
    if by_columns and cells.dtype != object:
        cells = cells.T
        if name == "t" and cells.shape[1] == points.shape[1] + 2:  # the PDE toolbox adds a row of subdomains
            cells, subdomains = cells[:, :-1], _indices(_numbers(cells[:, -1], name), name, 2**31) + 1
    if cells.dtype == object and points.shape[1] == 3 and all(_is_faces(cell) for cell in cells.flat):
        faces = [_lists(cell, f"{name}{{{k + 1}}}", len(points)) for k, cell in enumerate(cells.ravel("F"))]
        return Elements.polyhedra(points, Ragged.concatenate(faces), np.array([len(cell) for cell in faces])), used
    elements = Elements.polygons(points, _lists(cells, name, len(points)))
    if points.shape[1] == 3 and np.ptp(points, axis=0).all() and name.lower() not in ("faces", "f"):
        solids = np.array([shapes.BY_NODES.get((3, size), shapes.POLYGON) for size in range(32)])
        elements.types = solids.take(elements.nodes.counts, mode="clip")
    if subdomains is not None:
        elements.arrays["subdomain"], elements.tag_array = subdomains, "subdomain"
    if "bc_tag" in spelled and "connectivity_bc" in spelled:  # lymph
        edges = _lists(variables[spelled["connectivity_bc"]], "connectivity_bc", len(points))
        tags = _numbers(variables[spelled["bc_tag"]], "bc_tag").ravel()
        if len(tags) != len(edges) or not_whole(tags).any():
            raise MeshError("bc_tag needs a whole number for each row of connectivity_bc")
        elements.add_facets({tag: edges.take(rows) for tag, rows in indices_by_value(tags).items()}, 2)
        used += [spelled[name] for name in _LYMPH_GEOMETRY if name in spelled]
    return elements, used


def _is_faces(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and (cell.dtype == object or (cell.ndim == 2 and min(cell.shape) > 2))


def _mrst_grid(variables: Variables) -> tuple[Elements, list[str]] | None:
    nodes, faces, cells = (_fields(variables.get(name)) for name in ("nodes", "faces", "cells"))
    if not ("coords" in nodes and {"nodes", "nodePos"} <= set(faces) and {"faces", "facePos"} <= set(cells)):
        return None

    def table(fields: Variables, values: str, starts: str, count: int) -> Ragged:
        column = _indices(_numbers(fields[values], values)[:, 0], values, count)
        return Ragged(_indices(_numbers(fields[starts], starts).ravel(), starts, len(column) + 1), column)

    points, used = _numbers(nodes["coords"], "coords"), ["nodes", "faces", "cells", "griddim", "type", "cartDims"]
    loops = table(faces, "nodes", "nodePos", len(points))
    sides = table(cells, "faces", "facePos", len(loops))
    if (loops.counts != 2).any():
        return Elements.polyhedra(points, loops.take(sides.values), sides.counts), used
    edges = loops.values.reshape(-1, 2)[sides.values]  # a cell lists them in order, but in either direction
    forwards = (edges[:, 1:] == sides.following(edges)).any(axis=1)
    return Elements.polygons(points, sides.with_values(np.where(forwards, edges[:, 0], edges[:, 1]))), used


def _add_arrays(elements: Elements, variables: Variables) -> None:
    """Numbers with a row for each cell. MATLAB's are real even when they count, so `id` is known by its name."""
    dims = shapes.dimensions(elements.types)
    count, others = int((dims == dims.max()).sum()), []
    for name, value in variables.items():
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        if numeric and value.size and count in (len(value), value.size):
            values = value.astype(np.float64 if value.dtype.kind == "f" else np.int64)
            values = values.ravel() if value.size == count else values.reshape(count, -1)
            elements.arrays[name] = values.astype(np.int64) if name == "id" and not not_whole(values).any() else values
        else:
            others.append(name)
    elements.leave_out("variables", others)
