"""`Solver`: a compiled problem on a mesh."""

from __future__ import annotations

import cmath
import copyreg
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from numbers import Complex, Real
from types import MappingProxyType
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled, Declaration
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.systems import System, base_info
from hybridc_runtime.checks import whole_number
from hybridc_runtime.entities import Mask, Tag
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.manifest import Manifest
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.native import Library
from hybridc_runtime.native.cpu import available_cores
from hybridc_runtime.problems.eigen import eigenpairs
from hybridc_runtime.problems.empty_sets import warn_of_empty_tags
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.problems.gradients import Gradients
from hybridc_runtime.problems.guesses import check_for_outputs
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import Newton, NewtonOptions
from hybridc_runtime.problems.time.run import Run
from hybridc_runtime.problems.time.schemes import Scheme
from hybridc_runtime.problems.time.timed_data import data_at_t, depends_on_time
from hybridc_runtime.quadrature import MAX_DEGREE
from hybridc_runtime.solvers import Method, check_method, check_tolerance


class _SolverType(type):
    """The type of a compiled problem's Solver class, which pickles as its manifest and its C."""


def bind_solver(
    manifest: Manifest, library: Library, curved: Callable[[], tuple[Manifest, Library]] | None = None
) -> type[Solver]:
    """The Solver class of one compiled problem. `curved` builds it again, with kernels for curved cells."""
    compiled = Compiled(manifest, library)
    members = {"_compiled": compiled, "data": MappingProxyType(compiled.data), "dim": compiled.dim}
    members |= {"_recipe": (bind_solver, (manifest, library, curved)), "__doc__": Solver.__doc__}
    members["_curved"] = curved and staticmethod(cache(lambda: Compiled(*curved())))
    return cast(type[Solver], _SolverType("Solver", (Solver,), members))


copyreg.pickle(_SolverType, lambda cls: vars(cls).get("_recipe", cls.__qualname__))  # a user's subclass has a name


