"""Multipliers as C, each subexpression computed once in the outermost loop that can hold it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from hybridc.codegen.inputs import InputLists
from hybridc.codegen.syntax import CBlock, call
from hybridc.ir.leaves import AtPoint, FirstEntry, Incidence, Member, Quantity, Seam, Value
from hybridc.ir.matrices import Matrix
from hybridc.ir.sites import loops_of
from hybridc.language.differentiation import jacobian, rounding_scale
from hybridc.language.implicit import Inverse, RootPart, RootSystem, Variable, variable_roles
from hybridc.language.node import Node, fold
from hybridc.language.scalars import Call, Number, Product, Scalar, Sum
from hybridc.language.terminals import ROOT, VARYING

_FORMULAS = (Sum, Product, Call, RootPart, Inverse)
_TESTS = {"lt": 2, "le": 2, "eq": 2, "and": 2, "or": 2, "not": 1, "conditional": 1}  # how many operands are only tested


@dataclass
class _Scope:
    """A block, and the traits of what varies in it."""

    block: CBlock
    traits: frozenset[str]
    names: dict[Scalar, str] = field(default_factory=dict)


def _changes_with(item: Node) -> set[str]:
    return {trait for site in loops_of(item.traits) for trait in site.loop_traits} | (item.traits & {VARYING})


class ScalarPrinter:
    def __init__(self, inputs: InputLists, batch: CBlock, first_entry: Callable[[Matrix], str]) -> None:
        self.inputs, self._first_entry = inputs, first_entry
        self._scopes = [_Scope(batch, frozenset())]
        self._count = 0
        self.at_point: Callable[[Any], str] | None = None
        self.operations_at_points = 0
        self.has_roots = False

    @contextmanager
    def inside(self, block: CBlock, traits: Iterable[str]) -> Iterator[None]:
        """The block joins its parent afterwards, so that what is hoisted out of it comes first."""
        self._scopes.append(_Scope(block, frozenset(traits)))
        yield
        self._scopes.pop()

    def _scope(self, item: Scalar) -> _Scope:
        """The innermost block in which the item changes."""
        traits = _changes_with(item) | variable_roles(item)
        return next((scope for scope in reversed(self._scopes) if scope.traits & traits), self._scopes[0])

    def __call__(self, scalar: Scalar) -> str:
        def children(item: Any) -> Sequence[Node]:
            return item.children() if isinstance(item, _FORMULAS) and item not in self._scope(item).names else ()

        return fold(scalar, self._named, children)

    def _named(self, item: Scalar, operands: list[str]) -> str:
        if isinstance(item, Number):
            return f"hc_splat({item.value!r})"
        if isinstance(item, Quantity) and item.name != "tangent":
            return self.inputs.quantity(item)
        if isinstance(item, Incidence):
            return self.inputs.incidence(item.site, item.parent)
        scope = self._scope(item)
        if item not in scope.names:
            name, self._count = f"s{self._count}", self._count + 1
            self.operations_at_points += len(operands) * (VARYING in item.traits)
            if isinstance(item, RootSystem):
                self._solve(item, name, scope.block)
            elif isinstance(item, Inverse):
                size = math.isqrt(len(operands))
                scope.block.add(f"vec {name}[] = {{{', '.join(operands)}}};", call("hc_invert", size, name) + ";")
            else:
                scope.block.add(f"const vec {name} = {self._formula(item, operands)};")
            scope.names[item] = name
        return scope.names[item]

    def _solve(self, system: RootSystem, name: str, outside: CBlock) -> None:
        """Newton's method, with all that does not change with the variables computed before its loop."""
        self.has_roots, size, role = True, len(system.guess), system.role
        parts = {
            "values": system.equations,
            "slopes": jacobian(system),
            "scales": [rounding_scale(equation, role) for equation in system.equations],
        }
        guess = ", ".join(map(self, system.guess))
        loop = CBlock(f"for (hc_search search_{name} = {{0}};;)")
        with self.inside(loop, [role]):
            self._scopes[-1].names.update({Variable(role, i): f"{name}[{i}]" for i in range(size)})
            lists = [f"(vec[]){{{', '.join(map(self, scalars))}}}" for scalars in parts.values()]
        loop.add(f"if ({call('hc_find_root', size, f'&search_{name}', name, *lists)}) break;")
        outside.add(f"vec {name}[HC_ROOT_SIZE({size})] = {{{guess}}};", loop)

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
            # A root that failed is NaN, which a test must pass on and not turn into false.
            tested = zip(operands[: _TESTS.get(item.name, 0)], item.operands)
            return call(f"hc_{item.name}", *operands) + "".join(f" + 0 * {a}" for a, x in tested if ROOT in x.traits)
        if isinstance(item, RootPart):
            return f"{operands[0]}[{item.index}]"
        if isinstance(item, Quantity):
            return self.inputs.quantity(item)
        if isinstance(item, Member):
            return self.inputs.member(item.site, item.mask)
        if isinstance(item, Seam):
            return self.inputs.seam(item.axis)
        if isinstance(item, Value):
            cell, entity = self.inputs.cell(item.site.side), self.inputs.entity(item.site)
            return call("hc_constant", self.inputs.value(item), f"&{cell}", f"&{entity}")
        if isinstance(item, FirstEntry):
            return self._first_entry(item.column)
        assert isinstance(item, AtPoint) and self.at_point is not None
        return self.at_point(item)


def _power(name: str, exponent: int) -> str:
    return " * ".join([name] * exponent) if exponent <= 3 else f"hc_power({name}, {exponent})"
