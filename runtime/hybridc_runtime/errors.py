"""The errors and warnings that hybridc raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Mention:
    """The piece of a message that names cells, facets, edges or vertices by their numbers.

    Code that works on a part of a mesh knows only the part's numbers. Whoever made the part puts them right.
    """

    kind: str  # "cell", "facet", "edge" or "vertex"
    numbers: tuple[int, ...]
    wording: str  # with a {} for each number
    is_settled: bool = False  # the numbers are those that the user knows

    @classmethod
    def of(cls, kind: str, number: int) -> Mention:
        return cls(kind, (int(number),), f"{kind} {{}}")

    def capitalized(self) -> Mention:
        return replace(self, wording=self.wording.capitalize())

    def followed_by(self, words: str) -> Mention:
        return replace(self, wording=f"{self.wording} {words}")

    def __str__(self) -> str:
        return self.wording.format(*self.numbers)


Renumbering = Callable[[Mention], Mention]


class HybridcError(Exception):
    """Base of every error that hybridc raises on purpose."""

    _pieces: tuple[object, ...] = ()

    def __init__(self, *pieces: object) -> None:
        """A message that names entities is given in pieces, as in DataError("NaN in ", Mention.of("cell", 3), ".")."""
        super().__init__(*pieces)
        if len(pieces) > 1 and all(isinstance(piece, str | Mention) for piece in pieces):
            self._reword(*pieces)

    def _reword(self, *pieces: object) -> None:
        self._pieces = pieces
        self.args = ("".join(map(str, pieces)),)


def pieces_of(error: HybridcError) -> tuple[object, ...]:
    """Its message, to be quoted in that of another error."""
    return error._pieces or (str(error),)


def introduce(error: HybridcError, words: str) -> None:
    """Put words before its message."""
    error._reword(words, *pieces_of(error))


def settle_numbers(error: HybridcError, renumber: Renumbering | None = None) -> None:
    """Renumber the entities that it names, or leave them as they are. Either is final."""

    def settled(piece: object) -> object:
        if not isinstance(piece, Mention) or piece.is_settled:
            return piece
        return replace(renumber(piece) if renumber else piece, is_settled=True)

    if error._pieces:
        error._reword(*map(settled, error._pieces))


@contextmanager
def settling_numbers(renumber: Renumbering | None = None) -> Iterator[None]:
    """`settle_numbers` for any error in this block."""
    try:
        yield
    except HybridcError as error:
        settle_numbers(error, renumber)
        raise


class FormError(HybridcError):
    """The form file does not describe a valid problem."""


class CompileError(HybridcError):
    """The generated C could not be built, written or loaded."""


class MeshError(HybridcError):
    """A mesh is unreadable or invalid."""


class DataError(HybridcError):
    """Run-time data is missing, misnamed or of the wrong kind."""


class SolveError(HybridcError):
    """A local or global system is singular, or an iteration failed."""


class LibraryFailure(SolveError):
    """Another library has raised, perhaps on one rank alone. No other attempt may follow."""


class HybridcWarning(UserWarning):
    """The work went on, but the input was changed or the result may be less accurate than expected."""


def warn(message: str) -> None:
    """Give a `HybridcWarning` at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("hybridc", "hybridc_runtime"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, HybridcWarning, stacklevel=level)
