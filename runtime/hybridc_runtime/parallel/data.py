"""Make the data of a solve, which may refer to the whole mesh, refer to a rank's part."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field
from hybridc_runtime.fields.complex_values import ComplexField
from hybridc_runtime.fields.field import StateField
from hybridc_runtime.fields.topology import same_mesh
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.parallel.collective import unsupported
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.restriction import Restriction, holds, restricted


def local_value(name: str, value: Any, shape: Shape, part: MeshPart) -> Any:
    if isinstance(value, ComplexField):
        return ComplexField(_local_field(name, value.parts, part))
    if isinstance(value, Field):
        return _local_field(name, value, part)
    if isinstance(value, Mapping) and not hasattr(value, "outputs"):
        # Tags may overlap where they were given the very same value.
        pieces = {id(piece): local_value(name, piece, shape, part) for piece in value.values()}
        return {tag: pieces[id(piece)] for tag, piece in value.items()}
    if not _is_per_cell(value, shape):
        return value
    if len(value) == part.total_cells:
        return np.asanyarray(value)[part.cell_numbers]
    if len(value) != part.num_cells:
        raise DataError(
            f"'{name}' has {len(value)} values, but the whole mesh has {part.total_cells} cells, "
            f"and the part on rank {part.comm.rank} has {part.num_cells} with its ghosts."
        )
    return value


def _is_per_cell(value: Any, shape: Shape) -> bool:
    try:
        found = np.shape(value)
    except (ValueError, TypeError):  # binding explains what is wrong with it
        return False
    return len(found) == len(shape) + 1 and found[1:] == tuple(shape)


def _local_field(name: str, field: Field, part: MeshPart) -> Any:
    if isinstance(field.mesh, MeshPart):
        if not same_mesh(field.mesh, part):
            raise unsupported(
                f"Giving '{name}' the field '{field.name}' of another distributed mesh",
                "Solve both problems on the same mesh and ranks.",
            )
        return getattr(field, "local", field)
    numbers = part.ownership.numbers
    if field.mesh.num_cells != part.total_cells or not holds(field.mesh, part, numbers):
        return field
    if isinstance(field, StateField) or field.cell_values is not None:
        return restricted(field, part, numbers)
    return Restriction(field, part, numbers)  # which knows when it is given again, so that factors are kept


def shared_from_root(values: Mapping[str, Any], shapes: Mapping[str, Shape], part: MeshPart) -> dict[str, Any]:
    """Collective. An array over the whole mesh may be given on rank 0 alone, and None on the other ranks."""
    comm, values = part.comm, dict(values)
    wanted = comm.allreduce([name for name in shapes if name in values and values[name] is None and comm.rank == 1])
    offered = comm.bcast(
        [n for n in wanted if _is_per_cell(values.get(n), shapes[n]) and len(values[n]) == part.total_cells]
    )
    for name in offered:
        cells = comm.gather(part.cell_numbers)
        whole = np.asanyarray(values.get(name))
        values[name] = comm.scatter(cells and [whole[each] for each in cells])
    return values
