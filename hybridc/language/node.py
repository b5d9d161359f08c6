"""Immutable nodes with structural hashes, and the one traversal over them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from hashlib import blake2b
from typing import TYPE_CHECKING, Any, TypeVar

from hybridc.language.location import form_error

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:

    def dataclass_transform(**_: Any) -> Callable[[Any], Any]:
        return lambda decorator: decorator


MAX_DEPTH = 2000

T = TypeVar("T")


@cache
def _hashed_fields(cls: Any) -> tuple[str, ...]:
    return tuple(f.name for f in fields(cls) if f.compare)


class Node:
    """Equal structure means equal node, in every process, so shared subexpressions need no search."""

    digest: str
    depth: int
    traits: frozenset[str]

    def __post_init__(self) -> None:
        cls: Any = type(self)
        content = repr((cls.__name__, *(getattr(self, name) for name in _hashed_fields(cls))))
        children = self.children()
        state = self.__dict__
        state["digest"] = blake2b(content.encode(), digest_size=16).hexdigest()
        state["depth"] = 1 + max((child.depth for child in children), default=0)
        state["traits"] = self.own_traits(frozenset().union(*(child.traits for child in children)))
        if self.depth > MAX_DEPTH:
            raise form_error(f"The expression is nested more than {MAX_DEPTH} levels deep, which is the limit.")

    def children(self) -> Sequence[Node]:
        return ()

    def own_traits(self, inherited: frozenset[str]) -> frozenset[str]:
        return inherited

    def __repr__(self) -> str:
        return self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest


@dataclass_transform(eq_default=False, frozen_default=False, field_specifiers=(field,))
def node(cls: type[T]) -> type[T]:
    return dataclass(frozen=True, eq=False, repr=False)(cls)


def fold(
    root: Any,
    visit: Callable[[Any, list[T]], T],
    children: Callable[[Any], Sequence[Any]] = lambda item: item.children(),
    memo: dict[Any, T] | None = None,
) -> T:
    """Call `visit(node, results of its children)` once per distinct node, children first, without recursion."""
    done = {} if memo is None else memo
    stack: list[tuple[Any, Sequence[Any] | None]] = [(root, None)]
    while stack:
        item, below = stack.pop()
        if item in done:
            continue
        if below is None:
            below = children(item)
            stack.append((item, below))
            stack.extend((child, None) for child in reversed(below) if child not in done)
        else:
            done[item] = visit(item, [done[child] for child in below])
    return done[root]


def walk(roots: Iterable[Any], children: Callable[[Any], Sequence[Any]] = lambda item: item.children()) -> list[Any]:
    """Every distinct node under the roots, children before parents."""
    seen: dict[Any, None] = {}
    for root in roots:
        fold(root, lambda item, below: None, children, seen)
    return list(seen)
