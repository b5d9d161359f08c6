"""Which rank owns each cell, facet, edge and vertex of a local mesh, and their numbers in the whole mesh."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from hybridc_runtime.arrays import edge_keys, pair_keys
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.errors import Mention
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.parallel.collective import Comm, together, unsupported
from hybridc_runtime.parallel.halo import Halo
from hybridc_runtime.parallel.libraries import mpi


class Ownership:
    """An entity belongs to the lowest rank among its cells.

    `numbers` and `classes` give, by dimension, each entity's number in the whole mesh and that of its representative.
    """

    def __init__(
        self,
        mesh: Mesh,
        comm: Comm,
        cell_ranks: np.ndarray,
        numbers: Mapping[int, np.ndarray],
        classes: Mapping[int, np.ndarray],
    ) -> None:
        self.mesh, self.comm, self.cell_ranks, self.numbers, self._classes = mesh, comm, cell_ranks, numbers, classes

    @classmethod
    def whole(cls, mesh: Mesh) -> Ownership:
        return cls(mesh, mpi().COMM_SELF, np.zeros(mesh.num_cells, np.int32), {}, {})

    def together(self) -> AbstractContextManager[None]:
        """`collective.together`, with the numbers in error messages made those of the whole mesh."""
        return together(self.comm, self._with_global_numbers if self.numbers else None)

    def _with_global_numbers(self, mention: Mention) -> Mention:
        known = self.numbers.get(entity_dimension(mention.kind, self.mesh.dim))
        if known is None:  # an edge has no number in the whole mesh
            return mention.followed_by(f"of rank {self.comm.rank}")
        return replace(mention, numbers=tuple(int(known[number]) for number in mention.numbers))

    def ranks(self, d: int) -> np.ndarray:
        """Right for the entities of this rank's cells. For any other, a rank that owns one of its cells."""
        mesh = self.mesh
        if d == mesh.dim:
            return self.cell_ranks
        if d == mesh.dim - 1:
            first, second = mesh.facet_cells.T
            return np.minimum(self.cell_ranks.take(first), np.append(self.cell_ranks, self.comm.size).take(second))
        table, lowest = mesh.faces(mesh.dim, d), np.full(mesh.num_faces(d), self.comm.size - 1, np.int32)
        np.minimum.at(lowest, table.values, np.repeat(self.cell_ranks, table.counts))
        return lowest

    def halo(self, d: int, left_out: np.ndarray | None = None) -> Halo:
        """Collective. On a periodic mesh, it joins representatives only."""
        keys, owners = self._keys(d), self.ranks(d).copy()
        twins, places = self.mesh.identified(d), None
        if twins is not None:
            np.minimum.at(owners, twins, owners.copy())
            places = np.flatnonzero(twins == np.arange(len(twins)))
        if d < self.mesh.dim:  # at the far side of the ghost layer, only a neighbour knows the true owner
            Halo.of(self.comm, keys, owners, places).update(owners)
        if left_out is not None:
            places = np.flatnonzero(~left_out) if places is None else places[~left_out[places]]
        return Halo.of(self.comm, keys, owners, places)

    def side_halo(self, facets: np.ndarray, cells: np.ndarray) -> Halo:
        """Collective. For these facets as seen from these cells; each side belongs to the rank of its cell."""
        if self.numbers:
            keys = pair_keys(self.numbers[self.mesh.dim - 1][facets], self.numbers[self.mesh.dim][cells])
        else:
            keys = pair_keys(facets, cells)
        return Halo.of(self.comm, keys, self.cell_ranks[cells])

    def _keys(self, d: int) -> np.ndarray:
        if self.comm.size == 1:
            return np.arange(self.mesh.num_faces(d))
        if d in self.numbers:
            return self._classes.get(d, self.numbers[d])
        if self._classes:
            raise unsupported("An EntitySpace on the edges of a periodic 3D mesh", "Solve it in one process.")
        return edge_keys(*self.numbers[0][self.mesh.faces(1, 0).values.reshape(-1, 2).T])
