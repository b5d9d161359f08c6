"""Multipliers as C, each subexpression computed once in the outermost loop that can hold it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from hybridc.codegen.inputs import Inputs
from hybridc.codegen.syntax import Block, call
from hybridc.ir.leaves import AtPoint, Entry, Member, Quantity, Value
from hybridc.ir.matrices import Matrix
from hybridc.ir.sites import loop_of
from hybridc.language.node import fold
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.terminals import VARYING

BATCH, ENTITY, POINT = range(3)


@dataclass
class _Scope:
    block: Block
    names: dict[Scalar, str] = field(default_factory=dict)


class ScalarPrinter:
    def __init__(self, inputs: Inputs, batch: Block, first_entry: Callable[[Matrix], str]) -> None:
        self.inputs, self._first_entry = inputs, first_entry
        self._scopes = {BATCH: _Scope(batch)}
        self._count = 0
        self.at_point: Callable[[Any], str] | None = None
        self.operations = [0, 0, 0]

    @contextmanager
    def inside(self, level: int, block: Block) -> Iterator[None]:
        """The block joins its parent afterwards, so that what is hoisted out of it comes first."""
        self._scopes[level] = _Scope(block)
        yield
        del self._scopes[level]

    def _level(self, item: Scalar) -> int:
        return POINT if VARYING in item.traits else ENTITY if loop_of(item.traits) else BATCH

    def _known(self, item: Scalar) -> str | None:
        return self._scopes[self._level(item)].names.get(item)

    def __call__(self, scalar: Scalar) -> str:
        def children(item: Any) -> Any:
            return item.children() if isinstance(item, (Sum, Product, Call)) and not self._known(item) else ()

        return fold(scalar, self._named, children)

    def _named(self, item: Scalar, operands: list[str]) -> str:
        if isinstance(item, Number):
            return f"hc_splat({item.value!r})"
        if isinstance(item, Quantity):
            part = "diameter" if item.name == "diameter" else "frame"
            is_free = item.site.kind != "cell" and item.name in ("measure", "normal")
            entity = self.inputs.entity(item.site, *([] if is_free else [part]))
            return f"{entity}.{item.name}" + "".join(f"[{i}]" for i in item.index)
        name = self._known(item)
        if name is None:
            scope, name = self._scopes[self._level(item)], f"s{self._count}"
            self._count += 1
            self.operations[self._level(item)] += len(operands)
            scope.block.add(f"const vec {name} = {self._formula(item, operands)};")
            scope.names[item] = name
        return name

    def _formula(self, item: Scalar, operands: list[str]) -> str:
        if isinstance(item, Sum):
            terms = [{1.0: "", -1.0: "-"}.get(w, f"{w!r} * ") + name for name, (_, w) in zip(operands, item.terms)]
            return " + ".join(terms + [repr(item.constant)] * bool(item.constant)).replace("+ -", "- ")
        if isinstance(item, Product):
            above, below = (
                [_power(name, sign * e) for name, (_, e) in zip(operands, item.factors) if sign * e > 0]
                for sign in (1, -1)
            )
            return (" * ".join(above) or "1") + (f" / ({' * '.join(below)})" if below else "")
        if isinstance(item, Call):
            return call(f"hc_{item.name}", *operands)
        if isinstance(item, Member):
            return call("hc_member", self.inputs.mask(item.mask), "&" + self.inputs.entity(item.site))
        if isinstance(item, Value):
            cell, entity = self.inputs.cell(item.site.side), self.inputs.entity(item.site)
            return call("hc_constant", self.inputs.value(item), f"&{cell}", f"&{entity}")
        if isinstance(item, Entry):
            return self._first_entry(item.column)
        assert isinstance(item, AtPoint) and self.at_point is not None
        return self.at_point(item)


def _power(name: str, exponent: int) -> str:
    return " * ".join([name] * exponent) if exponent <= 3 else f"hc_power({name}, {exponent})"
