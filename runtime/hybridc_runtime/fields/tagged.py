"""Data given as {tag: value}."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.errors import DataError, HybridcWarning, Mention
from hybridc_runtime.fields.values import CellwiseData, Data, Shape, aligned
from hybridc_runtime.mesh.lookups import entity_name
from hybridc_runtime.mesh.tags import as_tag
from hybridc_runtime.mesh.topology.periodicity import across_seams

if TYPE_CHECKING:
    from hybridc_runtime.mesh import Mesh


class KnownTags(NamedTuple):
    """The members of a mesh's tags at one moment."""

    cell_tags: Mapping[Any, np.ndarray]
    facet_tags: Mapping[Any, np.ndarray]

    @classmethod
    def of(cls, mesh: Mesh) -> KnownTags:
        return cls(dict(mesh.cell_tags), dict(mesh.facet_tags))


class TaggedData(Data):
    """Pieces of data, with the number of the piece on each cell and on each facet, or -1 where there is none.

    On a facet without a piece of its own, the piece of the cell that it is seen from applies.
    """

    def __init__(
        self,
        name: str,
        shape: Shape,
        mesh: Mesh,
        labels: list[str],
        pieces: list[Data],
        cell_pieces: np.ndarray,
        facet_pieces: np.ndarray | None,
    ) -> None:
        super().__init__(name, shape)
        self.mesh, self.labels, self.pieces = mesh, labels, pieces
        self.cell_pieces, self.facet_pieces = cell_pieces, facet_pieces
        self._entity_pieces = {} if facet_pieces is None else {mesh.dim - 1: facet_pieces}
        constants = [piece.uniform for piece in pieces if piece.uniform is not None]
        self._constants = np.stack(constants, axis=-1) if constants and len(constants) == len(pieces) else None

    def at(
        self,
        x: np.ndarray,
        cells: np.ndarray,
        *,
        entity_dim: int | None = None,
        entities: np.ndarray | None = None,
        derivative: Shape = (),
    ) -> np.ndarray:
        if x.size == 0:
            return np.zeros(self.shape + x.shape[1:])
        place = self.mesh.dim if entities is None else self.mesh.dim - 1 if entity_dim is None else entity_dim
        chosen = self._choose(aligned(cells, x), place, aligned(cells if entities is None else entities, x))
        present = np.flatnonzero(np.bincount(chosen.ravel()))
        if len(present) == 1:
            return self.pieces[present[0]].at(x, cells, entity_dim=entity_dim, entities=entities, derivative=derivative)
        if self._constants is not None:
            return np.broadcast_to(0.0 if derivative else self._constants[..., chosen], self.shape + x.shape[1:])
        values = np.empty(self.shape + x.shape[1:])
        for number in present:
            mask = np.broadcast_to(chosen == number, x.shape[1:])
            values[..., mask] = self.pieces[number].at(
                x[:, mask],
                np.broadcast_to(cells, mask.shape)[mask],
                entity_dim=entity_dim,
                entities=None if entities is None else np.broadcast_to(entities, mask.shape)[mask],
                derivative=derivative,
            )
        return values

    def same_as(self, other: object) -> bool:
        return (
            isinstance(other, TaggedData)
            and len(self.pieces) == len(other.pieces)
            and np.array_equal(self.cell_pieces, other.cell_pieces)
            and np.array_equal(np.asarray(self.facet_pieces), np.asarray(other.facet_pieces))
            and all(mine.same_as(theirs) for mine, theirs in zip(self.pieces, other.pieces))
        )

    def with_fields(self, replace: Callable[[Any], Any]) -> Data:
        pieces = [piece.with_fields(replace) for piece in self.pieces]
        return TaggedData(self.name, self.shape, self.mesh, self.labels, pieces, self.cell_pieces, self.facet_pieces)

    def _choose(self, cells: np.ndarray, place: int, entities: np.ndarray) -> np.ndarray:
        chosen = self.cell_pieces[cells]
        by_entity = self.facet_pieces is not None and place < self.mesh.dim
        if by_entity:
            own = self._pieces_on(place)[entities]
            chosen = np.where(own >= 0, own, chosen)
        if chosen.min() >= 0:
            return chosen
        what, tags = (entity_name(self.mesh, place), "facet") if by_entity else ("cell", "cell")
        number = np.broadcast_to(entities if by_entity else cells, chosen.shape).flat[np.argmin(chosen)]
        hint = ""
        if what == tags:
            known = self.mesh.facet_tags if by_entity else self.mesh.cell_tags
            held = [repr(tag) for tag, members in known.items() if number in members]
            hint = f" That {what} is tagged {', '.join(held)}." if held else f" That {what} has no tag."
        if self.facet_pieces is not None and not by_entity:
            hint += " Facet tags give no values inside cells."
        raise DataError(
            f"'{self.name}' is needed on ",
            Mention.of(what, number),
            f", which its tags ({', '.join(self.labels)}) do not cover.{hint}",
        )

    def _pieces_on(self, entity_dim: int) -> np.ndarray:
        """An edge or vertex takes the first listed of the pieces on the facets around it."""
        if entity_dim not in self._entity_pieces:
            held = self.mesh.faces(self.mesh.dim - 1, entity_dim)
            around = self._entity_pieces[self.mesh.dim - 1][held.owners]
            first = np.full(self.mesh.num_faces(entity_dim), len(self.pieces))
            np.minimum.at(first, held.values[around >= 0], around[around >= 0])
            self._entity_pieces[entity_dim] = np.where(first < len(self.pieces), first, -1)
        return self._entity_pieces[entity_dim]


