"""What the assembler tells a linear solver about the unknowns of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.layout import ONE_PROCESS, RowLayout

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


@dataclass(frozen=True)
class Unknowns:
    """One entry per row. A node is a run of rows on one mesh entity; they share their sparsity."""

    mesh: Mesh
    node_starts: np.ndarray  # (nodes + 1,) first row of each node
    node_entity_dim: np.ndarray  # (nodes,) mesh.dim for a cell, mesh.dim - 1 for a facet, ...; -1 for a global number
    node_entity: np.ndarray  # (nodes,) index of that entity in the mesh
    field: np.ndarray  # index of the row's field
    component: np.ndarray  # index of the scalar component within the field
    degree: np.ndarray  # degree of the row's basis function; bases are hierarchical, and the first function is 1
    field_names: tuple[str, ...]


@dataclass(frozen=True)
class Dilation:
    """What some cells' own matrices A make of the vector field u = x, and of a shear of the same size."""

    cells: np.ndarray
    forces: sp.csr_matrix  # (cells, rows): A u / bulk. For an isotropic material, the mean of div / dim on the cell
    bulk: np.ndarray  # u' A u, which is dim (2 mu + dim lam) times the volume
    shear: np.ndarray  # dim 2 mu times the volume


@dataclass(frozen=True)
class Structure:
    """Everything but `symmetric` costs time, so it is computed only when a solver asks."""

    dim: int
    symmetric: bool  # True when the compiler proved it; the matrix may be symmetric even so
    unknowns: Callable[[], Unknowns]
    # (rows, 1 + dim): each row's coefficient when its own component is 1, x - c[0], y - c[1], ...; c = centre_of(mesh)
    linear_functions: Callable[[], np.ndarray]
    # (rows, modes): the constants of each component, then the linear fields that cost no energy on a cell
    near_null_space: Callable[[], np.ndarray]
    # (fields, components, 1 + dim, modes): the same modes, by their coefficients in those linear functions
    mode_coefficients: Callable[[], np.ndarray]
    dilation: Callable[[bool], Dilation | None]  # of a sample of the cells, or of all; None without a vector field
    plain: bool = True  # False if some field has a basis that only its kernels know; its rows then have degree 2
    imaginary_rows: int = 0  # 1 or -1 if the matrix is the image of a complex one; see folding.py
    layout: RowLayout = ONE_PROCESS  # the rows above are a process's own, and a Dilation is over all that it holds


def centre_of(mesh: Mesh) -> np.ndarray:
    """The point from which linear functions are measured."""
    return np.einsum("pi->i", mesh.points) / len(mesh.points)
