"""The result of a solve: fields, functionals and a record of the work."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from html import escape
from operator import getitem
from typing import TYPE_CHECKING, Any

from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import DataError, HybridcError
from hybridc_runtime.fields.complex_values import as_complex, real_entries
from hybridc_runtime.fields.grids import Writable, pyvista_grid
from hybridc_runtime.fields.saving import save

if TYPE_CHECKING:
    import numpy as np

    from hybridc_runtime.fields.field import Field
    from hybridc_runtime.fields.functional import Functional
    from hybridc_runtime.mesh import Mesh

    class Entry(Field, Functional, np.ndarray):  # type: ignore[misc]
        """Only the form knows which an entry is, so type checkers allow what any of the three allows."""

        __add__: Any
        __radd__: Any
        __sub__: Any
        __rsub__: Any
        __mul__: Any
        __rmul__: Any
        __truediv__: Any
        __neg__: Any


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

    def _repr_html_(self) -> str:
        return _table((name, as_text(value)) for name, value in self.items() if value is not None)


def as_text(fact: object) -> str:
    """A value of `Info`, in short."""
    if isinstance(fact, Mapping):
        return ", ".join(f"{name} {as_text(entry)}" for name, entry in fact.items())
    if isinstance(fact, list):
        return ", ".join(map(as_text, fact))
    return f"{fact:.3g}" if isinstance(fact, float) else str(fact)


def _table(rows: Iterable[tuple[str, str]]) -> str:
    cells = ("".join(f'<td style="text-align: left">{escape(text)}</td>' for text in row) for row in rows)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


class Solution(Mapping[str, Any], Writable):
    """A read-only mapping from the names of a problem's unknowns and outputs to their values.

    An unknown or an expression is a `Field`. An integral is a number or an array, with each cell's share in
    `.per_cell`. Each entry is computed when first asked for.

    Attributes:
        mesh: The mesh of the solve.
        info: Facts about the solve, as a dict whose keys are also attributes.
        outputs: The names that the form file lists as outputs.
        t: The time, or None for a steady problem.

    Example:
        ```python
        solution = solver.solve(f=1.0)
        print(solution["u"]([0.5, 0.5]), solution.info.unknowns)
        solution.write("u.vtu")
        ```
    """

    def __init__(
        self,
        mesh: Mesh,
        entries: Mapping[str, Callable[[], Any]],
        info: Mapping[str, Any],
        outputs: Sequence[str],
        t: float | None = None,
        complex_names: Collection[str] = (),
    ) -> None:
        self.mesh, self.outputs, self.t = mesh, tuple(outputs), t
        self.info = info if isinstance(info, Info) else Info(info)
        self.complex_names = tuple(complex_names)  # the entries of these names give real pairs
        self._complex: dict[str, Any] = {}
        self._names = tuple(entries)
        self._pending = dict(entries)
        self._values: dict[str, Any] = {}
        self._lock = threading.RLock()
        self._gradients: Callable[[str, str], Any] | None = None  # a solver sets it

    def __getitem__(self, name: str) -> Entry:
        entry = self.real_entry(name)
        if name in self.complex_names and name not in self._complex:
            self._complex[name] = as_complex(entry)
        return self._complex.get(name, entry)

    def real_entry(self, name: str) -> Any:
        """The entry as kernels see it: a complex one is real, with a last axis of two.

        :meta private:
        """
        if name not in self._names:
            hint = did_you_mean(name, self._names)
            raise UnknownNameError(f"The solution has no {name!r}.{hint} It has: {', '.join(self._names)}.")
        with self._lock:
            if name not in self._values:
                self._values[name] = self._pending[name]()
                del self._pending[name]  # lets go of whatever it was computed from
        return self._values[name]

    def gradient(self, output: str, control: str) -> Any:
        """The derivative of a scalar integral among the outputs, by one adjoint solve. Under MPI it is collective.

        Args:
            output: The integral's name.
            control: The name of a Constant that the form file lists in `Problem(controls=...)`.

        Returns:
            It in the form in which the Constant was given: a number or tensor, an array by cell, or a dict by tag.

        Example:
            ```python
            slopes = solver.solve(rho=densities).gradient("compliance", "rho")
            ```
        """
        if self._gradients is None:
            raise DataError(
                "gradient needs a form with Problem(controls=[...]), and a solution as Solver.solve returns it: "
                "not a loaded or copied one."
            )
        return self._gradients(output, control)

    def write(self, path: str | os.PathLike[str], subdivisions: int = 0, fields: Sequence[str] | None = None) -> None:
        """Write a .vtu file for ParaView, in which each cell has points of its own, so jumps show.

        Args:
            path: The file. Under MPI it is a .pvtu file, with a .vtu file for each rank beside it.
            subdivisions: With n, cells are cut into simplices and each edge of those into n parts.
            fields: The names to write. By default, all but the fields on facets, edges and vertices.
        """
        self._write_entries(path, self._chosen(fields), subdivisions)

    def to_pyvista(self, subdivisions: int = 0, fields: Sequence[str] | None = None) -> Any:
        """A `pyvista.UnstructuredGrid` with what `write` would put in a file. It needs the extra `vtk`.

        Args:
            subdivisions: As in `write`.
            fields: As in `write`.
        """
        return pyvista_grid(self.mesh, self._chosen(fields), subdivisions)

    def _chosen(self, names: Sequence[str] | None) -> dict[str, Any]:
        if names is None:
            top = max(getattr(entry, "entity_dim", 0) for entry in (0, *self.values()))
            # Outputs come first, where viewers look for something to show.
            ordered = sorted(self, key=lambda name: name not in self.outputs)
            names = [name for name in ordered if getattr(self[name], "entity_dim", top) == top]
        listed = [names] if isinstance(names, str) else names
        return {key: part for name in listed for key, part in real_entries(name, self[name]).items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the mesh, every entry, the time and the info, for `load`.

        Args:
            path: The file, a NumPy archive, by convention named .npz.
        """
        facts = {"info": self.info, "outputs": self.outputs, "t": self.t, "complex": self.complex_names}
        save(path, self.mesh, {name: self.real_entry(name) for name in self}, facts)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        values = {name: self.real_entry(name) for name in self}
        entries = {name: partial(getitem, values, name) for name in values}
        return Solution, (self.mesh, entries, dict(self.info), self.outputs, self.t, self.complex_names)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        unknowns = f", {self.info['unknowns']} unknowns" if "unknowns" in self.info else ""
        time = "" if self.t is None else f" at t = {self.t:g}"
        return (
            f"<Solution of {', '.join(self._names)}{time} on {self.mesh.num_cells} cells in {self.mesh.dim}D{unknowns}>"
        )

    def _repr_html_(self) -> str:
        def describe(name: str) -> str:
            try:
                return str(self[name]).removeprefix(f"<Field '{name}': ").removesuffix(">")
            except HybridcError as error:
                return str(error)

        entries = _table((name, describe(name)) for name in self)
        facts = f"<details><summary>info</summary>{self.info._repr_html_()}</details>"
        return f"<b>{escape(repr(self)[1:-1])}</b>{entries}{facts}"
