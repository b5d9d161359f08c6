"""Lists of index lists, stored as two flat arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, SupportsIndex

import numpy as np

from hybridc_runtime.arrays import Indices, as_indices, frozen, offsets_from, pair_keys, ranges, sorted_unique
from hybridc_runtime.errors import MeshError

BLOCK_ENTRIES = 1 << 15  # temporaries of this size stay in cache


class Ragged:
    """Row i is `values[offsets[i]:offsets[i + 1]]`. Both arrays are read-only."""

    __slots__ = ("offsets", "values")

    def __init__(self, offsets: Indices, values: Indices) -> None:
        self.offsets = frozen(offsets, np.int64)
        self.values = frozen(as_indices(values, "indices"), np.int32)
        if self.offsets.ndim != 1 or self.values.ndim != 1 or not len(self.offsets):
            raise MeshError("offsets and values must be one-dimensional, with one offset more than there are rows")
        if self.offsets[0] != 0 or self.offsets[-1] != len(self.values) or (self.offsets[1:] < self.offsets[:-1]).any():
            raise MeshError(f"offsets must rise from 0 to the number of values, {len(self.values)}")

    @classmethod
    def from_lists(cls, rows: Any) -> Ragged:
        """From a list of lists, a 2D array or a Ragged."""
        if isinstance(rows, Ragged):
            return rows
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            return cls(np.arange(len(rows) + 1) * rows.shape[1], rows.ravel())
        try:
            rows = list(rows)
            counts = np.fromiter(map(len, rows), np.int64, len(rows))
        except TypeError:
            raise MeshError("expected a list of lists of vertex numbers") from None
        return cls.from_counts(counts, list(chain.from_iterable(rows)))

    @classmethod
    def from_counts(cls, counts: Indices, values: Indices) -> Ragged:
        """From the length of each row, and the values of all rows in turn."""
        return cls(offsets_from(counts), values)

    @classmethod
    def from_pairs(cls, rows: np.ndarray, values: np.ndarray, num_rows: int) -> Ragged:
        """Each row holds the distinct values paired with it, in ascending order."""
        keys = sorted_unique(pair_keys(rows, values))
        return cls.from_counts(np.bincount(keys >> 32, minlength=num_rows), keys.astype(np.int32))

    @classmethod
    def from_chains(cls, starts: np.ndarray, successors: np.ndarray) -> Ragged:
        """Follow each start from successor to successor, until it comes round or meets -1."""
        steps, rows, current = [], np.arange(len(starts), dtype=np.int32), starts
        counts = np.zeros(len(starts), np.int64)
        while len(rows):
            steps.append((rows, current))
            counts[rows] = len(steps)
            current = successors[current]
            going = (current >= 0) & (current != starts[rows])
            rows, current = rows[going], current[going]
        offsets = offsets_from(counts)
        values = np.empty(offsets[-1], np.int32)
        for step, (rows, current) in enumerate(steps):
            values[offsets[rows] + step] = current
        return cls(offsets, values)

    @classmethod
    def concatenate(cls, parts: Iterable[Ragged]) -> Ragged:
        """The rows of each part in turn."""
        parts = list(parts)
        return cls.from_counts(np.concatenate([p.counts for p in parts]), np.concatenate([p.values for p in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: SupportsIndex) -> np.ndarray:
        row = range(len(self))[row]
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    def __iter__(self) -> Iterator[np.ndarray]:
        bounds = self.offsets.tolist()
        return (self.values[start:stop] for start, stop in zip(bounds, bounds[1:]))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ragged):
            return NotImplemented
        return np.array_equal(self.offsets, other.offsets) and np.array_equal(self.values, other.values)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return Ragged, (self.offsets, self.values)

    def __repr__(self) -> str:
        shown = ", ".join(str(self[row].tolist()) for row in range(min(len(self), 4)))
        return f"Ragged([{shown}{f', ... {len(self)} rows' if len(self) > 4 else ''}])"

    def tolist(self) -> list[list[int]]:
        """The rows as Python lists."""
        return [row.tolist() for row in self]

    @property
    def counts(self) -> np.ndarray:
        """The length of each row."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> np.ndarray:
        """The row of each value."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.counts)

    def positions(self, rows: Indices) -> np.ndarray:
        """Where the values of these rows lie, row after row."""
        starts = self.offsets[:-1][rows]
        return ranges(starts, self.offsets[1:][rows] - starts)

    def take(self, rows: Indices) -> Ragged:
        """These rows, in the order given."""
        rows = np.asarray(rows) if len(rows) else np.zeros(0, int)
        starts = self.offsets[:-1][rows]
        counts = self.offsets[1:][rows] - starts
        return Ragged.from_counts(counts, self.values[ranges(starts, counts)])

    def with_values(self, values: np.ndarray) -> Ragged:
        """Rows of the same lengths with other values."""
        return Ragged(self.offsets, values)

    def where(self, keep: np.ndarray) -> Ragged:
        """The same rows with only the values that the mask keeps."""
        return Ragged(offsets_from(keep)[self.offsets], self.values[keep])

    def following(self, items: np.ndarray | None = None) -> np.ndarray:
        """For each value (or item aligned with it), the next one in its row, taken as a loop."""
        items = self.values if items is None else items
        filled = self.offsets[1:] > self.offsets[:-1]
        result = np.roll(items, -1, axis=0)
        result[self.offsets[1:][filled] - 1] = items[self.offsets[:-1][filled]]
        return result

    def preceding(self, items: np.ndarray | None = None) -> np.ndarray:
        """For each value (or item aligned with it), the one before it in its row, taken as a loop."""
        items = self.values if items is None else items
        filled = self.offsets[1:] > self.offsets[:-1]
        result = np.roll(items, 1, axis=0)
        result[self.offsets[:-1][filled]] = items[self.offsets[1:][filled] - 1]
        return result

    def reversed(self, mask: np.ndarray) -> Ragged:
        """The same rows, with those under the mask run backwards."""
        rows = np.flatnonzero(mask)
        if not len(rows):
            return self
        positions = self.positions(rows)
        mirror = np.repeat(self.offsets[rows] + self.offsets[rows + 1] - 1, self.counts[rows])
        values = self.values.copy()
        values[positions] = self.values[mirror - positions]
        return self.with_values(values)

    def rotated(self, starts: np.ndarray) -> Ragged:
        """The same loops, each beginning at its position in `starts`."""
        pieces = np.column_stack([starts, self.offsets[:-1]]).ravel()
        counts = np.column_stack([self.offsets[1:] - starts, starts - self.offsets[:-1]]).ravel()
        return self.with_values(self.values[ranges(pieces, counts)])

    def transposed(self, num_values: int) -> Ragged:
        """For each value, the rows that hold it."""
        return Ragged.from_pairs(self.values, self.owners, num_values)

    def distinct(self) -> Ragged:
        """The distinct values of each row, in ascending order."""
        values, keep = np.empty_like(self.values), np.ones(len(self.values), bool)
        for _, positions in self.blocks():
            ordered = np.sort(self.values[positions.T], axis=1)
            values[positions.T] = ordered
            keep[positions.T[:, 1:]] = ordered[:, 1:] != ordered[:, :-1]
        return Ragged(offsets_from(keep)[self.offsets], values[keep])

    def reduce(self, operation: np.ufunc, items: np.ndarray) -> np.ndarray:
        """Reduce items aligned with the values (on their last axis) over each row. No row may be empty."""
        return operation.reduceat(items, self.offsets[:-1], axis=-1)

    def blocks(self, cost: Callable[[int], int] = int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of rows of one length, as (rows, positions of shape (length, rows)).

        `cost(length)` is the size of the caller's temporaries for one row.
        """
        counts = self.counts
        for count in np.flatnonzero(np.bincount(counts)).tolist():
            rows = np.flatnonzero(counts == count)
            step = max(1, BLOCK_ENTRIES // max(1, cost(count)))
            for start in range(0, len(rows), step):
                batch = rows[start : start + step]
                yield batch, self.offsets[batch] + np.arange(count)[:, None]
