"""How each cell's matrix answers a uniform dilation and a shear, which tells a solver its bulk and shear moduli."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.modes import Modes
from hybridc_runtime.errors import SolveError
from hybridc_runtime.solvers.structure import Dilation

_BATCH_ENTRIES = 1 << 20  # of cell matrices, so that they stay in the cache
_SAMPLE_SHARE, _LEAST_SAMPLE, _LARGEST_SAMPLE = 0.02, 16, 1000
_NOISE = 1e-13  # forces below this share of a cell's largest are round-off


def dilation_of(modes: Modes, sample: bool) -> Dilation | None:
    """Of the vector fields together, on all cells or on a few. None if there is none, or a cell cannot tell."""
    if not modes.vectors:
        return None
    try:
        parts = [_responses(modes, group) for group in _batches(modes, sample)]
    except SolveError:  # a cell needs its boundary terms
        return None
    empty = np.zeros(0, int), sp.csr_matrix((0, modes.numbering.free)), np.zeros(0), np.zeros(0)
    cells, forces, bulk, shear = zip(empty, *parts)
    return Dilation(np.concatenate(cells), sp.vstack(forces, "csr"), np.concatenate(bulk), np.concatenate(shear))


def _batches(modes: Modes, sample: bool) -> Iterator[Group]:
    groups = modes.assembler.groups(modes.assembler.compiled.kernels["assemble"])
    total, random = sum(map(len, groups)), np.random.default_rng(0)
    share = min(max(_SAMPLE_SHARE * total, _LEAST_SAMPLE), _LARGEST_SAMPLE) / max(total, 1)
    for group in groups:
        items = np.flatnonzero(random.random(len(group)) < share) if sample else np.arange(len(group))
        if kept := group.table.size - group.table.condensed:
            size = max(_BATCH_ENTRIES // kept**2, 64)
            yield from (group.part(items[start : start + size]) for start in range(0, len(items), size))


def _responses(modes: Modes, group: Group) -> tuple[np.ndarray, sp.csr_matrix, np.ndarray, np.ndarray]:
    matrices, dofs = modes.assembler.interior_matrices(modes.data, modes.state, group)
    dim, strains = modes.view.mesh.dim, modes.cell_strains(group, dofs)
    stretch = np.array([1, -1, 0][:dim]) * (dim / 2) ** 0.5  # without trace, and as large as the identity
    fields = strains @ np.column_stack([np.eye(dim).ravel(), np.diag(stretch).ravel()])
    forces = matrices @ fields
    bulk, shear = np.einsum("cik,cik->kc", fields, forces)
    shear -= np.einsum("ci,ci->c", fields[:, :, 1], forces[:, :, 0]) ** 2 / np.where(bulk, bulk, 1)
    is_vector = np.isin(modes.rows.labels[0].take(dofs[0]), modes.vectors)
    forces = forces[:, :, 0] * is_vector / np.where(bulk, bulk, 1)[:, None]
    is_kept = (np.abs(forces) > _NOISE * np.abs(forces).max(axis=1, keepdims=True)) & (dofs < modes.numbering.free)
    starts = np.concatenate([[0], np.cumsum(is_kept.sum(axis=1))])
    rows = sp.csr_matrix((forces[is_kept], dofs[is_kept], starts), (len(group), modes.numbering.free))
    return group.cells[0], rows, bulk, shear
