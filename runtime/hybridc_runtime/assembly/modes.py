"""Find the fields that cost a matrix no energy, for the linear solvers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.numbering import Slot
from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.structure import centre_of


class Modes:
    """Its arrays have a row for each kept unknown, the fixed ones included."""

    def __init__(self, assembler: Assembler, data: Bound, state: np.ndarray | None) -> None:
        self.assembler, self.data, self.state = assembler, data, state
        self.numbering, self.view, self.fields = assembler.numbering, assembler.view, assembler.compiled.fields
        self.rows = assembler.kept_rows
        self.slots = self.rows.slots
        self.blocks = [block for slot in self.slots.values() for block, _ in slot.offsets]
        spaces = {f: space for f, space in enumerate(self.fields) if space.kind != "global" and space.plain}
        self._with_constants = [(f, c) for f, c in self.blocks if f in spaces and not spaces[f].modes.start]
        self.vectors = sorted({f for f, _ in self._with_constants if spaces[f].shape == (self.view.mesh.dim,)})
        if assembler.compiled.is_complex:  # its components are real and imaginary parts, and no axes
            self.vectors = []
        self._known_coordinates: dict[str, np.ndarray] = {}

    @cached_property
    def centre(self) -> np.ndarray:
        return centre_of(self.view.mesh)

    def _coordinates(self, kind: str) -> np.ndarray:
        """With shape (entities, axes, modes of degree up to 1)."""
        compiled = self.view.compiled
        name = compiled.manifest["linear_functions"][kind]
        kernel = compiled.kernels[name]
        exported = self.assembler.export(name, {})
        table = np.empty((self.view.count(kind), kernel.export_length))
        for group, values in exported:
            _whole_rows(table)[group.entities(kernel.export_site).ravel()] = _whole_rows(
                values.reshape(-1, table.shape[1])
            )
        return table.reshape(len(table), self.view.mesh.dim, -1)

    def _linear_functions_of(self, slot: Slot, entities: np.ndarray) -> np.ndarray:
        values = np.zeros((len(entities), slot.size, 1 + self.view.mesh.dim))
        blocks = [(self.fields[field].modes, offset) for (field, _), offset in slot.offsets if self.fields[field].plain]
        if slot.kind == "global":
            values[:, :, 0] = 1
        elif blocks:
            if slot.kind not in self._known_coordinates:
                self._known_coordinates[slot.kind] = self._coordinates(slot.kind)
            coordinates = self._known_coordinates[slot.kind].take(entities, axis=0)
            for axis, middle in enumerate(self.centre):  # column by column, since NumPy is slow on short rows
                coordinates[:, axis, 0] -= middle
                for modes, offset in blocks:
                    for place, mode in enumerate(modes[: max(coordinates.shape[2] - modes.start, 0)], offset):
                        values[:, place, 1 + axis] = coordinates[:, axis, mode]
            values[:, [offset for modes, offset in blocks if not modes.start], 0] = 1
        return values

    def linear_functions(self) -> np.ndarray:
        """Not kept, as it is large."""
        return self.rows.by_row(self._linear_functions_of).reshape(-1, 1 + self.view.mesh.dim)

    @cached_property
    def mode_coefficients(self) -> np.ndarray:
        """Constants, then rotations if they are free: (fields, components, linear functions, modes)."""
        dim = self.view.mesh.dim
        blocks, vectors = self._with_constants, self.vectors
        gradients = np.zeros((0, dim, dim))
        if vectors and self.view.representatives("facet") is None:
            gradients = self._free_gradients()
        components = 1 + max((component for _, component in self.blocks), default=0)
        coefficients = np.zeros((len(self.fields), components, 1 + dim, len(blocks) + len(gradients)))
        for mode, (field, component) in enumerate(blocks):
            coefficients[field, component, 0, mode] = 1
            if field in vectors:
                coefficients[field, component, 1:, len(blocks) :] = gradients[:, component].T
        return coefficients

    @cached_property
    def near_null_space(self) -> np.ndarray:
        coefficients, (field, component, degree) = self.mode_coefficients, self.rows.labels
        linear = self.linear_functions() if coefficients[:, :, 1:].any() else (degree == 0)[:, None]
        values = np.zeros((self.numbering.kept, coefficients.shape[3]))
        for block in self.blocks:
            rows = np.flatnonzero((field == block[0]) & (component == block[1]) & (degree <= 1))
            values[rows] = np.einsum("ri,im->rm", linear[rows], coefficients[block][: linear.shape[1]])
        return values

    def cell_strains(self, group: Group, dofs: np.ndarray) -> np.ndarray:
        """(cells, unknowns, dim * dim): the vector fields whose gradient has a single 1, about each cell's middle."""
        table, dim = group.table, self.view.mesh.dim
        # By each cell's own entities, which across a periodic seam are not those of its nodes.
        parts = [
            self._linear_functions_of(self.slots[i], group.entities(site).ravel()).reshape(len(group), -1, 1 + dim)
            for site, i in table.sources
            if i in self.slots
        ]
        linear = np.concatenate(parts, axis=1).take(np.argsort(table.members[: dofs.shape[1]]), axis=1)
        field, component = self.rows.labels[:2, dofs[0]]
        is_vector = np.isin(field, self.vectors)
        one, x = linear[0, :, 0] * is_vector, linear[:, :, 1:]
        x = x - one[:, None] * (one @ x)[:, None] / max(one.sum(), 1)
        strains = np.zeros((*dofs.shape, dim, dim))
        strains[:, is_vector, component[is_vector]] = x[:, is_vector]
        return strains.reshape(*dofs.shape, -1)

    def _free_gradients(self) -> np.ndarray:
        """The gradients of the linear vector fields that cost a cell about as little as the constant ones."""
        dim, groups = self.view.mesh.dim, self.assembler.groups(self.assembler.compiled.kernels["assemble"])
        group = max(groups, key=lambda group: (not group.pieces.are_points, len(group))).part(np.zeros(1, int))
        try:
            (matrix,), dofs = self.assembler.interior_matrices(self.data, self.state, group)
        except SolveError:  # the cell needs its boundary terms
            return np.zeros((0, dim, dim))
        field, component, degree = self.rows.labels[:, dofs[0], None]
        constants = np.isin(field, self.vectors) & (component == np.arange(dim)) & (degree == 0)
        if not constants.any():
            return np.zeros((0, dim, dim))
        (candidates,) = self.cell_strains(group, dofs)
        candidates /= np.abs(candidates).max() or 1
        _, energies, gradients = np.linalg.svd(matrix @ candidates, full_matrices=False)
        if not candidates.any(axis=0).all() or len(energies) < dim * dim or not energies[0]:
            return np.zeros((0, dim, dim))
        limit = min(max(1e-11 * energies[0], 10 * np.linalg.norm(matrix @ constants)), 1e-2 * energies[0])
        return gradients[energies <= limit].reshape(-1, dim, dim)


def _whole_rows(table: np.ndarray) -> np.ndarray:
    """A view with one item for each row, which NumPy copies several times faster than short rows."""
    return table.view(np.dtype((np.void, table.strides[0])))[:, 0]
