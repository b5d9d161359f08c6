"""`PatchSolver`: a compiled problem on each of many patches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.backend import Guess, values_by_field
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.manifest import Compiled
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.assembly.numbering import Numbering
from hybridc_runtime.checks import check_names, whole_number
from hybridc_runtime.entities import Mask
from hybridc_runtime.errors import DataError, SolveError, introduce
from hybridc_runtime.native.cpu import available_cores
from hybridc_runtime.patches.backend import ChunkBackend
from hybridc_runtime.patches.layout import Layout, UnionView, chunks_of
from hybridc_runtime.patches.local_solvers import LocalSolver
from hybridc_runtime.patches.restriction import carried
from hybridc_runtime.patches.results import PatchSolutions, Solved, entries_of
from hybridc_runtime.patches.sets import Patches
from hybridc_runtime.patches.systems import LocalSystem
from hybridc_runtime.patches.union import Union, with_patch_tags
from hybridc_runtime.problems.empty_sets import warn_of_empty_tags
from hybridc_runtime.problems.equations import Equations
from hybridc_runtime.problems.linear import KeptFactors
from hybridc_runtime.problems.newton import Newton, NewtonFailure, NewtonOptions
from hybridc_runtime.problems.time.timed_data import depends_on_time
from hybridc_runtime.quadrature import MAX_DEGREE

Carriers = tuple[dict[str, Callable[[Union], Any]], ...]  # for the first guess, and for the data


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
    """

    def __init__(
        self,
        compiled: Any,
        patches: Patches,
        local_solver: LocalSolver | None = None,
        threads: int | None = None,
        condense: bool = True,
        quadrature_degree: int | None = None,
    ) -> None:
        self._compiled = _compiled_for(compiled, patches)
        if local_solver is not None and not callable(local_solver):
            raise DataError(f"local_solver must be a callable that takes a local system, not {local_solver!r}.")
        if not isinstance(condense, (bool, np.bool_)):
            raise DataError(f"condense must be True or False, not {condense!r}.")
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree, 0, MAX_DEGREE)
        threads = available_cores() if threads is None else whole_number("threads", threads, 1)
        self.patches, self._local_solver = patches, local_solver
        self._options = bool(condense), threads, quadrature_degree
        self._chunks = chunks_of(patches, self._compiled, bool(condense))
        with_patch_tags(patches.mesh)
        self._sample()
        warn_of_empty_tags(self._compiled, self._is_empty)

    def systems(self, guess: Guess = None, /, **data: Any) -> Iterator[LocalSystem]:
        """The local system of each patch that holds cells, in order. For `F == 0`, the Newton step's from `guess`."""
        return self._systems(self._carriers(guess, data), lambda layout: range(len(layout.sizes)))

    def stacks(self, guess: Guess = None, /, **data: Any) -> Iterator[LocalSystem]:
        """The same systems in stacks of equal sizes, for NumPy's batched algebra."""
        return self._systems(self._carriers(guess, data), Layout.stacks)

    def solve(self, guess: Guess = None, /, **data: Any) -> PatchSolutions:
        """Solve on every patch.

        Args:
            guess: For `F == 0`, where Newton's method starts, as for `Solver.solve`.
            **data: Values for the whole mesh, as for `Solver.solve`, or `patches.per_patch(values)`.
        """
        carriers = self._carriers(guess, data)
        chunks = [part for chunk in self._chunks for part in self._solve_apart(*chunk, carriers)]
        return PatchSolutions(self.patches, chunks, tuple(self._compiled.manifest["outputs"]))

    def _prepare(
        self, indices: np.ndarray, is_large: bool = False, whole: Callable[[], Numbering] | None = None
    ) -> tuple[Union, ChunkBackend]:
        union = Union(self.patches, indices)
        with union.naming_originals():
            assembler = Assembler(UnionView(self._compiled, union), *self._options)
        layout = cache(partial(Layout, union, assembler.numbering, whole or self._whole_numbering()))
        return union, ChunkBackend(assembler, layout, self._local_solver, is_large)

    def _is_empty(self, mask: Mask) -> bool:
        """Any facet may lie on some patch's boundary, so only a tag without members counts."""
        mesh = self.patches.mesh
        tags = mesh.cell_tags if mask.kind == "cell" else mesh.facet_tags
        return all(tag != "boundary" and tag in tags and not len(tags[tag]) for tag in mask.tags or ())

    def _sample(self) -> tuple[Union, ChunkBackend]:
        """One patch, on which unknown tags and bad data show before any iteration starts."""
        return self._prepare(self._chunks[0][0][:1])

    def _carriers(self, guess: Guess, data: Mapping[str, Any]) -> Carriers:
        compiled, fields = self._compiled, {space.name: space for space in self._compiled.fields}
        if compiled.manifest["type"] == "linear" and guess is not None:
            raise DataError("A linear problem takes no first guess. Give data by name, as in solve(f=1.0).")
        guess = values_by_field(compiled, guess)
        check_names(data, compiled.data, "data", "The form")
        carriers = (
            {name: carried(name, value, fields[name].shape, self.patches) for name, value in guess.items()},
            {name: carried(name, value, compiled.data[name].shape, self.patches) for name, value in data.items()},
        )
        union, backend = self._sample()
        with union.naming_originals():
            self._start(union, backend, carriers)
        return carriers

    def _start(self, union: Union, backend: ChunkBackend, carriers: Carriers) -> tuple[Bound, np.ndarray | None]:
        guess, data = ({name: carry(union) for name, carry in each.items()} for each in carriers)
        is_linear = self._compiled.manifest["type"] == "linear"
        return backend.bind(data), None if is_linear else backend.initial_state(guess)

    def _whole_numbering(self) -> Callable[[], Numbering]:
        """That of the whole mesh's Solver, made only if someone asks."""
        return cache(lambda: Numbering(MeshView(self._compiled, with_patch_tags(self.patches.mesh)), self._options[0]))

    def _systems(self, carriers: Carriers, select: Callable[[Layout], Any]) -> Iterator[LocalSystem]:
        numbering = self._whole_numbering()
        for indices, _ in self._chunks:
            layout, matrix, rhs = self._assemble_chunk(indices, carriers, numbering)
            for members in select(layout):
                yield LocalSystem(layout, matrix, rhs, members)

    def _assemble_chunk(self, indices: np.ndarray, carriers: Carriers, whole: Callable[[], Numbering]) -> tuple:
        union, backend = self._prepare(indices, whole=whole)
        with union.naming_originals():
            system = backend.system(*self._start(union, backend, carriers))
        return backend.layout(), system.matrix, system.rhs

    def _solve_apart(self, indices: np.ndarray, is_large: bool, carriers: Carriers) -> list[Solved]:
        """A chunk takes its Newton steps together. If that fails it is halved, down to the patch at fault."""
        try:
            return [self._solve_chunk(indices, is_large, carriers)]
        except SolveError as error:
            is_newtons = isinstance(error, NewtonFailure)
            if not is_newtons or len(indices) == 1:
                if is_newtons or (is_large and self._local_solver is None):
                    introduce(error, f"On patch {indices[0]}: ")
                raise
        return [part for half in np.array_split(indices, 2) for part in self._solve_apart(half, is_large, carriers)]

    def _solve_chunk(self, indices: np.ndarray, is_large: bool, carriers: Carriers) -> Solved:
        union, backend = self._prepare(indices, is_large)
        assembler, layout = backend.assembler, backend.layout()
        with union.naming_originals():
            data, state = self._start(union, backend, carriers)
            if state is None:
                state = KeptFactors().solve(Equations(backend, data))
            else:
                state = Newton(Equations(backend, data), NewtonOptions()).solve(state)
            return Solved(union, entries_of(assembler, data, state), np.diff(layout.starts))

    def __repr__(self) -> str:
        names = ", ".join(space.name for space in self._compiled.fields)
        return f"<PatchSolver for {names} on {len(self.patches)} patches>"


