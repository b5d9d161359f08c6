"""Make the data of a solve, which may refer to the whole mesh, refer to a rank's part."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Field
from hybridc_runtime.fields.restriction import Restriction, is_by_cell
from hybridc_runtime.fields.values import Shape
from hybridc_runtime.mesh.lookups import same_mesh
from hybridc_runtime.parallel.collective import unsupported
from hybridc_runtime.parallel.mesh_part import MeshPart


class RankRestriction(Restriction):
    """It also takes data that is distributed already: fields on the part, and arrays over its cells."""

    mesh: MeshPart

    def __init__(self, part: MeshPart) -> None:
        super().__init__(part, part.ownership.numbers, part.total_cells)

    def _field_as_datum(self, name: str, field: Field) -> Field:
        if not field.mesh.is_distributed:
            return super()._field_as_datum(name, field)
        if not same_mesh(field.mesh, self.mesh):
            raise unsupported(
                f"Giving '{name}' the field '{field.name}' of another distributed mesh",
                "Solve both problems on the same mesh and ranks.",
            )
        return getattr(field, "local", field)

    def _array_as_datum(self, name: str, array: Any) -> Any:
        part = self.mesh
        if len(array) not in (part.total_cells, part.num_cells):
            raise DataError(
                f"'{name}' has {len(array)} values, but the whole mesh has {part.total_cells} cells, "
                f"and the part on rank {part.comm.rank} has {part.num_cells} with its ghosts."
            )
        return super()._array_as_datum(name, array)


def shared_from_root(values: Mapping[str, Any], shapes: Mapping[str, Shape], part: MeshPart) -> dict[str, Any]:
    """Collective. An array over the whole mesh may be given on rank 0 alone, and None on the other ranks."""
    comm = part.comm
    values = dict(values)
    wanted = comm.allreduce([name for name in shapes if name in values and values[name] is None and comm.rank == 1])
    offered = comm.bcast(
        [n for n in wanted if is_by_cell(values.get(n), shapes[n]) and len(values[n]) == part.total_cells]
    )
    for name in offered:
        cells = comm.gather(part.cell_numbers)
        whole = np.asanyarray(values.get(name))
        values[name] = comm.scatter(cells and [whole[each] for each in cells])
    return values
