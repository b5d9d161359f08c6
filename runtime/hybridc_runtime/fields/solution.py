"""The result of a solve: fields, functionals and a record of the work."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Any

from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.grids import Writable, write_grid
from hybridc_runtime.fields.saving import save

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class UnknownNameError(DataError, KeyError):
    """A solution has no entry of that name."""

    __str__ = Exception.__str__


class Info(dict[str, Any]):
    """Facts about a solve, as JSON values: info["unknowns"] or info.unknowns."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The info has no '{name}'. It has: {', '.join(self)}.")
        return self[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


class Solution(Mapping[str, Any], Writable):
    """The fields and outputs of a problem by name. Each is computed when first asked for."""

    def __init__(
        self, mesh: Mesh, entries: Mapping[str, Callable[[], Any]], info: Mapping[str, Any], outputs: Sequence[str]
    ) -> None:
        self.mesh, self.outputs = mesh, tuple(outputs)
        self.info = info if isinstance(info, Info) else Info(info)
        self._names = tuple(entries)
        self._pending = dict(entries)
        self._values: dict[str, Any] = {}
        self._lock = threading.RLock()

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            hint = did_you_mean(name, self._names)
            raise UnknownNameError(f"The solution has no {name!r}.{hint} It has: {', '.join(self._names)}.")
        with self._lock:
            if name not in self._values:
                self._values[name] = self._pending[name]()
                del self._pending[name]  # lets go of whatever it was computed from
        return self._values[name]

    def write(self, path: str | os.PathLike[str], subdivisions: int = 0, fields: Sequence[str] | None = None) -> None:
        """Write a .vtu file for ParaView, in which each cell has points of its own, so jumps show.

        With `subdivisions=n`, cells are cut into simplices and each edge of those into n parts. `fields`
        names what to write; by default that is all but the fields on facets, edges and vertices.
        """
        write_grid(path, self.mesh, self._chosen(fields), subdivisions)

    def _chosen(self, names: Sequence[str] | None) -> dict[str, Any]:
        if names is None:
            top = max(getattr(entry, "entity_dim", 0) for entry in (0, *self.values()))
            # Outputs come first, where viewers look for something to show.
            ordered = sorted(self, key=lambda name: name not in self.outputs)
            names = [name for name in ordered if getattr(self[name], "entity_dim", top) == top]
        return {name: self[name] for name in ([names] if isinstance(names, str) else names)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the mesh, every entry and the info, for `load`."""
        save(path, self.mesh, self, self.info, self.outputs)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        values = dict(self)
        entries = {name: partial(getitem, values, name) for name in values}
        return Solution, (self.mesh, entries, dict(self.info), self.outputs)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        unknowns = f", {self.info['unknowns']} unknowns" if "unknowns" in self.info else ""
        return f"<Solution of {', '.join(self._names)} on {self.mesh.num_cells} cells in {self.mesh.dim}D{unknowns}>"
