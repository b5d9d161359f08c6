"""`Solver`: a compiled problem on a mesh."""

from __future__ import annotations

import cmath
import copyreg
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from numbers import Complex, Real
from types import MappingProxyType
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.backend import Backend, Guess
from hybridc_runtime.assembly.manifest import Compiled, Declaration
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.systems import System
from hybridc_runtime.checks import whole_number
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import Solution
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.manifest import Manifest
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.native import Library
from hybridc_runtime.problems.eigen import eigenpairs
from hybridc_runtime.problems.empty_sets import warn_of_empty_tags
from hybridc_runtime.problems.gradients import Gradients
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import NewtonOptions
from hybridc_runtime.problems.options import AssemblyOptions, assembly_options, newton_options
from hybridc_runtime.problems.steady import SteadySolver
from hybridc_runtime.problems.time.run import Run
from hybridc_runtime.problems.time.schemes import Scheme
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
    _curved: ClassVar[Callable[[], Compiled] | None]
    data: ClassVar[Mapping[str, Declaration]]
    dim: ClassVar[int]
    _backend: Backend
    _assembler: Assembler
    _newton: NewtonOptions
    _factors: KeptFactors
    _steady: SteadySolver
    _tags: KnownTags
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
        mesh = _distributed_if_asked(mesh, comm)
        self._compiled = self._compiled_for(mesh)
        self._options = {  # as given, for copies
            "linear_solver": linear_solver,
            "threads": threads,
            "condense": condense,
            "quadrature_degree": quadrature_degree,
            "tolerance": tolerance,
            "newton_tolerance": newton_tolerance,
            "newton_iterations": newton_iterations,
        }
        if threads is None and mesh.is_distributed:
            threads = 1  # the ranks share the cores
        assembly = assembly_options(condense, threads, quadrature_degree)
        self._newton = newton_options(newton_tolerance, newton_iterations)
        self._backend = _backend_for(self._compiled, mesh, assembly, linear_solver, tolerance, petsc_options)
        self._options["petsc_options"] = None if petsc_options is None else dict(petsc_options)
        self._assembler = self._backend.assembler
        self._steady = SteadySolver(self._backend, self._newton)
        self._factors = self._steady.factors
        self._tags = KnownTags.of(mesh)
        warn_of_empty_tags(self._compiled, self._is_empty)

    @classmethod
    def _compiled_for(cls, mesh: Mesh) -> Compiled:
        """The kernels that suit the mesh. Collective, since all ranks need the same."""
        if mesh.dim != cls.dim:
            raise DataError(
                f"The form was compiled for {cls.dim}D, but the mesh is {mesh.dim}D. Compile it with dim={mesh.dim}."
            )
        if cls._curved and mesh.on_any_rank(mesh.curves is not None):
            return cls._curved()
        return cls._compiled

    def __reduce__(self) -> tuple[Any, ...]:
        mesh = self.mesh
        if mesh.is_distributed:
            raise DataError("Copying or pickling a solver is not supported under MPI. Make another from solver.mesh.")
        return _restored, (type(self), mesh, self._tags, self._options)

    def _is_empty(self, mask: Mask) -> bool:
        return self._backend.agree(not self._assembler.view.sets.mask(mask).any())

    @property
    def mesh(self) -> Mesh:
        """The mesh or, under MPI, this rank's part of it."""
        return self._assembler.view.mesh

    def assemble(self, guess: Guess = None, /, **data: Any) -> System:
        """The condensed system, with `matrix`, `rhs` and `recover(x)`, for a linear solver of your own.

        Args:
            guess: For `F == 0`, where the Newton step that the system describes starts.
            **data: As for `solve`.
        """
        return self._backend.system(*self._steady.start(guess, data))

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
        bound, start = self._steady.start(guess, data)
        found = self._steady.solve(bound, start)
        solution = self._backend.solution(bound, found.state, found.info())
        if self._compiled.manifest.get("controls"):
            solution._gradients = Gradients(found.equations, found.state, found.inverse, data, self._steady.lock)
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
        return eigenpairs(self._backend, self._backend.bind(data), count, complex(shift or 0))

    def __repr__(self) -> str:
        names = ", ".join(space.name for space in self._compiled.fields)
        return f"<Solver for {names} on {self.mesh.total_cells} cells, {self._backend.unknowns} unknowns>"


def _distributed_if_asked(mesh: Any, comm: Any) -> Mesh:
    if comm is not None or (isinstance(mesh, Mesh) and mesh.is_distributed):
        from hybridc_runtime.parallel.distribution import distribute

        return distribute(mesh, comm)
    if not isinstance(mesh, Mesh):
        raise DataError(f"Solver takes a mesh, such as hc.read_mesh(path) gives, not {type(mesh).__name__}.")
    return mesh


def _backend_for(
    compiled: Compiled,
    mesh: Mesh,
    assembly: AssemblyOptions,
    linear_solver: Method,
    tolerance: float | None,
    petsc_options: Mapping[str, Any] | None,
) -> Backend:
    wants_petsc = isinstance(linear_solver, str) and linear_solver == "petsc"
    if not wants_petsc:
        check_method(linear_solver)
    check_tolerance(tolerance)
    if mesh.is_distributed or wants_petsc:
        from hybridc_runtime.parallel.backends import petsc_backend

        return petsc_backend(compiled, mesh, linear_solver, petsc_options, tolerance, *assembly)
    if petsc_options is not None:
        raise DataError("petsc_options need linear_solver='petsc', or comm.")
    return Backend(Assembler(MeshView(compiled, mesh), *assembly), linear_solver, tolerance)


def _restored(cls: type[Solver], mesh: Mesh, tags: KnownTags, options: Mapping[str, Any]) -> Solver:
    """The solver sees the tags that its original saw, even if the mesh has been tagged again since."""
    solver = cls.__new__(cls)
    now = mesh._cell_tags, mesh._facet_tags
    try:
        mesh._cell_tags, mesh._facet_tags = map(dict, tags)
        Solver.__init__(solver, mesh, **options)
    finally:
        mesh._cell_tags, mesh._facet_tags = now
    return solver
