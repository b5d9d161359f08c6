"""Describe the unknowns of a matrix to the linear solvers, and find the fields that cost it no energy."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.structure import Structure, Unknowns


def structure_of(assembler: Assembler, data: Bound, state: np.ndarray | None = None) -> Structure:
    modes = Modes(assembler, data, state)
    free = assembler.numbering.free
    return Structure(
        assembler.compiled.dim,
        assembler.symmetric,
        lambda: modes.unknowns,
        lambda: modes.linear_functions[:free],
        lambda: modes.near_null_space[:free],
        lambda: modes.mode_coefficients,
    )


class Modes:
    """Its arrays have a row for each kept unknown, the fixed ones included."""

    def __init__(self, assembler: Assembler, data: Bound, state: np.ndarray | None) -> None:
        self.assembler, self.data, self.state = assembler, data, state
        self.numbering, self.view, self.fields = assembler.numbering, assembler.view, assembler.compiled.fields
        self.blocks = [block for slot in self.numbering.slots if not slot.condensed for block, _ in slot.offsets]

    @cached_property
    def labels(self) -> np.ndarray:
        """Rows for the field, the component and the degree."""
        labels = np.empty((3, self.numbering.kept), np.int16)
        for field, component in self.blocks:
            space, dofs = self.fields[field], self.numbering.dofs(field, component)
            dimension = self.view.dimension(space.kind)
            degrees = [next(t for t in range(mode + 1) if monomials.count(dimension, t) > mode) for mode in space.modes]
            for row, value in zip(labels, (field, component, degrees)):
                row[dofs] = value
        return labels

    @cached_property
    def unknowns(self) -> Unknowns:
        numbering, count = self.numbering, self.numbering.free_nodes
        dimensions, entities = np.empty(numbering.kept_nodes, np.int8), np.empty(numbering.kept_nodes, np.int32)
        for slot, nodes in zip(numbering.slots, numbering.nodes):
            if not slot.condensed:
                twins = self.view.representatives(slot.kind)
                dimensions[nodes] = -1 if slot.kind == "global" else self.view.dimension(slot.kind)
                entities[nodes] = np.arange(len(nodes)) if twins is None else twins
        field, component, degree = self.labels[:, : numbering.free]
        starts, names = numbering.node_starts[: count + 1], tuple(space.name for space in self.fields)
        return Unknowns(self.view.mesh, starts, dimensions[:count], entities[:count], field, component, degree, names)

    def _coordinates(self, kind: str) -> np.ndarray:
        """With shape (entities, modes of degree up to 1, axes)."""
        compiled, dim = self.view.compiled, self.view.mesh.dim
        name = compiled.manifest["linear_functions"][kind]
        kernel = compiled.kernels[name]
        table = np.empty((self.view.count(kind), kernel.export_length))
        for group, values in self.assembler.export(name, {}):
            table[group.entities(kernel.export_site)] = values
        coordinates = table.reshape(len(table), dim, -1).swapaxes(1, 2)
        coordinates[:, 0] -= self.view.mesh.points.mean(axis=0)
        twins = self.view.representatives(kind)
        return coordinates if twins is None else coordinates[twins]

    @cached_property
    def linear_functions(self) -> np.ndarray:
        values = np.zeros((self.numbering.kept, 1 + self.view.mesh.dim))
        values[:, 0] = self.labels[2] == 0
        for kind in {self.fields[field].kind for field, _ in self.blocks} - {"global"}:
            coordinates = self._coordinates(kind)
            for field, component in (block for block in self.blocks if self.fields[block[0]].kind == kind):
                own = coordinates[:, self.fields[field].modes.start : self.fields[field].modes.stop]
                values[self.numbering.dofs(field, component)[:, : own.shape[1]], 1:] = own
        return values

    @cached_property
    def mode_coefficients(self) -> np.ndarray:
        """Constants, then rotations if they are free: (fields, components, linear functions, modes)."""
        dim = self.view.mesh.dim
        blocks = [(f, c) for f, c in self.blocks if self.fields[f].kind != "global" and not self.fields[f].modes.start]
        vectors = sorted({f for f, _ in blocks if self.fields[f].shape == (dim,)})
        gradients = np.zeros((0, dim, dim))
        if vectors and self.view.representatives("facet") is None:
            gradients = self._free_gradients(vectors)
        components = 1 + max((component for _, component in self.blocks), default=0)
        coefficients = np.zeros((len(self.fields), components, 1 + dim, len(blocks) + len(gradients)))
        for mode, (field, component) in enumerate(blocks):
            coefficients[field, component, 0, mode] = 1
            if field in vectors:
                coefficients[field, component, 1:, len(blocks) :] = gradients[:, component].T
        return coefficients

    @cached_property
    def near_null_space(self) -> np.ndarray:
        coefficients, (field, component, degree) = self.mode_coefficients, self.labels
        linear = self.linear_functions if coefficients[:, :, 1:].any() else (degree == 0)[:, None]
        values = np.zeros((self.numbering.kept, coefficients.shape[3]))
        for block in self.blocks:
            rows = np.flatnonzero((field == block[0]) & (component == block[1]) & (degree <= 1))
            values[rows] = np.einsum("ri,im->rm", linear[rows], coefficients[block][: linear.shape[1]])
        return values

    def _free_gradients(self, vectors: list[int]) -> np.ndarray:
        """The gradients of the linear vector fields that cost a cell about as little as the constant ones."""
        dim = self.view.mesh.dim
        try:
            matrix, dofs = self.assembler.interior_matrix(self.data, self.state)
        except SolveError:  # the cell needs its boundary terms
            return np.zeros((0, dim, dim))
        is_vector = np.isin(self.labels[0, dofs], vectors)[:, None]
        selects = is_vector & (self.labels[1, dofs, None] == np.arange(dim))
        one, x = self.linear_functions[dofs, :1] * is_vector, self.linear_functions[dofs, 1:]
        x = (x - one * (one * x).sum(axis=0) / one.sum()) * is_vector
        candidates = (selects[:, :, None] * x[:, None] / (np.abs(x).max() or 1)).reshape(len(dofs), -1)
        seen = np.abs(candidates).max(axis=0) > 0
        _, energies, gradients = np.linalg.svd(matrix @ candidates, full_matrices=False)
        if not seen.all() or len(energies) < dim * dim or not energies[0]:
            return np.zeros((0, dim, dim))
        limit = min(max(1e-11 * energies[0], 10 * np.linalg.norm(matrix @ (selects * one))), 1e-2 * energies[0])
        return gradients[energies <= limit].reshape(-1, dim, dim)
