"""Turn a file's elements into a mesh's arrays: the highest dimension gives the cells, the next one the facet tags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hybridc_runtime import lagrange
from hybridc_runtime.arrays import offsets_from, ranges
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.readers.pieces import GHOST_ARRAYS, visible
from hybridc_runtime.io.records import join_rows, rows_of
from hybridc_runtime.io.stored_tags import decode_tags, stored_curves
from hybridc_runtime.io.tag_arrays import groups_from_arrays, user_arrays
from hybridc_runtime.ragged import Ragged

_FLATNESS = 1e-9  # relative to the extent of the mesh
_SAVE_ALL = "gmsh saves only the elements of physical groups, so put the domain in one too"


def mesh_arrays(elements: Elements, source: str, tag_array: str | None, curved: bool) -> MeshArrays:
    elements.check_vertex_numbers()
    stored, listed_nodes = decode_tags(elements, source), elements.nodes.values
    listed_nodes = np.concatenate([listed_nodes, elements.faces.values]) if len(elements.faces) else listed_nodes
    if stored is not None and any(name in elements.arrays for name in GHOST_ARRAYS):
        elements.groups.update(stored[0])  # these follow the cells that stay
        stored = {}, stored[1]
    whole = visible(elements)
    elements = _straightened(whole, source, curved)
    if stored is None or tag_array is not None:
        elements = replace(elements, groups=groups_from_arrays(elements, tag_array, source) | elements.groups)
    groups = elements.groups  # by the file's own elements, before any are cut up
    elements = _with_plain_loops(elements)
    dims = shapes.dimensions(elements.types)
    dim = int(dims.max(initial=0))
    if dim < 2:
        raise MeshError("there are no 2D or 3D cells" + (f", only lines ({_SAVE_ALL})" if dim else ""))

    cell_tags, facet_tags = stored or ({}, {})
    cell_index = np.cumsum(dims == dim) - 1
    for tag, members in elements.groups.items():
        cells, facets = members[dims[members] == dim], members[dims[members] == dim - 1]
        if len(cells):
            cell_tags[tag] = cell_index[cells]
        if len(facets):
            facet_tags[tag] = elements.nodes.take(facets)
    _note_lesser_elements(elements, dims, dim)

    cells, hexahedra, axes = np.flatnonzero(dims == dim), None, [0, 1, 2]
    if dim == 2:
        loops = elements.nodes if len(cells) == len(dims) else elements.nodes.take(cells)
        axes = _plane_axes(elements.points, loops, source)
        points, cell_offsets = elements.points[:, axes], None
    elif elements.points.shape[1] == 3:
        points, (loops, cell_offsets) = elements.points, _face_loops(elements, cells)
        if (elements.types[cells] == shapes.HEXAHEDRON).all():
            hexahedra = elements.nodes.take(cells).values.reshape(-1, 8)
    else:
        raise MeshError(f"cell {cells[0]} is a solid, but the points have {elements.points.shape[1]} coordinates")
    cell_data = user_arrays(elements, cells, stored is not None)
    arrays = MeshArrays(points, loops, cell_offsets, cell_tags, facet_tags, cell_data, hexahedra=hexahedra)
    arrays.pillars, arrays.links = elements.pillars, [points[link] for link in elements.links]
    arrays.left_out, arrays.curves = elements.left_out, None if stored is None else stored_curves(elements, dim)
    if curved:
        arrays.walls = _walls(replace(whole, points=points, groups=groups), arrays)
    return _without_points(arrays, listed_nodes)


def _walls(elements: Elements, arrays: MeshArrays) -> np.ndarray | None:
    from hybridc_runtime.io.curved_faces import wall_patches

    patches, inner = wall_patches(elements, elements.groups.values(), arrays.facet_tags.values())
    if any(lagrange.are_bent(edges, 1e-6).any() for edges in inner):
        arrays.left_out.append(
            "the curves of interior edges that have no tag and part no cell tags, which were straightened"
        )
    if not all(np.isfinite(nodes).all() for nodes in patches):
        raise MeshError("a node of a curved facet has a coordinate that is not a finite number")
    degree = max(map(lagrange.degree_of, patches), default=0)
    return np.concatenate([lagrange.resampled(nodes, degree) for nodes in patches]) if patches else None


def _without_points(arrays: MeshArrays, spare: np.ndarray) -> MeshArrays:
    """Mid-edge nodes and the points of dropped elements are no fault of the file, so they go without a word."""
    kept = np.ones(len(arrays.points), bool)
    kept[spare] = False
    for rows in (arrays.loops, *arrays.facet_tags.values()):
        kept[rows.values] = True
    if arrays.hexahedra is not None:
        kept[arrays.hexahedra] = True
    if kept.all():
        return arrays
    new_index = np.cumsum(kept, dtype=np.int32) - 1
    return replace(
        arrays,
        points=arrays.points[kept],
        loops=arrays.loops.with_values(new_index[arrays.loops.values]),
        facet_tags={tag: rows.with_values(new_index[rows.values]) for tag, rows in arrays.facet_tags.items()},
        hexahedra=None if arrays.hexahedra is None else new_index[arrays.hexahedra],
        pillars=None if arrays.pillars is None else arrays.pillars[kept],
    )


def _note_lesser_elements(elements: Elements, dims: np.ndarray, dim: int) -> None:
    """Groups too low in dimension to tag facets, and elements such as beams that stand apart from the cells."""
    for low, what in enumerate(("points", "lines")[: dim - 1]):
        elements.leave_out(
            f"groups of {what}", (tag for tag, members in elements.groups.items() if low in dims[members])
        )
    lesser = np.flatnonzero((dims > 0) & (dims < dim))
    if len(lesser):
        used = np.zeros(len(elements.points), bool)
        used[elements.nodes.values[(dims == dim).repeat(elements.nodes.counts)]] = used[elements.faces.values] = True
        rows = elements.nodes.take(lesser)
        apart = lesser[rows.reduce(np.logical_or, ~used[rows.values])]
        names = [shapes.SHAPES[kind].name for kind in np.unique(elements.types[apart])]
        elements.leave_out(f"{len(apart)} elements that lie apart from the {dim}D cells, of the kinds", names)


def _lookup(entries: dict[int, int]) -> np.ndarray:
    table = np.full(256, -1, np.int8)
    table[list(entries)] = list(entries.values())
    return table


def _straightened(elements: Elements, source: str, quietly: bool) -> Elements:
    """Check each element's type and size, and keep only the corners of curved ones."""
    types = _lookup({number: number for number in shapes.SHAPES} | shapes.STRAIGHT_TYPE)[elements.types.clip(-1, 255)]
    if (types < 0).any():
        cell = types.argmin()
        raise MeshError(f"cell {cell} has the VTK type {elements.types[cell]}, which is not supported")
    sizes = elements.nodes.counts
    curved = (types != elements.types) | ((types == shapes.PYRAMID) & (sizes == 14))  # gmsh's quadratic pyramid
    corners = _lookup({number: shape.corners for number, shape in shapes.SHAPES.items()})[types].astype(np.int64)
    corners = np.where(corners > 0, corners, np.where(curved, sizes // 2, sizes))
    least = _lookup({shapes.POLYLINE: 2, shapes.POLYGON: 3, shapes.TRIANGLE_STRIP: 3})[types]
    wrong = (sizes < corners) | ((sizes > corners) & ~curved) | (corners < least)
    if wrong.any():
        cell = wrong.argmax()
        raise MeshError(f"cell {cell} is a {shapes.SHAPES[types[cell]].name}, but has {sizes[cell]} vertices")
    nodes = elements.nodes
    if (sizes > corners).any():
        if not quietly:
            warn(f"{source}: the cells are of higher order, and were straightened; curved=True keeps the walls")
        nodes = rows_of(corners, nodes.values[ranges(nodes.offsets[:-1], corners)])
    return replace(elements, types=types, nodes=nodes)


def _with_plain_loops(elements: Elements) -> Elements:
    """Put each pixel's vertices in order, and cut polylines into lines and strips into triangles."""
    types, nodes = elements.types, elements.nodes
    third = nodes.offsets[:-1][types == shapes.PIXEL] + 2
    if len(third):
        values = nodes.values.copy()
        values[third], values[third + 1] = values[third + 1], values[third]
        nodes = Ragged(nodes.offsets, values)
    windows = np.select([types == shapes.POLYLINE, types == shapes.TRIANGLE_STRIP], [2, 3])
    if not windows.any():
        return replace(elements, nodes=nodes)
    sizes = nodes.counts
    windows = np.where(windows > 0, windows, sizes)
    parts = sizes - windows + 1
    part_sizes = np.repeat(windows, parts)
    nodes = rows_of(part_sizes, nodes.values[ranges(ranges(nodes.offsets[:-1], parts), part_sizes)])
    first_parts = offsets_from(parts)
    groups: dict[Tag, np.ndarray] = {tag: ranges(first_parts[old], parts[old]) for tag, old in elements.groups.items()}
    arrays = {name: values.repeat(parts[: len(values)], axis=0) for name, values in elements.arrays.items()}
    return replace(elements, types=np.repeat(types, parts), nodes=nodes, groups=groups, arrays=arrays)


def _plane_axes(points: np.ndarray, loops: Ragged, source: str) -> list[int]:
    """All but the coordinate that is the same all over the cells."""
    used = np.zeros(len(points), bool)
    used[loops.values] = True
    bad = used & ~np.isfinite(points).all(axis=1)
    if bad.any():
        cell = loops.offsets.searchsorted(bad[loops.values].argmax(), "right") - 1
        raise MeshError(f"cell {cell} has a vertex with a coordinate that is not a finite number")
    if points.shape[1] == 2:
        return [0, 1]
    low, high = points[used].min(axis=0), points[used].max(axis=0)
    round_off = 4 * np.finfo(float).eps * np.maximum(abs(low), abs(high))
    flat = high - low <= _FLATNESS * (high - low).max() + round_off
    if not flat.any():
        raise MeshError(
            f"the cells are polygons, but z runs from {low[2]:g} to {high[2]:g}: a surface in space is not a 2D mesh "
            f"(for a 3D mesh, the volume cells are missing; {_SAVE_ALL})"
        )
    dropped = int(np.flatnonzero(flat)[-1])
    if dropped != 2:
        warn(f"{source}: {'xy'[dropped]} is constant, so ({'yx'[dropped]}, z) are taken as the mesh's (x, y)")
    return [axis for axis in range(3) if axis != dropped]


def _face_loops(elements: Elements, cells: np.ndarray) -> tuple[Ragged, np.ndarray]:
    """The faces of the solid `cells`, cell after cell, and each cell's first face."""
    types = elements.types[cells]
    parts: list[Ragged] = []
    counts, firsts, total = np.zeros(len(cells), np.int64), np.zeros(len(cells), np.int64), 0
    for number in np.flatnonzero(np.bincount(types)).tolist():
        chosen = types == number
        if number == shapes.POLYHEDRON:
            faces, counts[chosen] = elements.faces, elements.face_counts
        else:
            faces, counts[chosen] = _standard_faces(shapes.SHAPES[number], elements.nodes, cells[chosen])
        firsts[chosen] = total + offsets_from(counts[chosen])[:-1]
        total += len(faces)
        parts.append(faces)
    return parts[0] if len(parts) == 1 else join_rows(parts).take(ranges(firsts, counts)), offsets_from(counts)


def _standard_faces(shape: shapes.Shape, nodes: Ragged, cells: np.ndarray) -> tuple[Ragged, np.ndarray]:
    corners = nodes.values[nodes.offsets[cells, None] + np.arange(shape.corners)]
    vertices = corners.take([corner for face in shape.faces for corner in face], axis=1)
    face_sizes = np.array([len(face) for face in shape.faces])
    distinct = vertices != corners.take([corner for face in shape.faces for corner in face[1:] + face[:1]], axis=1)
    if distinct.all():
        return rows_of(np.tile(face_sizes, len(cells)), vertices.ravel()), np.full(len(cells), len(face_sizes))
    # Some programs write a wedge or a pyramid as a hexahedron with repeated corners.
    sizes = np.add.reduceat(distinct.astype(np.int64), offsets_from(face_sizes)[:-1], axis=1)
    kept = sizes >= 3
    return rows_of(sizes[kept], vertices[distinct & np.repeat(kept, face_sizes, axis=1)]), kept.sum(axis=1)
