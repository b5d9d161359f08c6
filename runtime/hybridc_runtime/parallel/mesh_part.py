"""A distributed mesh, as one rank sees it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from hybridc_runtime.arrays import first_appearance, frozen
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.shapes import Curves
from hybridc_runtime.mesh.tags import BOUNDARY
from hybridc_runtime.mesh.topology.periodicity import identifications
from hybridc_runtime.parallel.collective import Comm, on_all, unsupported
from hybridc_runtime.parallel.ownership import Ownership
from hybridc_runtime.parallel.partitioning import Piece

_BEFORE = "Apply it to the whole mesh, before that is distributed."


class MeshPart(Mesh):
    """This rank's cells and one layer of ghosts. Counts, arrays and tags are local, and "boundary" excludes the cuts.

    `owned` is False for the ghosts, `cell_numbers` gives each cell's number among the `total_cells` of the whole mesh.
    """

    is_distributed = True

    def __init__(self, piece: Piece, comm: Comm) -> None:
        facts, arrays = piece.facts, piece.arrays
        cell_tags, facet_tags = (
            {tag: arrays[f"{kind}_tag_{number}"] for number, tag in enumerate(facts[f"{kind}_tags"])}
            for kind in ("cell", "facet")
        )
        points, loops = arrays["points"], Ragged(arrays["facet_offsets"], arrays["facet_vertices"])
        dim = points.shape[1]
        self._true_boundary = frozen(facet_tags[BOUNDARY], np.int32)
        self._classes = {}
        identified = None
        if "facet_classes" in arrays:
            self._classes = {dim - 1: arrays["facet_classes"], 0: arrays["vertex_classes"]}
            twins = {d: _first_alike(classes) for d, classes in self._classes.items()}
            identified = {**identifications(dim, len(points), loops, twins[dim - 1]), **twins}
        super().__init__(
            points,
            Ragged(arrays["cell_offsets"], arrays["cell_facets"]),
            arrays["signs"],
            loops,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
            cell_data={name: arrays[f"cell_data_{number}"] for number, name in enumerate(facts.get("cell_data", ()))},
            curves=Curves(arrays["curved_facets"], arrays["curve_nodes"]) if "curve_nodes" in arrays else None,
            repairs=tuple(facts["repairs"]),
            identified=identified,
        )
        self.comm = comm
        self._total_cells = int(facts["total_cells"])
        self.cell_numbers = frozen(arrays["cells"], np.int32)
        self.owned = frozen(arrays["cell_ranks"] == comm.rank, bool)
        self._cell_ranks = arrays["cell_ranks"]
        self._numbers = {dim: self.cell_numbers, dim - 1: arrays["facets"], 0: arrays["vertices"]}

    @property
    def total_cells(self) -> int:
        return self._total_cells

    def on_any_rank(self, condition: bool) -> bool:
        return not on_all(self.comm, not condition)

    @property
    def ownership(self) -> Ownership:
        return Ownership(self, self.comm, self._cell_ranks, self._numbers, self._classes)

    def _boundary(self) -> np.ndarray:
        return self._true_boundary

    def faces(self, d: int, s: int) -> Ragged:
        is_edges = self.dim == 3 and (d, s) == (1, 0) and not self._classes
        return self._rising_edges if is_edges else super().faces(d, s)

    @cached_property
    def _rising_edges(self) -> Ragged:
        """A mesh directs an edge like its first facet, which another rank may lack."""
        edges = super().faces(1, 0)
        return edges.reversed(edges.values[::2] > edges.values[1::2])

    def write(self, path: Any) -> NoReturn:
        raise unsupported("mesh.write", "Write the whole mesh, or store its parts with `hybridc mesh partition`.")

    def plot(self, *arguments: Any, **options: Any) -> NoReturn:
        raise unsupported("mesh.plot", _BEFORE)

    def submesh(self, cells: Any) -> NoReturn:
        raise unsupported("mesh.submesh", _BEFORE)

    def transformed(self, f: Any) -> NoReturn:
        raise unsupported("mesh.transformed", _BEFORE)

    def curved(self, tags: Any, level_set: Any) -> NoReturn:
        raise unsupported("mesh.curved", _BEFORE)

    def to_pyvista(self) -> NoReturn:
        raise unsupported("mesh.to_pyvista", _BEFORE)

    def periodic(self, tag_a: Any, tag_b: Any) -> NoReturn:
        raise unsupported("mesh.periodic", _BEFORE)

    def __repr__(self) -> str:
        share = f"{np.count_nonzero(self.owned)} of {self.total_cells} cells"
        return f"{super().__repr__()[:-1]}; rank {self.comm.rank} of {self.comm.size} owns {share}>"


def _first_alike(classes: np.ndarray) -> np.ndarray:
    labels, first = first_appearance(classes)
    return first[labels]
