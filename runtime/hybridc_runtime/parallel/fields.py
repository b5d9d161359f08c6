"""Fields and solutions of which each rank holds a part."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import sqrt
from typing import Any, NoReturn

import numpy as np

from hybridc_runtime.errors import DataError, HybridcError
from hybridc_runtime.fields import Field, Solution, functional_value
from hybridc_runtime.fields.field import StateField, Terms
from hybridc_runtime.fields.loading import load
from hybridc_runtime.fields.region import TOP_PRIORITY
from hybridc_runtime.fields.values import Shape, format_point, real_array
from hybridc_runtime.mesh.location import locate
from hybridc_runtime.parallel.collective import Comm, check_comm, together, unsupported, working_alone
from hybridc_runtime.parallel.data import RankRestriction
from hybridc_runtime.parallel.distribution import distribute
from hybridc_runtime.parallel.gathering import gathered
from hybridc_runtime.parallel.libraries import mpi
from hybridc_runtime.parallel.mesh_part import MeshPart
from hybridc_runtime.parallel.output import WritableInPieces


class DistributedField(WritableInPieces, Field):
    """Norms, integrals, point values and writing are collective. `local` is right on the ghosts too."""

    mesh: MeshPart

    def __init__(self, local: Field) -> None:
        super().__init__(
            local.mesh, local.name, local.entity_dim, local.degree, local.shape, local.quadrature_degree, local.sided
        )
        self.local = local
        self._take_rule_of(local)
        self.holds_function_of_x = local.holds_function_of_x
        self.living_on(local.region)

    def __call__(self, x: Any) -> Any:
        """As for any field. The ranks may ask for different points, anywhere in the whole mesh."""
        mesh, comm = self.mesh, self.mesh.comm
        with mesh.ownership.together():
            points = real_array(f"The field '{self.name}' was called with", x)
            if points.shape[:1] != (mesh.dim,):
                self.local(points)  # raises
        asked = points.reshape(mesh.dim, -1)
        own = slice(None)  # this rank's points among those asked for
        if not comm.allreduce(np.array_equal(asked, comm.bcast(asked)), mpi().LAND):
            lists = comm.allgather(asked)
            start = sum(each.shape[1] for each in lists[: comm.rank])
            own = slice(start, start + asked.shape[1])
            asked = np.hstack(lists)
        values = self._wherever(asked)[..., own].reshape(self.shape + points.shape[1:])
        return values if values.ndim else float(values)

    def _wherever(self, x: np.ndarray) -> np.ndarray:
        """The lowest rank that finds a point in a cell of its own answers, or else one that finds it in a ghost.

        Before that comes a rank that finds it in the field's region.
        """
        mesh, comm = self.mesh, self.mesh.comm
        with mesh.ownership.together():
            cells, entities = locate(mesh, x, self.entity_dim, self.region and self.region.priorities)
        priorities = 0 if self.region is None else self.region.priorities(cells, entities)
        places = 2 * (TOP_PRIORITY - priorities) + ~mesh.owned[cells]
        last_place = 2 * (TOP_PRIORITY + 1)
        claims = comm.rank + comm.size * np.where(cells < 0, last_place, places)
        winners = np.empty_like(claims)
        values = np.zeros((*self.shape, len(cells)))
        comm.Allreduce(claims, winners, mpi().MIN)
        if (missed := winners >= last_place * comm.size).any():
            where = "outside the mesh" if self.entity_dim == mesh.dim else "on no entity"
            raise DataError(f"The point {format_point(x[:, missed.argmax()])} is {where} of the field '{self.name}'.")
        with mesh.ownership.together():
            if (won := claims == winners).any():
                values[..., won] = self.at(x[:, won], cells[won], entity_dim=self.entity_dim, entities=entities[won])
        return comm.allreduce(values)

    def at_points(self, x: np.ndarray, derivative: Shape = ()) -> NoReturn:
        raise unsupported(
            f"Using the distributed field '{self.name}' on another mesh",
            "Give Solver or hc.integrate the distributed mesh, solution.mesh.",
        )

    def _combined(self, terms: Terms, constant: np.ndarray, shape: Shape, name: str) -> Field:
        own = [(matrix, getattr(field, "local", field)) for matrix, field in terms]
        return DistributedField(self.local._combined(own, constant, shape, name))

    def integrate(self, per_cell: bool = False) -> Any:
        with self.mesh.ownership.together():
            share = self.local.integrate(True) if per_cell else super().integrate()
        return share if per_cell else self.mesh.comm.allreduce(share)

    def plot(self, **options: Any) -> NoReturn:
        raise unsupported("field.plot", "Write a .pvtu file and open it in ParaView.")

    def _distance(self, evaluate: Callable[..., np.ndarray], name: str, exact: Any, shape: Shape) -> float:
        with self.mesh.ownership.together():
            exact = RankRestriction(self.mesh).datum(name, exact, shape)
            share = super()._distance(evaluate, name, exact, shape)
        return sqrt(self.mesh.comm.allreduce(share**2))

    def _integrals(
        self, integrand: Callable[..., np.ndarray], shape: Shape, degree: int, own_degree: int | None
    ) -> np.ndarray:
        mesh, integrals = self.mesh, super()._integrals(integrand, shape, degree, own_degree)
        if self.sided:
            integrals[~mesh.owned[mesh.cell_facets.owners]] = 0
        else:
            integrals[mesh.ownership.ranks(self.entity_dim) != mesh.comm.rank] = 0
        return integrals

    def _integration_degree(self) -> int:
        return self.local._integration_degree()

    def _describe_degree(self) -> str:
        return f"distributed, {self.local._describe_degree()}"

    def _evaluate(
        self, x: np.ndarray, cells: np.ndarray, entity_dim: int, entities: np.ndarray | None, derivative: Shape
    ) -> np.ndarray:
        if not working_alone.get():  # code that knows nothing of ranks would take the part for the whole
            raise unsupported(f"This use of the distributed field '{self.name}'", "docs/mpi.md lists what works.")
        return self.local.at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)


class DistributedState(DistributedField):
    """A state after a solve."""

    local: StateField

    def fitted(self) -> Field:
        """As in one process."""
        return DistributedField(self.local.fitted())


class DistributedSolution(WritableInPieces, Solution):
    """All entries are computed at once, so that a single rank may look one up."""

    mesh: MeshPart

    def __init__(self, local: Solution, part: MeshPart, info: Mapping[str, Any]) -> None:
        entries = {}
        for name in local:
            try:
                with part.ownership.together():
                    entry = local.real_entry(name)
                entries[name] = partial(_known, _distributed(entry, part))
            except HybridcError as error:  # as in one process, only asking for this entry fails
                entries[name] = partial(_known, error)
        super().__init__(part, entries, info, local.outputs, local.t, local.complex_names)

    def _chosen(self, names: Sequence[str] | None) -> dict[str, Any]:
        with self.mesh.ownership.together():
            return super()._chosen(names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Rank 0 writes the file that one process would."""
        whole = gathered(self.mesh, {name: self.real_entry(name) for name in self}, self)
        with self.mesh.ownership.together():
            if whole is not None:
                whole.save(path)

    def __reduce__(self) -> NoReturn:
        raise unsupported("Copying or pickling a solution", "Store it with solution.save.")


def load_distributed(path: str | os.PathLike[str], comm: Comm) -> Solution:
    """Each rank reads the file, and keeps its part."""
    comm = check_comm(comm)
    with together(comm):
        whole = load(path)
    part = distribute(whole.mesh, comm)
    restriction = RankRestriction(part)
    entries = {name: partial(restriction.entry, whole.real_entry(name)) for name in whole}
    local = Solution(part, entries, whole.info, whole.outputs, whole.t, whole.complex_names)
    return DistributedSolution(local, part, whole.info)


def _known(entry: Any) -> Any:
    if isinstance(entry, HybridcError):
        raise entry
    return entry


def _distributed(entry: Any, part: MeshPart) -> Any:
    if isinstance(entry, Field):
        return DistributedState(entry) if isinstance(entry, StateField) else DistributedField(entry)
    if not hasattr(entry, "per_cell"):
        return entry
    per_cell = entry.per_cell.copy()
    part.ownership.halo(part.dim).update(per_cell)  # a ghost lacks some of its interior facets
    return functional_value(per_cell, part.comm.allreduce(per_cell[part.owned].sum(axis=0)))
