"""`LinearSolver` on a rank's share of a system, with PETSc as its iteration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.arrays import offsets_from
from hybridc_runtime.assembly.structure import structure_of_modes
from hybridc_runtime.parallel.coarsening import RankModes
from hybridc_runtime.parallel.options import METHOD_OPTIONS, TOLERANCE_OPTIONS, options_in_effect
from hybridc_runtime.parallel.petsc_route import PetscRoute
from hybridc_runtime.solvers import Factoriser, LinearSolver, Method
from hybridc_runtime.solvers.linear_solver import ForeignIteration
from hybridc_runtime.solvers.structure import Dilation, Structure, Unknowns


class RankSolver:
    """It takes a rank's share of the matrix and of each load, and returns solutions with their ghosts. Collective."""

    def __init__(
        self,
        share: sp.csr_matrix,
        modes: RankModes,
        method: Method,
        options: Mapping[str, Any],
        tolerance: float | None,
        factoriser: Factoriser,
    ) -> None:
        self._layout = modes.layout
        given = options_in_effect(options).keys()
        is_chosen_by_options = bool(given & (METHOD_OPTIONS | TOLERANCE_OPTIONS))
        if method == "petsc" or (method == "auto" and is_chosen_by_options):
            method = "iterative"
        iteration = ForeignIteration(
            partial(PetscRoute, modes=modes, options=options),
            has_own_tolerance=bool(given & TOLERANCE_OPTIONS) and method != "direct",
            serves_many_loads=modes.assembler.compiled.manifest["type"] == "eigen" and not options,
        )
        structure = _own_structure(modes)
        self._solver = LinearSolver(share, structure, method, modes.assembler.threads, tolerance, factoriser, iteration)
        self.info = self._solver.info

    def solve(self, share: np.ndarray, transposed: bool = False) -> np.ndarray:
        """With the matrix or its transpose."""
        x = self._solver.solve(self._layout.collected(share), transposed=transposed)
        self.info = self._solver.info
        return self._layout.with_ghosts(x)


def _own_structure(modes: RankModes) -> Structure:
    """That of the rank's own rows. A complex system stays its real image, since PETSc is real."""
    layout, held = modes.layout, structure_of_modes(modes)

    @cache
    def unknowns() -> Unknowns:
        every = held.unknowns()
        is_own_row = np.zeros(layout.free, bool)
        is_own_row[layout.own_rows(np.arange(layout.free))] = True
        is_own = is_own_row[every.node_starts[:-1]]
        return replace(
            every,
            node_starts=offsets_from(np.diff(every.node_starts)[is_own]),
            node_entity_dim=every.node_entity_dim[is_own],
            node_entity=every.node_entity[is_own],
            field=layout.own_rows(every.field),
            component=layout.own_rows(every.component),
            degree=layout.own_rows(every.degree),
        )

    def dilation(sample: bool) -> Dilation | None:
        with modes.together():
            return held.dilation(sample)

    return replace(
        held,
        unknowns=unknowns,
        linear_functions=lambda: layout.own_rows(held.linear_functions()),
        near_null_space=lambda: layout.own_rows(held.near_null_space()),
        dilation=dilation,
        layout=layout,
    )
