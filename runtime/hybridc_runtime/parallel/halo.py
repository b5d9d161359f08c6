"""Exchange values between the owner of each item and the ranks that hold a copy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from hybridc_runtime.parallel.collective import Comm


def exchange(comm: Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    """Send consecutive runs of rows to the ranks in turn. `sent` and `received` count the rows for each rank."""
    result, width = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), prod(rows.shape[1:])
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result


def route(comm: Comm, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For items bound for these ranks: the order to send them in, and the counts for `exchange`."""
    sent = np.bincount(ranks, minlength=comm.size)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    return np.argsort(ranks, kind="stable"), sent, received


@dataclass(frozen=True)
class Halo:
    """`ghosts` are the places of the copies here, and `shared` those of the originals that other ranks copy."""

    comm: Comm
    ghosts: np.ndarray
    ghost_counts: np.ndarray
    shared: np.ndarray
    shared_counts: np.ndarray

    @classmethod
    def of(cls, comm: Comm, keys: np.ndarray, owners: np.ndarray, places: np.ndarray | None = None) -> Halo:
        """All ranks know an item by the same key. Only the items at `places` take part, by default all."""
        if places is not None:
            return cls.of(comm, keys[places], owners[places]).through(places)
        ghosts = np.flatnonzero(owners != comm.rank)
        order, sent, received = route(comm, owners[ghosts])
        asked = exchange(comm, keys[ghosts[order]], sent, received)
        by_key = None if (keys[1:] > keys[:-1]).all() else np.argsort(keys)
        found = np.searchsorted(keys, asked, sorter=by_key)
        return cls(comm, ghosts[order], sent, found if by_key is None else by_key[found], received)

    def through(self, places: np.ndarray) -> Halo:
        """The same halo for items that are stored at these places."""
        return replace(self, ghosts=places[self.ghosts], shared=places[self.shared])

    def widened(self, width: int) -> Halo:
        """The same halo for items that each fill `width` places."""
        steps = np.arange(width)
        return replace(self, ghosts=self.ghosts[:, None] + steps, shared=self.shared[:, None] + steps)

    def update(self, values: np.ndarray) -> None:
        """Overwrite the copies with their originals."""
        values[self.ghosts] = exchange(self.comm, values[self.shared], self.shared_counts, self.ghost_counts)

    def collect(self, values: np.ndarray) -> None:
        """Add the copies to their originals, and leave zeros in their place."""
        np.add.at(values, self.shared, exchange(self.comm, values[self.ghosts], self.ghost_counts, self.shared_counts))
        values[self.ghosts] = 0
