"""How the rows of a linear system are spread over processes. One process is the case of one rank.

Each row has one owner. A vector holds a process's own rows, so a sum over all rows is a local sum followed by
`layout.sum`. A process also holds a share of the matrix, and the matrix is the sum of the shares. A share is square,
over the rows that the process holds: its own, and ghosts of other processes' rows. So

    A x = collected(share @ with_ghosts(x)).

Every method is collective: all processes must call it, in the same order. A process may own no rows.
"""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np

from hybridc_runtime.solvers.algebra import SparseMatrix

T = TypeVar("T")


class RowLayout:
    """That of one process, which owns every row. `parallel` overrides the methods that communicate."""

    rank = 0

    # The methods that communicate.

    def sum(self, values: T) -> T:
        """Of a number over the processes, or of an array entry by entry."""
        return values

    def max(self, values: T) -> T:
        """Like `sum`. NaN in any process gives NaN."""
        return values

    def stacked(self, values: Any) -> np.ndarray:
        """Each process's number or array, along a new first axis."""
        return np.array([values])

    def common(self, value: T) -> T:
        """The first process's value. Processors may round one eigenvector to opposite signs."""
        return value

    def own_rows(self, held: np.ndarray) -> np.ndarray:
        """The own rows of an array over all the rows that the process holds."""
        return held

    def with_ghosts(self, vector: np.ndarray) -> np.ndarray:
        """The vector on all the rows that the process holds. Ghosts get their owners' values."""
        return vector

    def collected(self, share: np.ndarray) -> np.ndarray:
        """The own rows of the sum of the processes' shares of a vector."""
        return share

    def matrix(self, share: SparseMatrix) -> SparseMatrix:
        """The sum of the shares, which acts on own rows. Its `csr` and its `pieces` are still those of the share."""
        return share

    def joined_pieces(self, piece: np.ndarray) -> tuple[np.ndarray, int]:
        """Turn the connected pieces of a share into those of the matrix.

        Returns each own row's piece, and the number of pieces that span processes. Those come first, and have the same
        numbers everywhere.
        """
        return piece, 0

    # What follows from them.

    def min(self, values: Any) -> Any:
        """Like `sum`."""
        return -self.max(-values)

    def anywhere(self, condition: Any) -> bool:
        """Whether it holds in some process."""
        return self.sum(int(condition)) > 0

    def everywhere(self, condition: Any) -> bool:
        """Whether it holds in all processes."""
        return self.sum(int(not condition)) == 0

    def largest(self, values: np.ndarray) -> float:
        """The largest entry in any process, or minus infinity if there is none."""
        return self.max(float(values.max()) if values.size else -math.inf)

    def least(self, values: np.ndarray) -> float:
        """The least entry in any process, or infinity if there is none."""
        return -self.max(-float(values.min()) if values.size else -math.inf)

    def dot(self, first: np.ndarray, second: np.ndarray) -> Any:
        """Without a conjugate. Unlike BLAS, einsum wakes no threads and always adds in the same order."""
        return self.sum(np.einsum("i,i", first, second))

    def length(self, vector: np.ndarray) -> float:
        """The 2-norm of a real or complex vector."""
        parts = np.ascontiguousarray(vector).view(float)
        return self.sum(float(np.einsum("i,i", parts, parts))) ** 0.5

    def sums_by_label(self, labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """The sum of the values with each of `count` labels."""
        return self.sum(np.bincount(labels, values, count))

    def random(self) -> np.random.Generator:
        """Numbers that differ between processes, and repeat from run to run."""
        return np.random.default_rng(self.rank)


ONE_PROCESS = RowLayout()