class Solver:
    """A compiled problem on a mesh, with the tags that the mesh has now.

    A solver can be pickled and copied, so it can go to other processes. Its factors stay behind.

    Args:
        mesh: The mesh. With `comm`, ranks other than 0 may give None.
        linear_solver: "auto", "direct", "iterative", "petsc", or a callable `(matrix, rhs) -> x`.
        threads: By default one for each core, or one under MPI. The result does not depend on it.
        condense: False keeps the cell unknowns in the global system.
        quadrature_degree: The rule for integrals of Coefficients and non-polynomial functions that name none.
        tolerance: A relative residual that is enough for the linear solver. By default it goes on to rounding.
        newton_tolerance: For `F == 0`, the size of the last step of each component, relative to its values.
        newton_iterations: The most steps of Newton's method.
        comm: An MPI communicator to share the cells among.
        petsc_options: A dictionary of PETSc's options for this solver alone.

    Attributes:
        data: The form's Constants and Coefficients by name, each with `shape`, `varying` and `default`.
        dim: The dimension that the form was compiled for.

    Example:
        ```python
        solver = hc.compile("poisson_hho.py").Solver(hc.meshes.unit_square(8))
        solution = solver.solve(f=1.0, g=0.0)
        ```
    """

    _compiled: Compiled
    _curved: Callable[[], Compiled] | None
    data: ClassVar[Mapping[str, Declaration]]
    dim: ClassVar[int]
    _backend: Backend
    _assembler: Assembler
    _newton: NewtonOptions
    _factors: KeptFactors
    _lock: threading.RLock
    _tags: tuple[Mapping[Tag, np.ndarray], ...]
    _options: dict[str, Any]

    def __init__(
        self,
        mesh: Mesh,
        linear_solver: Method = "auto",
        threads: int | None = None,
        condense: bool = True,
        quadrature_degree: int | None = None,
        *,
        tolerance: float | None = None,
        newton_tolerance: float = 1e-10,
        newton_iterations: int = 50,
        comm: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        given_threads = threads
        if distributed := comm is not None or hasattr(mesh, "comm"):
            from hybridc_runtime.parallel.distribution import distribute

            mesh, threads = distribute(mesh, comm), 1 if threads is None else threads
        if not isinstance(mesh, Mesh):
            raise DataError(f"Solver takes a mesh, such as hc.read_mesh(path) gives, not {type(mesh).__name__}.")
        if mesh.dim != self.dim:
            raise DataError(
                f"The form was compiled for {self.dim}D, but the mesh is {mesh.dim}D. Compile it with dim={mesh.dim}."
            )
        is_curved = getattr(mesh, "curves", None) is not None
        if self._curved and (mesh.comm.allreduce(is_curved) if hasattr(mesh, "comm") else is_curved):
            self._compiled = self._curved()
        if not (wants_petsc := isinstance(linear_solver, str) and linear_solver == "petsc"):
            check_method(linear_solver)
        if not isinstance(condense, (bool, np.bool_)):
            raise DataError(f"condense must be True or False, not {condense!r}.")
        if not isinstance(newton_tolerance, Real) or not 0 < float(newton_tolerance) < 1:
            raise DataError(f"newton_tolerance must lie between 0 and 1, not {newton_tolerance!r}.")
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree, 0, MAX_DEGREE)
        threads = available_cores() if threads is None else whole_number("threads", threads, 1)
        self._newton = NewtonOptions(float(newton_tolerance), whole_number("newton_iterations", newton_iterations, 1))
        check_tolerance(tolerance)
        settings = bool(condense), threads, quadrature_degree
        if distributed or wants_petsc:
            from hybridc_runtime.parallel.backends import petsc_backend

            self._backend = petsc_backend(self._compiled, mesh, linear_solver, petsc_options, tolerance, *settings)
        elif petsc_options is not None:
            raise DataError("petsc_options need linear_solver='petsc', or comm.")
        else:
            self._backend = Backend(Assembler(MeshView(self._compiled, mesh), *settings), linear_solver, tolerance)
        self._assembler = self._backend.assembler
        self._factors = KeptFactors()
        self._lock = threading.RLock()
        self._tags = dict(mesh.cell_tags), dict(mesh.facet_tags)
        self._options = {
            "linear_solver": linear_solver,
            "threads": given_threads,
            "condense": condense,
            "quadrature_degree": quadrature_degree,
            "tolerance": tolerance,
            "newton_tolerance": newton_tolerance,
            "newton_iterations": newton_iterations,
            "petsc_options": None if petsc_options is None else dict(petsc_options),
        }
        warn_of_empty_tags(self._compiled, self._is_empty)

    def __reduce__(self) -> tuple[Any, ...]:
        mesh = self.mesh
        if hasattr(mesh, "comm"):
            raise DataError("Copying or pickling a solver is not supported under MPI. Make another from solver.mesh.")
        return _restored, (type(self), mesh, self._tags, self._options)

    def _is_empty(self, mask: Mask) -> bool:
        return self._backend.agree(not self._assembler.view.mask(mask).any())

    @property
    def mesh(self) -> Mesh:
        """The mesh or, under MPI, this rank's part of it."""
        return self._assembler.view.mesh

    def _start(self, guess: Guess, data: Mapping[str, Any]) -> tuple[Bound, np.ndarray | None]:
        kind = self._compiled.manifest["type"]
        if kind == "eigen":
            raise DataError("This is an Eigenproblem. Call eigenpairs(count).")
        if self._compiled.manifest.get("time"):
            raise DataError("The form holds Dt. Call steps(initial, times, scheme).")
        if kind == "linear" and guess is not None:
            raise DataError("A linear problem takes no first guess. Give data by name, as in solve(f=1.0).")
        bound = data_at_t(self._backend, data) if depends_on_time(self._compiled) else self._backend.bind(data)
        check_for_outputs(self._backend, bound, guess)
        return bound, None if kind == "linear" else self._backend.initial_state(guess)

    def assemble(self, guess: Guess = None, /, **data: Any) -> System:
        """The condensed system, with `matrix`, `rhs` and `recover(x)`, for a linear solver of your own.

        Args:
            guess: For `F == 0`, where the Newton step that the system describes starts.
            **data: As for `solve`.
        """
        return self._backend.system(*self._start(guess, data))

    def solve(self, guess: Guess = None, /, **data: Any) -> Solution:
        """Solve the problem. The factors are kept for as long as the matrix stays the same.

        Args:
            guess: For `F == 0`, where Newton's method starts: a solution, or a dictionary of data for some fields.
            **data: A value for each Constant and Coefficient that has no default: a number or tensor, an array by
                cell, a dictionary by tag, a function of x, a SymPy expression, or a field of an earlier solution.

        Example:
            ```python
            solution = solver.solve(f=lambda x: np.sin(x[0]), g={"left": 1.0, ("right", "top", "bottom"): 0.0})
            ```
        """
        bound, state = self._start(guess, data)
        equations = Equations(self._backend, bound)
        if state is None:
            with self._lock:
                state = self._factors.solve(equations)
                info = {**base_info(self._assembler, equations.timer), **self._factors.info}
                inverse = self._factors.inverse
        else:
            newton = Newton(equations, self._newton)
            state = newton.solve(state)
            info, inverse = newton.info(state), None
        solution = self._backend.solution(bound, state, info)
        if self._compiled.manifest.get("controls"):
            solution._gradients = Gradients(equations, state, inverse, data, self._lock)
        return solution

    def steps(self, initial: Guess, times: ArrayLike, scheme: Scheme, /, **data: Any) -> Iterator[Solution]:
        """Step through time, and yield a solution, with its time in `.t`, at each of `times` after the first.

        Args:
            initial: The values at the first time: a solution, or a dictionary of data for some fields and states.
                Fields without `Dt` follow from the others, and the rest start from zero.
            times: Increasing times, on which the steps land.
            scheme: One of `hc.schemes`.
            **data: As for `solve`. A value may also hold SymPy's `t`, or be a function of `(x, t)`.

        Example:
            ```python
            scheme = hc.schemes.BDF(2, dt=0.01)
            for solution in solver.steps({"uT": u0}, [0, 0.5, 1], scheme, f=lambda x, t: t * x[0], g=0):
                series.write(solution, solution.t)
            ```
        """
        if self._compiled.manifest["type"] == "eigen":
            raise DataError("This is an Eigenproblem. Call eigenpairs(count).")
        return iter(Run(self._backend, self._newton, initial, times, scheme, data))

    def eigenpairs(self, count: Any = None, shift: Any = None, /, **data: Any) -> tuple[np.ndarray, list[Solution]]:
        """The eigenvalues of an `Eigenproblem` nearest to a number, ascending, and a solution for each.

        Args:
            count: How many. It may be given by name, as may `shift`, unless the form has data of that name.
            shift: The number, zero by default. It may be an eigenvalue.
            **data: As for `solve`.

        Returns:
            The eigenvalues, and solutions with m(u, u) = 1.
        """
        count, shift = (
            data.pop(name, None) if value is None and name not in self.data else value
            for name, value in (("count", count), ("shift", shift))
        )
        if self._compiled.manifest["type"] != "eigen":
            raise DataError("eigenpairs needs a form file that returns hc.Eigenproblem(a, m).")
        numbers = Complex if self._compiled.is_complex else Real
        if shift is not None and not (isinstance(shift, numbers) and cmath.isfinite(shift)):
            raise DataError(f"The shift must be a finite {numbers.__name__.lower()} number, not {shift!r}.")
        count = whole_number("The count of eigenpairs", count, 1)
        if self._backend.method == "petsc":
            raise DataError("eigenpairs is not supported with linear_solver='petsc'. Leave linear_solver out.")
        return eigenpairs(self._backend, self._backend.bind(data), count, complex(shift or 0))

    def __repr__(self) -> str:
        names = ", ".join(space.name for space in self._compiled.fields)
        cells = getattr(self.mesh, "total_cells", self.mesh.num_cells)
        return f"<Solver for {names} on {cells} cells, {self._backend.unknowns} unknowns>"


def _restored(
    cls: type[Solver], mesh: Mesh, tags: tuple[Mapping[Tag, np.ndarray], ...], options: Mapping[str, Any]
) -> Solver:
    """The solver sees the tags that its original saw, even if the mesh has been tagged again since."""
    solver, now = cls.__new__(cls), (mesh._cell_tags, mesh._facet_tags)
    try:
        mesh._cell_tags, mesh._facet_tags = map(dict, tags)
        Solver.__init__(solver, mesh, **options)
    finally:
        mesh._cell_tags, mesh._facet_tags = now
    return solver
