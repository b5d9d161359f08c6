"""The direct route under MPI: rank 0 gathers the matrix and factors it, and each load travels there and back.

The whole matrix has the ranks' own rows in turn. Every function and method is collective.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.errors import CompileError
from hybridc_runtime.parallel.collective import together
from hybridc_runtime.parallel.layout import RankLayout, check_known_rows
from hybridc_runtime.solvers import frontal
from hybridc_runtime.solvers.direct import Factorisation, Factoriser
from hybridc_runtime.solvers.scaling import Scaling
from hybridc_runtime.solvers.system import LinearSystem
from hybridc_runtime.solvers.team import Team


class _RankSites(NamedTuple):
    """Where a rank's own rows lie. The points are the centres of its cells."""

    sites: frontal.Sites
    cell_numbers: np.ndarray  # in the whole mesh


class GatheringFactoriser(Factoriser):
    """`cell_numbers` are those of the rank's cells in the whole mesh."""

    def __init__(self, layout: RankLayout, cell_numbers: np.ndarray) -> None:
        super().__init__()
        self._layout = layout
        self._cell_numbers = cell_numbers

    def factorise(self, system: LinearSystem, team: Team) -> Factorisation:
        comm = self._layout.comm
        starts = offsets_from(self._layout.stacked(system.matrix.rows))
        matrix = self._gathered_matrix(system, starts)
        scalings = comm.gather((system.scaling.rows, system.scaling.columns, system.scaling.depth))
        sites = comm.gather(self._own_sites(system))
        whole = None
        with together(comm):
            if matrix is not None:
                scaling = Scaling(*map(np.concatenate, zip(*scalings)))
                whole = self._factorise_whole(matrix, scaling, system.structure.symmetric, lambda: _joined(sites), team)

        def substitute(rhs: np.ndarray, transposed: bool) -> np.ndarray:
            parts = comm.gather(rhs)
            with together(comm):
                if whole is not None:
                    parts = np.split(whole.substitute(np.concatenate(parts), transposed), starts[1:-1])
            return comm.scatter(parts)

        return Factorisation(comm.bcast(whole and whole.name), substitute)

    def _gathered_matrix(self, system: LinearSystem, starts: np.ndarray) -> sp.csr_matrix | None:
        """On rank 0, and None on the others."""
        layout, size = self._layout, int(starts[-1])
        numbers = layout.with_ghosts(np.arange(starts[layout.rank], starts[layout.rank + 1]) + 1) - 1
        entries = system.matrix.csr.tocoo()
        rows, columns = numbers[entries.row], numbers[entries.col]
        check_known_rows(layout, rows, columns)
        shares = layout.comm.gather((rows, columns, entries.data))
        matrix = None
        with together(layout.comm):
            if shares is not None:
                rows, columns, values = map(np.concatenate, zip(*shares))
                matrix = sp.csr_matrix((values, (rows, columns)), (size, size))
        return matrix

    def _own_sites(self, system: LinearSystem) -> _RankSites | None:
        """None without rows, and without a C compiler."""
        own = None
        with together(self._layout.comm), suppress(CompileError):
            if system.matrix.rows:
                own = _RankSites(frontal.sites_of(system.structure.unknowns()), self._cell_numbers)
        return own


def _joined(of_ranks: list[_RankSites | None]) -> frontal.Sites | None:
    """The sites of the whole matrix, whose points are numbered like the cells of the whole mesh."""
    known = [each for each in of_ranks if each is not None]
    if not known:
        return None
    count = 1 + max(int(numbers.max(initial=0)) for _, numbers in known)
    points = np.zeros((count, known[0].sites.points.shape[1]))
    sizes, touch_counts, touched = [], [], []
    for sites, numbers in known:
        points[numbers] = sites.points
        sizes.append(np.diff(sites.starts))
        touch_counts.append(np.diff(sites.touch_starts))
        touched.append(np.append(numbers, -1)[sites.touched])  # -1 stays "no point"
    starts, touch_starts = (offsets_from(np.concatenate(counts)) for counts in (sizes, touch_counts))
    return frontal.Sites(points, starts, touch_starts, np.concatenate(touched))
