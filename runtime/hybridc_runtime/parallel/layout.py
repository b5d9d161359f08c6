"""Which rank owns each unknown, and its row in the distributed system."""

from __future__ import annotations

from functools import cached_property
from math import gcd
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.assembly.numbering import Numbering
from hybridc_runtime.errors import DataError
from hybridc_runtime.parallel.collective import together, unsupported
from hybridc_runtime.parallel.halo import Halo
from hybridc_runtime.parallel.libraries import petsc
from hybridc_runtime.parallel.ownership import Ownership
from hybridc_runtime.solvers.algebra import SparseMatrix
from hybridc_runtime.solvers.layout import RowLayout

_OWNED, _GHOST, _GLOBAL = range(3)
T = TypeVar("T")


class RankLayout(RowLayout):
    """It reorders a Numbering's free unknowns: `owned` ones, then ghosts up to `sparse`, then those of GlobalSpaces.

    Those last form the border of the system. Rank 0 owns them, but their dense rows stay spread over all ranks.
    A state is the same on every rank that holds an unknown, whereas a load is the sum over those ranks.
    """

    def __init__(self, numbering: Numbering, ownership: Ownership) -> None:
        self.ownership, self.comm = ownership, ownership.comm
        self.rank = self.comm.rank
        comm, view, slots = self.comm, numbering.view, numbering.slots
        origin = np.zeros(1, np.int32)
        plain = {
            kind: Halo.of(comm, origin, origin) if kind == "global" else ownership.halo(view.dimension(kind))
            for kind in dict.fromkeys(slot.kind for slot in slots)
        }
        halos = [
            (index, halo)
            for index, slot in enumerate(slots)
            for halo in (_split_halos(numbering, index, ownership) if slot.split else [plain[slot.kind]])
        ]
        roles = np.full(len(numbering.node_starts) - 1, _OWNED, np.int8)
        for index, halo in halos:
            nodes, is_global = numbering.nodes[index], slots[index].kind == "global"
            roles[nodes if is_global else nodes[halo.ghosts]] = _GLOBAL if is_global else _GHOST
        self.owned, self.sparse = _sort_free_nodes(numbering, roles[: numbering.free_nodes])
        self.free, self.size, self.border = numbering.free, numbering.size, numbering.free - self.sparse
        self._halos = [_of_unknowns(halo, numbering, numbering.nodes[i], slots[i].size) for i, halo in halos]
        self._kept_halos = [halo for halo, (i, _) in zip(self._halos, halos) if not slots[i].condensed]
        self.block_size = gcd(*(s.size for s in slots if not s.condensed and s.kind != "global")) or 1
        condensed = self.size - numbering.kept - sum(int((h.ghosts >= numbering.kept).sum()) for h in self._halos)
        counts = np.array(comm.allgather((self.owned, condensed)))
        self.starts = offsets_from(counts[:, 0])
        self.totals = {"unknowns": int(self.starts[-1]) + self.border, "condensed_unknowns": int(counts[:, 1].sum())}
        if self.totals["unknowns"] > np.iinfo(petsc().IntType).max:
            raise DataError(
                f"The system has {self.totals['unknowns']} unknowns, too many for this PETSc. "
                "Build it with --with-64-bit-indices."
            )

    def update(self, state: np.ndarray) -> np.ndarray:
        """Give the ghosts their owners' values, in place."""
        for halo in self._halos:
            halo.update(state)
        return state

    def collect(self, load: np.ndarray) -> np.ndarray:
        """Move every share of a load to its owner, in place."""
        for halo in self._halos:
            halo.collect(load)
        return load

    def padded(self, leading: np.ndarray) -> np.ndarray:
        vector = np.zeros(self.size, leading.dtype)
        vector[: len(leading)] = leading
        return vector

    def summed(self, shares: np.ndarray) -> np.ndarray:
        """The sums of a load on the free unknowns, on every rank that holds them."""
        return self.with_ghosts(self.collected(shares))

    def without_ghosts(self, vector: np.ndarray) -> np.ndarray:
        own = vector.copy()
        for halo in self._halos:
            own[halo.ghosts] = 0
        return own

    def row_numbers(self) -> np.ndarray:
        """Of the first `sparse` unknowns; -1 for a ghost that has a Dirichlet value unknown to this rank."""
        start = self.starts[self.comm.rank]
        return self.update(self.padded(np.arange(start + 1, start + 1 + self.owned)))[: self.sparse] - 1

    @cached_property
    def is_border(self) -> np.ndarray:
        """For each own row."""
        return self.own_rows(np.arange(self.free)) >= self.sparse

    # Python's own reduction gives every rank the same bits, so that all take the same branches.

    def sum(self, values: T) -> T:
        return self.comm.allreduce(values)

    def max(self, values: T) -> T:
        return self.comm.allreduce(values, np.maximum)

    def stacked(self, values: Any) -> np.ndarray:
        return np.array(self.comm.allgather(values))

    def common(self, value: T) -> T:
        return self.comm.bcast(value)

    def own_rows(self, held: np.ndarray) -> np.ndarray:
        return np.concatenate([held[: self.owned], held[self.sparse : self.sparse if self.rank else self.free]])

    def with_ghosts(self, vector: np.ndarray) -> np.ndarray:
        state = self.padded(vector[: self.owned])
        state[self.sparse : self.sparse + len(vector) - self.owned] = vector[self.owned :]
        for halo in self._kept_halos:
            halo.update(state)
        return state[: self.free]

    def collected(self, share: np.ndarray) -> np.ndarray:
        load = self.padded(share)
        for halo in self._kept_halos:
            halo.collect(load)
        return self.own_rows(load)

    def matrix(self, share: SparseMatrix) -> SparseMatrix:
        return _SumOfShares(self, share)

    def joined_pieces(self, piece: np.ndarray) -> tuple[np.ndarray, int]:
        """A ghost links its piece to that of its owner. Every rank joins all the pieces that have such a link."""
        from scipy.sparse.csgraph import connected_components

        is_link = np.bincount(piece)[piece] > 1
        is_link[self.own_rows(np.arange(self.free))] = False
        own_piece = self.own_rows(piece)
        is_linked = np.zeros(int(piece.max(initial=-1)) + 1, bool)
        is_linked[piece[is_link]] = True
        is_linked[own_piece[self.collected(1.0 * is_link) > 0]] = True
        counts = self.stacked(np.count_nonzero(is_linked))
        labels = np.where(is_linked, counts[: self.rank].sum() + np.cumsum(is_linked), 0)  # from 1, over all ranks
        links = np.column_stack([labels[piece], self.with_ghosts(labels[own_piece])])[is_link]
        links = np.concatenate(self.comm.allgather(np.unique(links[links[:, 1] > 0], axis=0))) - 1
        graph = sp.csr_matrix((np.ones(len(links)), tuple(links.T)), (counts.sum(),) * 2)
        spanning, joined = connected_components(graph, directed=False)
        is_private = ~is_linked & (np.bincount(own_piece, minlength=len(is_linked)) > 0)
        numbers = spanning + np.cumsum(is_private) - 1
        numbers[is_linked] = joined[labels[is_linked] - 1]
        return numbers[own_piece], int(spanning)