def _compiled_for(module: Any, patches: Any) -> Compiled:
    compiled = getattr(getattr(module, "Solver", None), "_compiled", None)
    if not isinstance(compiled, Compiled):
        raise DataError(f"PatchSolver takes what hc.compile returns, not {type(module).__name__}.")
    if not isinstance(patches, Patches):
        raise DataError(f"PatchSolver takes patches, such as hc.Patches(mesh, lists), not {type(patches).__name__}.")
    if (dim := patches.mesh.dim) != compiled.dim:
        raise DataError(
            f"The form was compiled for {compiled.dim}D, but the mesh is {dim}D. Compile it with dim={dim}."
        )
    if compiled.manifest["type"] == "eigen":
        raise DataError("PatchSolver takes a Problem. For local eigenproblems, get each matrix from a Problem.")
    if depends_on_time(compiled) or compiled.states:
        raise DataError("PatchSolver takes steady problems without States. Pass earlier values as Coefficients.")
    if compiled.is_complex:
        raise DataError("PatchSolver takes real problems. Write the real and imaginary parts as two fields.")
    if any(space.on or space.split for space in compiled.fields):
        raise DataError("PatchSolver takes no spaces with on= or split=.")
    return module.Solver._curved() if patches.mesh.curves is not None and module.Solver._curved else compiled
