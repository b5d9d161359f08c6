"""The arrays of one level, which level.h explains, and the calls that fill them."""

from __future__ import annotations

import math

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import CompiledMatrix, Native, Struct, chunks_for, from_blocks
from hybridc_runtime.solvers.team import Team

_SOURCES = tuple(f"multigrid/{n}" for n in ("tree.h", "blocks.h", "ordering.c", "setup.c", "galerkin.c", "cycle.c"))
_VECTORS = ("x", "residual", "direction", "swept", "image")
_BLOCK_OVERHEAD = 10  # what a block costs beside its entries, in entries
_ALIGNMENT = 64  # bytes of the widest vectors
_HUGE_PAGE = 2 << 20


class Arena:
    """Hands out aligned arrays from a few large ones.

    NumPy asks for huge pages only from 4 MB on, and the first touch of small pages would cost as much as the set-up.
    """

    def __init__(self, is_large: bool) -> None:
        self._least, self._alignment = (8 * _HUGE_PAGE, _HUGE_PAGE) if is_large else (0, _ALIGNMENT)
        self._free = np.empty(0, np.uint8)

    def empty(self, count: int, dtype: npt.DTypeLike) -> np.ndarray:
        size = int(count) * np.dtype(dtype).itemsize
        room = -(-size // _ALIGNMENT) * _ALIGNMENT
        if room > len(self._free):
            memory = np.empty(max(room, self._least) + 2 * self._alignment, np.uint8)
            self._free = memory[-memory.__array_interface__["data"][0] % self._alignment :]
        array, self._free = self._free[:size].view(dtype), self._free[room:]
        return array

    def full(self, count: int, value: int, dtype: npt.DTypeLike) -> np.ndarray:
        array = self.empty(count, dtype)
        array.fill(value)
        return array


class GridLevel(Struct):
    """`members` has a row for each node: its rows in the matrix, then -1.

    Its C is compiled for the sizes of its blocks and for its precision.
    """

    def __init__(self, team: Team, arena: Arena, members: np.ndarray, coarse_block: int, real: type) -> None:
        sizes = {"BLOCK": members.shape[1], "COARSE_BLOCK": coarse_block, "REAL_BYTES": np.dtype(real).itemsize}
        text = "".join(f"#define {name} {value}\n" for name, value in sizes.items())
        native = Native(team, _SOURCES, ("multigrid/level.h",), {"sizes.h": text})
        super().__init__(native, "Level", nodes=len(members), block=members.shape[1], visits=1)
        self._arena, self._members, self._coarse_block, self._real = arena, members, coarse_block, real
        self._stride: int = native.call("stride")
        native.call("link_cycle", self.c)

    def fill(self, matrix: CompiledMatrix, prolongation: CompiledMatrix, symmetric: bool, unit: float) -> None:
        """Take the blocks from the two matrices, which are not needed after this."""
        arena, nodes, block = self._arena, self.c.nodes, self.c.block
        self._scratch = scratch = Arena(matrix.csr.nnz > _HUGE_PAGE // 8)
        self._columns = coarse_nodes = prolongation.csr.shape[1] // self._coarse_block
        size = max(nodes, coarse_nodes)
        chunks = chunks_for(matrix.csr.nnz + _BLOCK_OVERHEAD * matrix.csr.nnz // block**2)
        self.row_scale = matrix.unit_scales
        self.set(matrix=matrix, prolongation=prolongation, symmetric=symmetric, unit=unit, chunks=chunks)
        self.set(
            depth=min(self.native.lib.MAX_DEPTH, int(math.log2(max(chunks / 4, 1)))),
            member=arena.empty(nodes * block, np.int32),
            node_of_row=scratch.full(matrix.rows, -1, np.int32),
            lane_of_row=scratch.empty(matrix.rows, np.uint8),
            row_scale=self.row_scale,
            scratch=scratch.empty(2 * size * self.native.team.threads, np.int32),
            scratch_size=size,
        )
        marks = scratch.empty(nodes, np.uint8), scratch.empty(nodes, np.uint8), scratch.empty(2 * nodes, np.int32)
        self.native.share("order_nodes", self.c, self._members, *marks)
        self._sides = [Struct(self.native, side) for side in self.c.side]

        starts = [each.full(nodes + 1, 0, np.int32) for each in (arena, scratch, arena)]
        self.set(lower_start=starts[0], spread_start=starts[1], transfer_start=starts[2])
        self.native.share("count_blocks", self.c)
        lower, spread = map(_sum_up, starts[:2])
        self.set(lower_node=arena.empty(lower, np.int32), spread_node=scratch.empty(spread, np.int32))
        self._allocate(arena, scale=nodes * block**2, lower=lower * block**2)
        self._allocate(scratch, spread=spread * block * self._coarse_block)
        self.native.share("fill_blocks", self.c)
        self._transfers = _sum_up(starts[2])
        self.set(matrix=None, prolongation=None)

    def coarsen(self, shift: float) -> tuple[sp.csr_matrix, np.ndarray]:
        """Finish the level. Returns the coarse matrix, and for each of its nodes the prolongation's."""
        arena, scratch, transfers, coarse_nodes = self._arena, self._scratch, self._transfers, self._columns
        del self._scratch
        self.set(shift=shift, transfer_node=arena.empty(transfers, np.int32))
        self._allocate(arena, transfer=transfers * self.c.block * self._coarse_block)
        self.native.share("fill_transfer", self.c)

        uses = self.native.ffi.from_buffer("Use[]", arena.empty(2 * transfers, np.int32))
        self.set(use_start=arena.full(coarse_nodes + 2, 0, np.int32), use=uses)
        old_numbers = np.empty(coarse_nodes, np.int32)
        self.native.call("index_uses", self.c, scratch.full(coarse_nodes, -1, np.int32), old_numbers)
        coarse = self._coarse_matrix(Arena(False))
        self._prepare_cycles()
        return coarse, old_numbers[: self.c.coarse_nodes]

    def _allocate(self, arena: Arena, **counts: int) -> None:
        for name, count in counts.items():
            for side in self._sides:
                if side is self._sides[0] or not self.c.symmetric:
                    values = arena.empty(count + self._stride, self._real)
                    values[count:] = 0
                side.set(**{name: values})

    def _coarse_matrix(self, arena: Arena) -> sp.csr_matrix:
        starts, block = arena.full(self.c.coarse_nodes + 1, 0, np.int64), self._coarse_block
        self.native.share("count_coarse", self.c, starts[1:])
        entries = _sum_up(starts) * block**2
        column, value = arena.empty(entries, np.int32), arena.empty(entries, float)
        if self.native.share("fill_coarse", self.c, starts, column, value):
            raise MemoryError
        return from_blocks(value, column, starts, (block, block), self.c.coarse_nodes * block)

    def _prepare_cycles(self) -> None:
        arena, size = self._arena, self.c.coarse_nodes * self._coarse_block
        self.set(**dict.fromkeys(("node_of_row", "lane_of_row", "scratch")))
        self.set(spread_start=None, spread_node=None)
        for side in self._sides:
            side.set(spread=None)
        self.set(**{name: arena.empty(self.c.nodes * self._stride, self._real) for name in _VECTORS})
        self.set(coarse_rhs=arena.empty(size, float), coarse_x=arena.empty(size, float))
        self.set(correction=arena.empty(size, self._real), chunks=-(-self.c.chunks // 2))


def _sum_up(starts: np.ndarray) -> int:
    """Turn lengths into starts, and return their total."""
    total = int(starts.sum(dtype=np.int64))
    if total >= 2**31:
        raise MemoryError("a level holds at most 2^31 blocks")
    np.cumsum(starts, dtype=starts.dtype, out=starts)
    return total