class _SumOfShares(SparseMatrix):
    """Its methods are collective, but for `pieces`."""

    def __init__(self, layout: RankLayout, share: SparseMatrix) -> None:
        super().__init__(share.csr)
        self.rows = len(layout.is_border)
        self._layout = layout
        self._share = share
        self._diagonal = layout.collected(share.diagonal())

    def multiply(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._layout.collected(self._share.multiply(self._layout.with_ghosts(x)))

    def residual(self, rhs: np.ndarray, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return rhs - self.multiply(x)

    def add_product(self, x: np.ndarray, total: np.ndarray) -> None:
        total += self.multiply(x)

    def multiply_absolute(self, x: np.ndarray) -> np.ndarray:
        return self._layout.collected(self._share.multiply_absolute(self._layout.with_ghosts(x)))

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def pieces(self) -> np.ndarray:
        return self._share.pieces()


def check_known_rows(layout: RankLayout, rows: np.ndarray, columns: np.ndarray) -> None:
    """Collective. Raise if an entry lies at the number -1; see `row_numbers`."""
    with together(layout.comm):
        if (rows < 0).any() or (columns < 0).any():
            raise unsupported("A dS integral of edge or vertex unknowns with a DirichletBC", "Solve it in one process.")


def _sort_free_nodes(numbering: Numbering, roles: np.ndarray) -> tuple[int, int]:
    """Returns where the ghosts and the global unknowns start."""
    count = len(roles)
    if (roles[1:] < roles[:-1]).any():
        order = np.argsort(roles, kind="stable")
        places = np.arange(len(numbering.node_starts) - 1, dtype=np.int32)
        places[order] = places[:count].copy()
        for slot, nodes in zip(numbering.slots, numbering.nodes):
            if not slot.condensed:
                nodes[:] = places.take(nodes)
        numbering.node_starts[: count + 1] = offsets_from(np.diff(numbering.node_starts[: count + 1]).take(order))
    owned, sparse = (int(numbering.node_starts[np.count_nonzero(roles < role)]) for role in (_GHOST, _GLOBAL))
    return owned, sparse


def _split_halos(numbering: Numbering, index: int, ownership: Ownership) -> list[Halo]:
    """One for the facets that have one polynomial, and one for the sides of the others."""
    view, split = numbering.view, numbering.slots[index].split
    assert split
    facets = numbering.entities(index)
    entries = np.flatnonzero(view.sets.mask(split)[facets])
    cells = view.mesh.facet_cells[facets[entries], (entries >= view.mesh.num_facets).astype(int)]
    return [
        ownership.halo(view.mesh.dim - 1, view.sets.mask(split)),
        ownership.side_halo(facets[entries], cells).through(entries),
    ]


def _of_unknowns(halo: Halo, numbering: Numbering, nodes: np.ndarray, size: int) -> Halo:
    return halo.through(nodes).through(numbering.node_starts).widened(size)
