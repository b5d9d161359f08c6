"""`PatchSolver`: a compiled problem on each of many patches.

The patches are taken a chunk at a time. A chunk is one mesh, the union of its patches, and is solved as `Solver` would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.backend import Guess
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import DataError, SolveError, introduce
from hybridc_runtime.fields import Solution
from hybridc_runtime.fields.tagged import KnownTags
from hybridc_runtime.patches.backend import ChunkBackend
from hybridc_runtime.patches.data import CallData
from hybridc_runtime.patches.layout import PatchLayout, UnionView, WholeSystem, chunks_of
from hybridc_runtime.patches.local_solvers import LocalSolver
from hybridc_runtime.patches.results import ChunkResult, PatchSolutions, chunk_result
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.systems import LocalSystem
from hybridc_runtime.patches.union import DOMAIN_BOUNDARY, PATCH_INTERFACE, Union, with_patch_tags
from hybridc_runtime.problems.empty_sets import warn_of_empty_tags
from hybridc_runtime.problems.newton import NewtonFailure
from hybridc_runtime.problems.options import assembly_options, newton_options
from hybridc_runtime.problems.solver import Solver
from hybridc_runtime.problems.steady import SteadySolver
from hybridc_runtime.problems.time.timed_data import depends_on_time

_ON_ANY_PATCH = ("boundary", DOMAIN_BOUNDARY, PATCH_INTERFACE)  # tags whose members the patches decide


class PatchSolver:
    """Treats each patch as a mesh of its own: `ds` and the tag "boundary" mean the patch's boundary.

    That boundary is split between the tags "domain_boundary" and "patch_interface". Other tags carry over.

    Args:
        compiled: What `hc.compile` returns, or a generated package.
        patches: The sets of cells.
        local_solver: A callable that takes one patch's local system and returns its unknowns. By default, LU.
        threads: As for `Solver`.
        condense: As for `Solver`.
        quadrature_degree: As for `Solver`.
        newton_tolerance: As for `Solver`.
        newton_iterations: As for `Solver`.
    """

    def __init__(
        self,
        compiled: Any,
        patches: Patches,
        local_solver: LocalSolver | None = None,
        threads: int | None = None,
        condense: bool = True,
        quadrature_degree: int | None = None,
        *,
        newton_tolerance: float = 1e-10,
        newton_iterations: int = 50,
    ) -> None:
        self._compiled = _compiled_for(compiled, patches)
        if local_solver is not None and not callable(local_solver):
            raise DataError(f"local_solver must be a callable that takes a local system, not {local_solver!r}.")
        self.patches = patches
        self._local_solver = local_solver
        self._assembly = assembly_options(condense, threads, quadrature_degree)
        self._newton = newton_options(newton_tolerance, newton_iterations)
        self._chunks = chunks_of(patches, self._compiled, self._assembly.condense)
        self._check_tags()

    def systems(self, guess: Guess = None, /, **data: Any) -> Iterator[LocalSystem]:
        """The local system of each patch that holds cells, in order. For `F == 0`, the Newton step's from `guess`."""
        return self._systems(self._checked(guess, data), lambda layout: range(len(layout.sizes)))

    def stacks(self, guess: Guess = None, /, **data: Any) -> Iterator[LocalSystem]:
        """The same systems in stacks of equal sizes, for NumPy's batched algebra."""
        return self._systems(self._checked(guess, data), PatchLayout.stacks)

    def solve(self, guess: Guess = None, /, **data: Any) -> PatchSolutions:
        """Solve on every patch.

        Args:
            guess: For `F == 0`, where Newton's method starts, as for `Solver.solve`.
            **data: Values for the whole mesh, as for `Solver.solve`, or `patches.per_patch(values)`, or for a State
                `solutions.per_patch(name)`.
        """
        given = self._checked(guess, data)
        whole = self._whole_system(given.tags)
        results = [result for chunk in self._chunks for result in self._solve_apart(*chunk, given, whole)]
        return PatchSolutions(self.patches, results, self._compiled, given.tags)

    def _whole_system(self, tags: KnownTags) -> WholeSystem:
        return WholeSystem(self._compiled, self.patches.mesh, tags, self._assembly.condense)

    def _backend(self, indices: np.ndarray, whole: WholeSystem, is_large: bool = False) -> ChunkBackend:
        union = Union(self.patches, indices, whole.tags)
        with union.naming_originals():
            assembler = Assembler(UnionView(self._compiled, union), *self._assembly)
        return ChunkBackend(assembler, union, whole, self._local_solver, is_large)

    def _sample(self, tags: KnownTags) -> ChunkBackend:
        """One patch, on which unknown tags and bad data show before any iteration starts."""
        indices, _ = self._chunks[0]
        return self._backend(indices[:1], self._whole_system(tags))

    def _check_tags(self) -> None:
        tags = KnownTags.of(self.patches.mesh)
        with_patch_tags(self.patches.mesh, tags)  # raises if the mesh uses their names
        self._sample(tags)
        for space in self._compiled.fields:
            if space.on and self._is_empty(space.on):
                names = ", ".join(map(repr, space.on.tags or ()))
                raise DataError(f"The field {space.name!r} lives on {names}, which selects nothing of this mesh.")
        warn_of_empty_tags(self._compiled, self._is_empty)

    def _is_empty(self, mask: Mask) -> bool:
        """Any facet may lie on some patch's boundary, so only tags without members count."""
        mesh = self.patches.mesh
        tables = [mesh.cell_tags if mask.kind == "cell" else mesh.facet_tags]
        if mask.where in ("on", "seen"):  # these take tags of either kind
            tables = [mesh.cell_tags, mesh.facet_tags]
        return not any(tag in _ON_ANY_PATCH or len(table.get(tag, ())) for tag in mask.tags or () for table in tables)

    def _checked(self, guess: Guess, data: Mapping[str, Any]) -> CallData:
        given = CallData(self._compiled, self.patches, guess, data)
        backend = self._sample(given.tags)
        # Only a solution knows which of its entries are outputs, and so poor guesses.
        guess = guess if isinstance(guess, Solution) else given.guess
        with backend.union.naming_originals():
            SteadySolver(backend, self._newton).start(guess, given.data)
        return given

    def _systems(self, given: CallData, select: Callable[[PatchLayout], Iterable[Any]]) -> Iterator[LocalSystem]:
        whole = self._whole_system(given.tags)
        for indices, _ in self._chunks:
            if len(self._chunks) > 1:  # the user's code runs between them
                given.check_functions()
            layout, matrix, rhs = self._assemble_chunk(indices, given, whole)
            for members in select(layout):
                yield LocalSystem(layout, matrix, rhs, members)

    def _assemble_chunk(self, indices: np.ndarray, given: CallData, whole: WholeSystem) -> tuple[PatchLayout, Any, Any]:
        backend = self._backend(indices, whole)
        with backend.union.naming_originals():
            system = backend.system(*SteadySolver(backend, self._newton).start(given.guess, given.data))
        return backend.patch_layout, system.matrix, system.rhs

    def _solve_apart(
        self, indices: np.ndarray, is_large: bool, given: CallData, whole: WholeSystem
    ) -> list[ChunkResult]:
        """A chunk takes its Newton steps together. If that fails it is halved, down to the patch at fault."""
        try:
            return [self._solve_chunk(self._backend(indices, whole, is_large), given)]
        except SolveError as error:
            is_newtons = isinstance(error, NewtonFailure)
            if not is_newtons or len(indices) == 1:
                if is_newtons or (is_large and self._local_solver is None):
                    introduce(error, f"On patch {indices[0]}: ")
                raise
        halves = np.array_split(indices, 2)
        return [result for half in halves for result in self._solve_apart(half, is_large, given, whole)]

    def _solve_chunk(self, backend: ChunkBackend, given: CallData) -> ChunkResult:
        steady = SteadySolver(backend, self._newton)
        with backend.union.naming_originals():
            data, start = steady.start(given.guess, given.data)
            return chunk_result(backend, data, steady.solve(data, start).state)

    def __repr__(self) -> str:
        names = ", ".join(space.name for space in self._compiled.fields)
        return f"<PatchSolver for {names} on {len(self.patches)} patches>"


def _compiled_for(module: Any, patches: Any) -> Compiled:
    solver_class = getattr(module, "Solver", None)
    if not isinstance(solver_class, type) or not issubclass(solver_class, Solver) or solver_class is Solver:
        raise DataError(f"PatchSolver takes what hc.compile returns, not {type(module).__name__}.")
    if not isinstance(patches, Patches):
        raise DataError(f"PatchSolver takes patches, such as hc.Patches(mesh, lists), not {type(patches).__name__}.")
    compiled = solver_class._compiled_for(patches.mesh)
    if compiled.manifest["type"] == "eigen":
        raise DataError("PatchSolver takes a Problem. For local eigenproblems, get each matrix from a Problem.")
    if depends_on_time(compiled):
        raise DataError("PatchSolver takes steady problems. Pass earlier values as Coefficients or States.")
    return compiled
