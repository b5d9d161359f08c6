"""`Solver`: a compiled problem on a mesh."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler, Operator
from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled, Declaration
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.systems import Inverse, System, Timer, base_info
from hybridc_runtime.checks import whole_number
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.manifest import Manifest
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.native import Library
from hybridc_runtime.native.cpu import available_cores
from hybridc_runtime.problems.eigen import eigenpairs
from hybridc_runtime.problems.newton import Newton
from hybridc_runtime.quadrature import MAX_DEGREE
from hybridc_runtime.solvers import check_method


def bind_solver(manifest: Manifest, library: Library) -> type[Solver]:
    """The Solver class of one compiled problem."""
    compiled = Compiled(manifest, library)
    members = {"_compiled": compiled, "data": MappingProxyType(compiled.data), "dim": compiled.dim}
    return type("Solver", (Solver,), {**members, "__doc__": Solver.__doc__})


class Solver:
    """Solves the compiled problem on a mesh, with the tags that the mesh has now.

    linear_solver: "auto", "direct", "iterative", "petsc", or a callable (matrix, rhs) -> x.
    threads: by default, one for each core, or one under MPI. The result does not depend on it.
    condense: False keeps the cell unknowns in the global system.
    quadrature_degree: the rule for integrals of Coefficients and non-polynomial functions that name none.
    newton_tolerance, newton_iterations: the relative size of the last step, and the most steps, for `F == 0`.
    comm: an MPI communicator to share the cells among. Ranks other than 0 may then give None for the mesh.
    petsc_options: a dictionary of PETSc's options for this solver alone.
    """

    _compiled: ClassVar[Compiled]
    data: ClassVar[Mapping[str, Declaration]]
    dim: ClassVar[int]
    _backend: Backend
    _assembler: Assembler
    _newton: tuple[float, int]

    def __init__(
        self,
        mesh: Mesh,
        linear_solver: Any = "auto",
        threads: int | None = None,
        condense: bool = True,
        quadrature_degree: int | None = None,
        *,
        newton_tolerance: float = 1e-10,
        newton_iterations: int = 50,
        comm: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if distributed := comm is not None or hasattr(mesh, "comm"):
            from hybridc_runtime.parallel.distribution import distribute

            mesh, threads = distribute(mesh, comm), 1 if threads is None else threads
        if not isinstance(mesh, Mesh):
            raise DataError(f"Solver takes a mesh, such as hc.read_mesh(path) gives, not {type(mesh).__name__}.")
        if mesh.dim != self.dim:
            raise DataError(
                f"The form was compiled for {self.dim}D, but the mesh is {mesh.dim}D. Compile it with dim={mesh.dim}."
            )
        if not (wants_petsc := isinstance(linear_solver, str) and linear_solver == "petsc"):
            check_method(linear_solver)
        if not isinstance(condense, (bool, np.bool_)):
            raise DataError(f"condense must be True or False, not {condense!r}.")
        if not isinstance(newton_tolerance, Real) or not 0 < float(newton_tolerance) < 1:
            raise DataError(f"newton_tolerance must lie between 0 and 1, not {newton_tolerance!r}.")
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree, 0, MAX_DEGREE)
        threads = available_cores() if threads is None else whole_number("threads", threads, 1)
        self._newton = float(newton_tolerance), whole_number("newton_iterations", newton_iterations, 1)
        settings = bool(condense), threads, quadrature_degree
        if distributed or wants_petsc:
            from hybridc_runtime.parallel.backends import petsc_backend

            self._backend = petsc_backend(self._compiled, mesh, linear_solver, petsc_options, *settings)
        elif petsc_options is not None:
            raise DataError("petsc_options need linear_solver='petsc', or comm.")
        else:
            self._backend = Backend(Assembler(MeshView(self._compiled, mesh), *settings), linear_solver)
        self._assembler = self._backend.assembler
        self._last: tuple[Bound, Inverse] | None = None
        self._lock: threading.RLock = threading.RLock()

    @property
    def mesh(self) -> Mesh:
        return self._assembler.view.mesh

    def _start(self, guess: Guess, data: Mapping[str, Any]) -> tuple[Bound, np.ndarray | None]:
        kind = self._compiled.manifest["type"]
        if kind == "eigen":
            raise DataError("This is an Eigenproblem. Call eigenpairs(count).")
        if kind == "linear" and guess is not None:
            raise DataError("A linear problem takes no first guess. Give data by name, as in solve(f=1.0).")
        return self._backend.bind(data), None if kind == "linear" else self._backend.initial_state(guess)

    def assemble(self, guess: Guess = None, /, **data: Any) -> System:
        """The condensed system. For `F == 0`, that of the Newton step from `guess`."""
        return self._backend.system(*self._start(guess, data))

    def solve(self, guess: Guess = None, /, **data: Any) -> Solution:
        """Solve for the data, given by name. The factors are kept for as long as the matrix stays the same.

        For `F == 0`, Newton's method starts from `guess`: a solution, or a dictionary of data for some fields.
        """
        bound, state = self._start(guess, data)
        if state is None:
            with self._lock:
                state, info = self._solve_linear(bound)
        else:
            state, info = Newton(self._backend, bound, *self._newton).solve(state)
        return self._backend.solution(bound, state, info)

    def _solve_linear(self, data: Bound) -> tuple[np.ndarray, dict[str, Any]]:
        assembler, agree, timer = self._assembler, self._backend.agree, Timer()
        matrix_data = {name: data[name] for name in self._compiled.manifest["matrix_data"]}
        last_data, inverse = self._last or ({}, None)
        self._last = None
        reused = inverse is not None and agree(all(each.same_as(last_data[n]) for n, each in matrix_data.items()))
        if not reused and agree(all(value.same_as(value) for value in matrix_data.values())):
            inverse = None  # free the old factors before making new ones
        with timer("assemble"):
            fixed = assembler.fixed_values(data)
            if inverse is not None and reused:
                operator, vector = inverse.operator, assembler.vector("load", data, operator=inverse.operator)
            else:
                operator, vector = assembler.assemble(data)
        with timer("solve"):
            # Only the matrix can tell whether a user's function still gives the same values.
            reused = inverse is not None and agree(_same_matrix(inverse.operator, operator))
            if inverse is not None and reused:
                inverse = Inverse(assembler, operator, inverse.linear_solver)
            else:
                inverse = self._backend.inverse(operator, data, None)
        state = inverse.solve(vector, fixed, timer)
        self._last = matrix_data, inverse
        return state, {**base_info(assembler, timer), **inverse.linear_solver.info, "reused_factors": reused}

    def eigenpairs(self, count: Any = None, shift: Any = None, /, **data: Any) -> tuple[np.ndarray, list[Solution]]:
        """The `count` eigenvalues nearest to `shift`, or to zero, ascending, and solutions with m(u, u) = 1."""
        # The two may be given by name, unless the form's data has that name.
        count, shift = (
            data.pop(name, None) if value is None and name not in self.data else value
            for name, value in (("count", count), ("shift", shift))
        )
        if self._compiled.manifest["type"] != "eigen":
            raise DataError("eigenpairs needs a form file that returns hc.Eigenproblem(a, m).")
        if shift is not None and not (isinstance(shift, Real) and math.isfinite(shift)):
            raise DataError(f"The shift must be a finite number, not {shift!r}.")
        count = whole_number("The count of eigenpairs", count, 1)
        if self._backend.method == "petsc":
            raise DataError("eigenpairs is not supported with linear_solver='petsc'. Leave linear_solver out.")
        return eigenpairs(self._backend, self._backend.bind(data), count, None if shift is None else float(shift))

    def __repr__(self) -> str:
        names = ", ".join(space.name for space in self._compiled.fields)
        cells = getattr(self.mesh, "total_cells", self.mesh.num_cells)
        return f"<Solver for {names} on {cells} cells, {self._backend.unknowns} unknowns>"


def _same_matrix(a: Operator, b: Operator) -> bool:
    return a is b or np.array_equal(a.matrix.data, b.matrix.data)
