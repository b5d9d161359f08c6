"""Fingerprints of vertex loops, which turn matching and closure tests into sums and one sort."""

import numpy as np

from hybridc_runtime.arrays import scrambled
from hybridc_runtime.ragged import Ragged


def set_hashes(sets: Ragged, num_points: int) -> np.ndarray:
    """A uint64 for each row that does not depend on the order of its vertices."""
    table = scrambled(np.arange(num_points), 0)
    hashes = np.empty(len(sets), np.uint64)
    for rows, positions in sets.blocks():
        hashes[rows] = table[sets.values[positions]].sum(axis=0)
    return hashes


def cycle_hashes(loops: Ragged, num_points: int) -> np.ndarray:
    """An int64 for each loop: a wrapping sum over its edges of a value that changes sign with the edge's direction.

    Reversing a loop negates its hash, and the hashes of a closed oriented surface add up to zero.
    """
    first, second = (scrambled(np.arange(num_points), stream).view(np.int64) for stream in (1, 2))
    hashes = np.empty(len(loops), np.int64)
    for rows, positions in loops.blocks():
        vertices = loops.values[positions]
        a, b = first[vertices], second[vertices]
        hashes[rows] = (a * (np.roll(b, -1, axis=0) - np.roll(b, 1, axis=0))).sum(axis=0)
    return hashes
