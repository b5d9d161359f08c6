"""The default preconditioners, made of PETSc's own parts so that its options reach all of them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridc_runtime.parallel.coarsening import RankModes, vertex_space
from hybridc_runtime.parallel.libraries import mpi, petsc
from hybridc_runtime.parallel.matrices import Mat, Shell, diagonal_matrix, set_near_null_space, with_diagonal_added
from hybridc_runtime.parallel.petsc_saddles import Saddle
from hybridc_runtime.parallel.petsc_split import FieldSplit
from hybridc_runtime.solvers.incompressible import INNER_REDUCTION, MOST_INNER_STEPS
from hybridc_runtime.solvers.scaling import Scaling

_FACTORED_ROWS = {2: 400_000, 3: 60_000}  # by dimension: the most for which a rank's LU factors are affordable
_AGGREGATION = {"pc_gamg_threshold": 0.02, "pc_gamg_coarse_eq_limit": 200}
_INNER_ITERATION = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": INNER_REDUCTION,
    "ksp_max_it": MOST_INNER_STEPS,
}
# For the method's own unknowns, and for the algebraic levels. Small aggregates leave empty rows in those.
_SYMMETRIC_SMOOTHERS: tuple[dict[str, Any], ...] = (
    {
        "ksp_type": "chebyshev",
        "ksp_max_it": 2,
        "ksp_chebyshev_esteig": "0,0.2,0,1.1",
        "esteig_ksp_type": "cg",
        "pc_type": "sor",
    },
    {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
)
_OTHER_SMOOTHERS: tuple[dict[str, Any], ...] = (
    {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
    {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor", "pc_sor_diagonal_shift": 1e-200},
)


class Preconditioners:
    """For the sparse part of a scaled matrix. Each method sets up a PC, and adds its default options to `defaults`."""

    def __init__(self, matrix: Mat, modes: RankModes, split: FieldSplit, symmetric: bool) -> None:
        self.matrix = matrix
        self.modes = modes
        self.scaling = split.scaling
        self.schur = split.schur
        self.symmetric = symmetric  # whether the block without the constraints is
        self.layout, self.comm = modes.layout, modes.layout.comm
        self.incompressible: Saddle | None = None
        self.is_constraint = split.is_constraint[: self.layout.owned]
        constraints = self.comm.allreduce(np.count_nonzero(self.is_constraint))
        # Relaxation divides by the diagonal, and PETSc raises on one rank alone where an entry is not stored.
        self.lacks_diagonal = self.layout.anywhere((matrix.getDiagonal().array[~self.is_constraint] == 0).any())
        self.has_elliptic_part = constraints < self.layout.starts[-1] and not self.lacks_diagonal
        self.is_saddle_point = constraints > 0
        degrees = modes.rows.labels[2, : self.layout.owned][~self.is_constraint]
        self.is_high_order = self.comm.allreduce(np.count_nonzero(degrees)) > 0
        # Without its border the matrix may be singular, and so may a coarse matrix if the prolongation loses a mode.
        self.shift = 1e-8 if self.layout.border else 1e-13

    def defaults(self, kind: str) -> dict[str, Any]:
        if kind == "schwarz":
            fits = self.comm.allreduce(self.layout.owned, mpi().MAX) <= _FACTORED_ROWS[self.modes.view.mesh.dim]
            factors = {"sub_pc_type": "lu"} if fits else {"sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
            return {"pc_asm_overlap": 2, "sub_pc_factor_shift_type": "nonzero", **factors}
        first, deeper = _SYMMETRIC_SMOOTHERS if self.symmetric else _OTHER_SMOOTHERS
        cycle = {**_prefixed("mg_levels_", deeper), **_AGGREGATION}
        cycle["pc_gamg_aggressive_coarsening"] = self.modes.view.mesh.dim - 2  # or 3D levels would fill in
        if self.is_high_order:
            cycle = {**_prefixed("mg_levels_", first), **_prefixed("mg_coarse_", cycle)}
        if not self.is_saddle_point and kind != "saddle":
            return cycle
        inner = _INNER_ITERATION if kind == "saddle" else {"ksp_type": "preonly"}
        return {
            **_prefixed("fieldsplit_0_", {**cycle, **inner}),
            "fieldsplit_1_ksp_type": "preonly",
            "fieldsplit_1_pc_type": "jacobi",
        }

    def multilevel(self, pc: Any) -> None:
        """With constraints, it is block triangular, with a diagonal for their Schur complement."""
        if self.is_saddle_point:
            self._split(pc, Saddle(self.matrix, self.scaling, self.schur))
        else:
            self._cycle(pc, self.matrix, np.arange(self.layout.owned), self.scaling)

    def saddle(self, pc: Any) -> None:
        """The same for a flow or a nearly incompressible solid, whose Schur complement is known much better."""
        assert self.incompressible is not None
        self._split(pc, self.incompressible)

    def _split(self, pc: Any, saddle: Saddle) -> None:
        library, comm, start = petsc(), self.comm, self.layout.starts[self.comm.rank]
        free, tied = np.flatnonzero(~self.is_constraint), np.flatnonzero(self.is_constraint)
        if self.is_saddle_point:
            sets = [
                library.IS().createGeneral((start + rows).astype(library.IntType), self.comm) for rows in (free, tied)
            ]
        else:
            sets = saddle.matrix.getNestISs()[0]
        pc.setOperators(self.matrix if self.is_saddle_point else saddle.matrix, saddle.matrix)
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(("0", sets[0]), ("1", sets[1]))
        pc.setFieldSplitType(library.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(library.PC.FieldSplitSchurFactType.UPPER)
        pc.setFieldSplitSchurPreType(library.PC.FieldSplitSchurPreType.USER, diagonal_matrix(-saddle.schur, self.comm))
        pc.setFromOptions()
        pc.setUp()
        inner, outer = (ksp.getPC() for ksp in pc.getFieldSplitSubKSP())
        if (constant := saddle.constant) is not None and outer.getType() == "jacobi":
            outer.setType("python")
            outer.setPythonContext(Shell(lambda r: -r - constant * comm.allreduce(constant @ r)))
        block = inner.getOperators()[1]
        set_near_null_space(block, self.scaled_modes(free, saddle.scaling), self.comm)
        self._cycle(inner, block, free, saddle.scaling)

    def scaled_modes(self, rows: np.ndarray, scaling: Scaling | None = None) -> np.ndarray:
        return self.modes.near_null_space[rows] / (scaling or self.scaling).columns[rows, None]

    def _cycle(self, pc: Any, matrix: Mat, rows: np.ndarray, scaling: Scaling) -> None:
        """Smooth the method's unknowns, and correct by algebraic multigrid on the values at the vertices."""
        if not self.is_high_order:
            modes = self.scaled_modes(rows, scaling)
            pc.setOperators(matrix, self._shifted(matrix, modes) if self.layout.border else matrix)
            pc.setType("gamg")
        else:
            space = vertex_space(self.modes, rows, scaling.columns)
            coarse = matrix.ptap(space.prolongation)
            pc.setOperators(matrix)
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, space.prolongation)
            pc.getMGCoarseSolve().setOperators(self._shifted(coarse, space.modes))
            coarse.destroy()  # with the product's workspace; the garbage collector leaves distributed objects for later
            pc.getMGCoarseSolve().getPC().setType("gamg")
        pc.setFromOptions()

    def _shifted(self, matrix: Mat, modes: np.ndarray) -> Mat:
        diagonal = np.abs(matrix.getDiagonal().array)
        largest = self.comm.allreduce(diagonal.max(initial=0), mpi().MAX) or 1.0
        result = with_diagonal_added(matrix, np.where(diagonal > 0, self.shift * diagonal, largest))
        set_near_null_space(result, modes, self.comm)
        return result

    def schwarz(self, pc: Any) -> None:
        """Overlapping factors of each rank's rows. It does not scale, but needs no ellipticity."""
        pc.setType("asm")
        self.chosen_by_options(pc)

    def chosen_by_options(self, pc: Any) -> None:
        """PETSc's own factors do not pivot, so they get a matrix in which no pivot vanishes."""
        regular = self.matrix
        if self.layout.border or self.is_saddle_point or self.lacks_diagonal:
            regular = with_diagonal_added(self.matrix, np.where(self.is_constraint, -1e-8, self.shift))
            set_near_null_space(regular, self.scaled_modes(np.arange(self.layout.owned)), self.comm)
        pc.setOperators(self.matrix, regular)
        pc.setFromOptions()


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in options.items()}
