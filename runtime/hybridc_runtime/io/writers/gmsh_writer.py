"""Write gmsh's .msh, version 4.1, with tags as physical groups."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import count
from pathlib import Path

import numpy as np

from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.gmsh_types import LINEAR_TYPE
from hybridc_runtime.io.mesh_arrays import MeshArrays
from hybridc_runtime.io.records import prefix_rows
from hybridc_runtime.io.writers.standard_cells import standard_cells
from hybridc_runtime.io.writers.text_writers import write_rows, write_table
from hybridc_runtime.io.writers.vtu_writer import points_in_space
from hybridc_runtime.ragged import Ragged


def write_gmsh(mesh: MeshArrays, path: Path) -> None:
    types, cells = standard_cells(mesh)
    general = np.isin(types, (shapes.POLYGON, shapes.POLYHEDRON))
    if general.any():
        kind = shapes.SHAPES[types[general.argmax()]].name
        raise MeshError(f"cannot write {path}: cell {general.argmax()} is a general {kind}, which gmsh lacks; use .vtu")
    facets, facet_tags = mesh.tagged_facets()
    facet_types = np.array([shapes.LINE, shapes.TRIANGLE, shapes.QUAD])[facets.counts - 2]
    layers = [
        _Layer(mesh.dim - 1, facet_types, facets, facet_tags, len(cells)),
        _Layer(mesh.dim, types, cells, mesh.cell_tags, 0),
    ]
    lost = [tag for layer in layers for tag in layer.lost]
    if lost:
        warn(
            f"{path} lacks the tags {', '.join(map(repr, lost))}: a physical group needs members, and a positive "
            "number or a short name without quotes or line breaks; .vtu keeps every tag"
        )

    points = points_in_space(mesh.points)
    box = " ".join(map(repr, [*points.min(axis=0).tolist(), *points.max(axis=0).tolist()]))
    names = [f'{layer.dim} {number} "{name}"' for layer in layers for number, name in layer.names.items()]
    entities = {layer.dim: layer.entity_groups for layer in layers}
    header = ["$MeshFormat", "4.1 0 8", "$EndMeshFormat"]
    header += ["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames"] if names else []
    header += ["$Entities", " ".join(str(len(entities.get(dim, ()))) for dim in range(4))]
    for layer in layers:
        for number, groups in enumerate(layer.entity_groups, 1):
            header.append(" ".join(map(str, [number, box, len(groups), *groups, 0])))
    header += ["$EndEntities", "$Nodes", f"1 {len(points)} 1 {len(points)}", f"{mesh.dim} 1 0 {len(points)}", ""]
    total = len(cells) + len(facets)
    with atomic_write(path) as file:
        file.write("\n".join(header).encode())
        write_table(file, b"%d\n", np.arange(1, len(points) + 1))
        write_table(file, b"%r %r %r\n", points)
        file.write(b"$EndNodes\n$Elements\n%d %d 1 %d\n" % (sum(layer.num_blocks for layer in layers), total, total))
        for layer in layers:
            write_rows(file, layer.lines)
        file.write(b"$EndElements\n")


class _Layer:
    """The elements of one dimension. Each combination of physical groups is an entity."""

    def __init__(
        self, dim: int, types: np.ndarray, nodes: Ragged, tags: Mapping[Tag, np.ndarray], skipped: int
    ) -> None:
        self.dim = dim
        self.lost = [tag for tag, members in tags.items() if not len(members) or not _fits_gmsh(tag)]
        self.names: dict[int, str] = {}
        groups = self._numbered({tag: members for tag, members in tags.items() if tag not in self.lost})

        combination = np.zeros(len(types), np.int64)
        combinations: list[list[int]] = [[]]
        for number, members in groups.items():
            before, inverse = np.unique(combination[members], return_inverse=True)
            combination[members] = len(combinations) + inverse
            combinations += [[*combinations[old], number] for old in before]
        used, entities = np.unique(combination, return_inverse=True)
        self.entity_groups = [combinations[index] for index in used]

        # A block for each run of like elements keeps the cells in their order; facets need none.
        order = np.lexsort((types, entities)) if skipped else np.arange(len(types))
        types, entities, nodes = types[order], entities[order], nodes.take(order)
        starts = np.flatnonzero(np.diff(types, prepend=-1) | np.diff(entities, prepend=-1))
        gmsh_types = np.array([LINEAR_TYPE.get(number, 0) for number in range(shapes.PYRAMID + 1)])[types[starts]]
        headings = [np.full(len(starts), dim), entities[starts] + 1, gmsh_types, np.diff(starts, append=len(types))]
        elements = prefix_rows(nodes.with_values(nodes.values + 1), skipped + 1 + np.arange(len(types)))
        lines = Ragged.concatenate([elements, Ragged.from_lists(np.column_stack(headings))])
        self.lines = lines.take(np.insert(np.arange(len(types)), starts, len(types) + np.arange(len(starts))))
        self.num_blocks = len(starts)

    def _numbered(self, tags: Mapping[Tag, np.ndarray]) -> dict[int, np.ndarray]:
        """A name shares the number of a tag with the same members, or gets a new one."""
        groups = {tag: members for tag, members in tags.items() if isinstance(tag, int)}
        unnamed: dict[bytes, list[int]] = {}
        for number, members in groups.items():
            unnamed.setdefault(members.tobytes(), []).append(number)
        fresh = (number for number in count(1) if number not in groups)
        for tag, members in tags.items():
            if isinstance(tag, str):
                twins = unnamed.get(members.tobytes())
                number = twins.pop(0) if twins else next(fresh)
                groups[number], self.names[number] = members, tag
        return groups


def _fits_gmsh(tag: Tag) -> bool:
    if isinstance(tag, int):
        return 0 < tag < 2**31
    return not re.search(r'["\x00-\x1f\ud800-\udfff]|\$End', tag) and 0 < len(tag.encode()) < 128
