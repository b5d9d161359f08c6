"""The derivative of a scalar output in a control, by one adjoint solve.

With F(u, c) = 0 and Dirichlet values g(c), z solves A^T z = dJ/du on the unknowns that are not fixed, and then
dJ/dc = (J's own derivative) - z . dF/dc + (dJ/du - A^T z) . dg/dc, the last on the fixed unknowns.
"""

from __future__ import annotations

import copy
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hybridc_runtime.assembly.binding import tags_meant
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.systems import OperatorInverse
from hybridc_runtime.checks import check_names
from hybridc_runtime.errors import DataError, HybridcError, warn
from hybridc_runtime.fields import Data, Field, bind
from hybridc_runtime.manifest import GradientPart, Projection
from hybridc_runtime.problems.equations import Equations


class _Terms(NamedTuple):
    """Derivatives in the value that one component of a control has on some entities, seen from these cells."""

    component: int
    kind: str
    cells: np.ndarray
    entities: np.ndarray
    values: np.ndarray


class _Pieces(NamedTuple):
    """A control that was given by tag: the form of each value, and the number of the one that holds at each place."""

    forms: dict[Any, Any]
    numbers: Data | None  # None if the tags overlap


class Gradients:
    """`inverse` is that of a linear solve. It serves for as long as the solver keeps it, so solutions stay small.

    Gradients are computed when asked for, unless they call a user's function, which might change by then.
    """

    def __init__(
        self,
        equations: Equations,
        state: np.ndarray,
        inverse: OperatorInverse | None,
        given: Mapping[str, Any],
        lock: threading.RLock,
    ) -> None:
        self.equations, self.assembler, self.backend = equations, equations.assembler, equations.backend
        controls = self.assembler.compiled.manifest["controls"]
        assert controls
        self.controls, self.state = controls, state
        self._kept = weakref.ref(inverse) if inverse else lambda: None
        self._inverse: OperatorInverse | None = None
        self._lock = lock
        with self.backend.together():
            self._forms = {name: self._form_of(name, given.get(name, 0)) for name in controls["names"]}
        self._adjoints: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._early: dict[tuple[str, str], Any] = {}
        for output in filter(self._calls_a_function, controls["outputs"]):
            self._compute_early(output)
        self._inverse = None  # any factors made for those would keep every solution large

    def _shape(self, control: str) -> tuple[int, ...]:
        return self.assembler.compiled.data[control].shape

    def _form_of(self, control: str, value: Any) -> _Pieces | int | None:
        """None for one value, the length of an array by cell, or the pieces of a dictionary. 0 is any length."""
        if isinstance(value, Mapping):
            forms = {tag: self._form_of(control, piece) for tag, piece in value.items()}
            return _Pieces(forms, self._numbered(control, value))
        if value is None or isinstance(value, Field):  # under MPI, None stands for rank 0's array
            return 0 if value is None else value.mesh.num_cells
        found, shape = np.shape(value), self._shape(control)
        return found[0] if found[1:] == shape and len(found) == len(shape) + 1 else None

    def _numbered(self, control: str, tags: Iterable[Any]) -> Data | None:
        """Bound now, since the mesh may be tagged again."""
        view, numbers = self.assembler.view, {tag: float(number) for number, tag in enumerate(tags)}
        try:
            return bind(control, numbers, (), view.mesh, varying=False, tags_of=tags_meant(view.compiled, control))
        except DataError:
            return None

    def _calls_a_function(self, output: str) -> bool:
        compiled, data = self.assembler.compiled, self.equations.data
        parts = *self.controls["outputs"][output], *self.controls["residual"], *self.controls["conditions"]
        read = set(self.equations.matrix_data).union(*(compiled.kernels[part["kernel"]].data_names for part in parts))
        return not self.backend.agree(all(data[name].same_as(data[name]) for name in read))

    def _compute_early(self, output: str) -> None:
        """A failure waits until that gradient is asked for: the solve itself has succeeded."""
        for control in self.controls["names"]:
            try:
                self._early[output, control] = self._gradient(output, control)
            except HybridcError as error:
                self._early[output, control] = error
        self._adjoints.pop(output, None)

    def __call__(self, output: str, control: str) -> Any:
        check_names([output], self.controls["outputs"], "scalar integral among its outputs", "The problem")
        check_names([control], self.controls["names"], "control", "The problem")
        self._warn_of_low_rules(output)
        if (output, control) not in self._early:
            return self._gradient(output, control)
        if isinstance(known := self._early[output, control], HybridcError):
            raise known
        return copy.deepcopy(known)

    def _warn_of_low_rules(self, output: str) -> None:
        """A term may be integrated exactly while its derivative takes the solver's rule, or the other way round."""
        given, compiled = self.assembler.quadrature_degree, self.assembler.compiled
        parts = *self.controls["outputs"][output], *self.controls["residual"]
        entry = next(entry for entry in compiled.manifest["entries"] if entry["name"] == output)
        kernels = [compiled.kernels[name] for name in (*entry["kernels"], *(part["kernel"] for part in parts))]
        rules = (rule for kernel in (*kernels, *compiled.family("assemble")) for rule in kernel.rules)
        needed = max((rule.degree for rule in rules if rule.adjustable), default=0)
        if given is not None and given < needed:
            warn(
                f"With quadrature_degree={given}, the gradient may differ from the derivative of the computed "
                f"'{output}' by the error of that rule. Give {needed} or more, or write dx(degree={given})."
            )

    def _gradient(self, output: str, control: str) -> Any:
        if output not in self._adjoints:
            with self._lock:  # the solver's factors serve one thread at a time
                self._adjoints[output] = self._adjoint(output)
        adjoint, reactions = self._adjoints[output]
        terms = [
            *self._terms(self.controls["outputs"][output], control, None, 1),
            *self._terms(self.controls["residual"], control, adjoint, -1),
            *self._boundary_terms(control, reactions.copy()),
        ]
        return self._in_form(control, self._forms[control], terms)

    def _in_form(self, control: str, form: _Pieces | int | None, terms: list[_Terms]) -> Any:
        return self._by_tag(control, form, terms) if isinstance(form, _Pieces) else self._summed(control, form, terms)

    def _adjoint(self, output: str) -> tuple[np.ndarray, np.ndarray]:
        """z, and dJ/du - A^T z, which is zero but on the fixed unknowns."""
        equations, assembler, numbering = self.equations, self.assembler, self.assembler.numbering
        load = np.zeros(numbering.size)
        for field, terms in self._exported(self.controls["outputs"][output], None):
            if isinstance(field, int):
                space = assembler.compiled.fields[field]
                is_global, values = space.kind == "global", terms.values
                if is_global and space.on:  # all cells share its unknowns, but it is zero outside its own
                    values = values * assembler.view.sets.mask(space.on)[terms.cells][..., None]
                entities = assembler.view.patches[terms.cells] if is_global else terms.entities
                dofs = numbering.dofs(field, terms.component, entities, terms.cells)
                load += np.bincount(dofs.ravel(), values.ravel(), len(load))
        load[numbering.void] = 0
        inverse = self._inverse or self._kept()
        if not self.backend.agree(inverse is not None) or inverse is None:
            # The last factors of Newton's method are those of an earlier state, which is too far off for this.
            state = None if assembler.compiled.manifest["type"] == "linear" else self.state
            inverse = self._inverse = equations.inverted(equations.assembled(state)[0], state)
        transposed, fixed = not assembler.symmetric, equations.fixed
        vector = assembler.condensed(inverse.operator, self.backend.collected(load), transposed)
        adjoint = inverse.solve(vector, np.zeros(fixed.stop - fixed.start), equations.timer, transposed)
        reactions = np.zeros(numbering.size)
        reactions[fixed] = vector[fixed] - inverse.operator.lift.T @ adjoint[: fixed.start]
        reactions[numbering.void] = 0
        return adjoint, self.backend.collected(reactions)

    def _export(self, name: str, second: np.ndarray | None) -> Iterator[tuple[Group, _Terms]]:
        """Each with a row for every entity of every item."""
        site = self.assembler.compiled.kernels[name].export_site
        with self.backend.together():
            exported = self.assembler.export(name, self.equations.data, self.state, second=second)
        for group, values in exported:
            entities = group.entities(site)
            cells = np.broadcast_to(group.cells[site.side][:, None], entities.shape)
            yield group, _Terms(0, site.kind, cells, entities, values)

    def _exported(self, parts: list[GradientPart], second: np.ndarray | None) -> Iterator[tuple[int | str, _Terms]]:
        for part in parts:
            for group, (_, kind, cells, entities, values) in self._export(part["kernel"], second):
                own, start = self.backend.own_items(group.cells[0]), 0
                for what, component, length in part["blocks"]:
                    yield (
                        what,
                        _Terms(component, kind, cells[own], entities[own], values[own, :, start : start + length]),
                    )
                    start += length

    def _terms(self, parts: list[GradientPart], control: str, second: np.ndarray | None, sign: int) -> Iterator[_Terms]:
        wanted = [part for part in parts if any(block[0] == control for block in part["blocks"])]
        for what, (component, kind, cells, entities, values) in self._exported(wanted, second):
            if what == control:
                yield _Terms(component, kind, cells.ravel(), entities.ravel(), sign * values.ravel())

    def _boundary_terms(self, control: str, reactions: np.ndarray) -> Iterator[_Terms]:
        """A later condition overrides an earlier one, and so does a later row for one entity."""
        assembler = self.assembler
        slopes = [slope for slope in self.controls["conditions"] if slope["control"] == control]
        for index, condition in reversed(list(enumerate(assembler.compiled.manifest["conditions"] if slopes else []))):
            kind = assembler.compiled.kernels[condition["kernel"]].export_site.kind
            for slope in (slope for slope in slopes if slope["condition"] == index):
                with self.backend.together():
                    rows = assembler.projected(slope["kernel"], self.equations.data)
                cells, entities, values = (each[::-1] for each in rows)
                dofs = assembler.dofs_of(condition, entities, cells)
                last = np.unique(dofs[:, 0], return_index=True)[1]
                weighted = (values * reactions[dofs]).sum(axis=1)
                yield _Terms(slope["component"], kind, cells[last], entities[last], weighted[last])
            reactions[self._fixed_by(condition)] = 0

    def _fixed_by(self, condition: Projection) -> np.ndarray:
        """The unknowns that a condition sets, found without a look at its data."""
        view = self.assembler.view
        kernel = view.compiled.kernels[condition["kernel"]]
        table = view.cell_entities(kernel.export_site.kind)
        chosen = np.ones(len(table.values), bool)
        for mask in kernel.support or ():
            chosen &= view.sets.mask_in(kernel, mask)[table.values]
        return self.assembler.dofs_of(condition, table.values[chosen], table.owners[chosen])

    def _summed(self, control: str, count: int | None, terms: list[_Terms]) -> float | np.ndarray:
        shape, cells = self._shape(control), self.assembler.view.mesh.num_cells
        by_cell = np.zeros((cells, int(np.prod(shape))))
        for each in terms:
            by_cell[:, each.component] += np.bincount(each.cells, each.values, cells)
        if count is not None:
            return self.backend.by_cell(by_cell, count).reshape(-1, *shape)
        total = self.backend.total(by_cell.sum(axis=0)).reshape(shape)
        return total if shape else float(total)

    def _by_tag(self, control: str, pieces: _Pieces, terms: list[_Terms]) -> dict[Any, Any]:
        view = self.assembler.view
        parts: list[list[_Terms]] = [[] for _ in pieces.forms]
        with self.backend.together():
            if pieces.numbers is None:
                raise DataError(f"The tags of '{control}' overlap, so it has no derivative for each.")
            for component, kind, *arrays in terms:
                cells, entities, values = (each[arrays[2] != 0] for each in arrays)
                where: Any = {} if kind == "cell" else {"entity_dim": view.dimension(kind), "entities": entities}
                piece = pieces.numbers.at(np.zeros((view.mesh.dim, len(cells))), cells, **where)
                for number, part in enumerate(parts):
                    own = piece == number
                    part.append(_Terms(component, kind, cells[own], entities[own], values[own]))
        return {tag: self._in_form(control, form, part) for (tag, form), part in zip(pieces.forms.items(), parts)}