def bind_tagged(
    name: str,
    values: Mapping[Any, Any],
    shape: Shape,
    mesh: Mesh,
    known: KnownTags,
    tags_of: str | None,
    bind_piece: Callable[[str, Any], Data],
) -> Data:
    """A key is a tag or a tuple of tags. Values that are constant on every cell become one array."""
    groups = [[as_tag(tag) for tag in (key if isinstance(key, (tuple, frozenset)) else (key,))] for key in values]
    on_cells = _cell_tags_among(name, [tag for group in groups for tag in group], known, tags_of)
    labels, given = [repr(key) for key in values], list(values.values())
    pieces = [bind_piece(f"{name}[{label}]", value) for label, value in zip(labels, given)]

    def assign(what: str, count: int, members_of: Mapping[Any, np.ndarray]) -> np.ndarray:
        chosen = np.full(count, -1, np.int32)
        for number, group in enumerate(groups):
            for members in (members_of[tag] for tag in group if (tag in on_cells) == (what == "cell")):
                earlier = chosen[members]
                for other in np.unique(earlier[earlier >= 0]):
                    shared = members[earlier == other]
                    if given[other] is not given[number] and not _agree(pieces[other], pieces[number], what, shared):
                        raise DataError(
                            f"'{name}' has two values on ",
                            Mention.of(what, shared[0]),
                            f", which has both the tags {labels[other]} and {labels[number]}. "
                            f"Use tags that do not overlap; mesh.tag_{what}s makes new ones.",
                        )
                chosen[members[earlier < 0]] = number
        return chosen

    cell_pieces = assign("cell", mesh.num_cells, known.cell_tags)
    if any(tag not in on_cells for group in groups for tag in group):
        facet_pieces = assign("facet", mesh.num_facets, known.facet_tags)
        facet_pieces = np.where(facet_pieces < 0, across_seams(mesh, facet_pieces), facet_pieces)
        return TaggedData(name, shape, mesh, labels, pieces, cell_pieces, facet_pieces)
    tables = [piece.per_cell for piece in pieces if piece.per_cell is not None]
    if len(tables) < len(pieces) or (cell_pieces < 0).any():
        return TaggedData(name, shape, mesh, labels, pieces, cell_pieces, None)
    per_cell = np.empty((mesh.num_cells, *shape))
    for number, table in enumerate(tables):
        cells = np.flatnonzero(cell_pieces == number)
        per_cell[cells] = table[cells]
    return CellwiseData(name, shape, per_cell, mesh.num_cells)


def _agree(a: Data, b: Data, what: str, shared: np.ndarray) -> bool:
    if what == "cell" and a.per_cell is not None and b.per_cell is not None:
        return np.array_equal(a.per_cell[shared], b.per_cell[shared])
    return a.same_as(b)


def _cell_tags_among(name: str, tags: list[Any], mesh: KnownTags, tags_of: str | None) -> set[Any]:
    """Which of the tags mean cells. gmsh numbers cell groups and facet groups separately, so one may mean either."""
    of_cells, of_facets = set(tags) & set(mesh.cell_tags), set(tags) & set(mesh.facet_tags)
    for tag in tags:
        if tag not in of_cells | of_facets:
            raise DataError(f"'{name}' has a value for the tag {tag!r}, which the mesh lacks. {_known_tags(tag, mesh)}")
    if not of_cells & of_facets or of_facets < of_cells:
        return of_cells
    if of_cells < of_facets or tags_of == "facets":
        return of_cells - of_facets
    if tags_of is None:
        both = ", ".join(sorted(map(repr, of_cells & of_facets)))
        warnings.warn(
            f"The tags of '{name}' ({both}) name both cells and facets, and are taken to mean cells. "
            "To be explicit, make tags of another name with mesh.tag_cells or mesh.tag_facets.",
            HybridcWarning,
            stacklevel=4,
        )
    return of_cells


def _known_tags(tag: Any, mesh: KnownTags) -> str:
    cells, facets = (", ".join(map(repr, known)) or "none" for known in (mesh.cell_tags, mesh.facet_tags))
    return f"Cell tags: {cells}. Facet tags: {facets}.{did_you_mean(tag, [*mesh.cell_tags, *mesh.facet_tags])}"
