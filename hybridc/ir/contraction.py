"""From factored integrands to blocks of the local matrix."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from hybridc.ir import algebra as la
from hybridc.ir.bases import UNIT, Atom, Bases, Result, Source, source_order
from hybridc.ir.leaves import Quantity
from hybridc.ir.matrices import Dofs, Matrix, Moments, Span, WeightedMass
from hybridc.ir.sites import Rule, Site
from hybridc.language import scalars as s
from hybridc.language.node import fold
from hybridc.language.scalars import ONE, ZERO, Number, Product, Scalar, Sum

Pairs = dict[tuple[Atom, Atom], Scalar]
Blocks = dict[tuple[Source, Source], Matrix]
K = TypeVar("K")
_PRIME = 1267650600225923558487489511391


def summed(terms: Iterable[tuple[K, Matrix]]) -> dict[K, Matrix]:
    """The sum for each key, leaving out zeros."""
    lists: dict[K, list[Matrix]] = defaultdict(list)
    for key, matrix in terms:
        lists[key].append(matrix)
    return {key: matrix for key, parts in lists.items() if (matrix := la.total(parts))}


def measure(site: Site) -> Scalar:
    return ONE if site.kind == "vertex" else Quantity(site, "measure")


class Contraction:
    """Collects the terms of a form. A term with a rule needs quadrature; the others are exact algebra."""

    def __init__(self, bases: Bases) -> None:
        self.bases = bases
        self.terms: dict[tuple[Site, Rule | None], Pairs] = defaultdict(dict)
        self.degrees: dict[Rule, int] = defaultdict(int)

    def add(self, site: Site, row: Atom, column: Atom, multiplier: Scalar, rule: Rule | None, pooled: bool) -> None:
        """Pooled terms share one rule, of the highest degree among them, and so one loop over points."""
        if rule is not None:
            degree, rule = rule.degree, replace(rule, degree=-1) if pooled else rule
            self.degrees[rule] = max(self.degrees[rule], degree)
        pairs = self.terms[site, rule]
        pairs[row, column] = s.add(pairs.get((row, column), ZERO), multiplier)

    def is_symmetric(self) -> bool:
        return all(
            _same_value(multiplier, pairs.get((column, row), ZERO))
            for pairs in self.terms.values()
            for (row, column), multiplier in pairs.items()
        )

    def means(self) -> dict[Site, Blocks]:
        """The blocks on each entity, divided by its measure."""
        symmetric = self.is_symmetric()
        parts: dict[Site, list[tuple[tuple[Source, Source], Matrix]]] = defaultdict(list)
        for (site, rule), pairs in self.terms.items():
            by_sources: dict[tuple[Source, Source], Pairs] = defaultdict(dict)
            for (row, column), multiplier in sorted(pairs.items(), key=lambda p: (p[0][0].order, p[0][1].order)):
                if multiplier != ZERO:
                    by_sources[row.source, column.source][row, column] = multiplier
            for (a, b), group in by_sources.items():
                if symmetric and source_order(a) > source_order(b):
                    continue
                if rule is None:
                    block = self._exact(site, group)
                else:
                    block = self._weighted(replace(rule, degree=self.degrees[rule]), group)
                parts[site].append(((a, b), block))
        return {site: _mirrored(summed(terms), symmetric) for site, terms in parts.items()}

    def integrals(self) -> Blocks:
        """The blocks summed over the cell and its entities."""
        symmetric = self.is_symmetric()
        terms = []
        for site, blocks in self.means().items():
            for (a, b), block in blocks.items():
                if not symmetric or source_order(a) <= source_order(b):
                    (a, height), (b, width) = on_all_entities(a), on_all_entities(b)
                    terms.append(((a, b), la.over_entities(site, la.scaled(measure(site), block), height, width)))
        return _mirrored(summed(terms), symmetric)

    def _combined(self, site: Site, terms: Iterable[tuple[Atom, Scalar]]) -> Matrix:
        """Cell polynomials are added before their trace is taken."""
        by_cell = summed((atom.cell, la.scaled(scale, atom.matrix)) for atom, scale in terms)
        return la.total(self.bases.on_site(site, cell, matrix) for cell, matrix in by_cell.items())

    def _exact(self, site: Site, pairs: Pairs) -> Matrix:
        """Rows with proportional multipliers share one product, which restores the user's factored form."""
        rows: dict[Atom, list[tuple[Atom, Scalar]]] = defaultdict(list)
        flip = len({column for _, column in pairs}) < len({row for row, _ in pairs})
        for (row, column), multiplier in pairs.items():
            rows[column if flip else row].append((row if flip else column, multiplier))
        groups: dict[tuple[tuple[Atom, Scalar], ...], list[tuple[Atom, Scalar]]] = defaultdict(list)
        for row, columns in rows.items():
            scale, pattern = _normalised(columns)
            groups[pattern].append((row, scale))
        products = []
        for right, members in groups.items():
            scale, left = _normalised(members)
            products.append((scale, la.product(la.transpose(self._combined(site, left)), self._combined(site, right))))
        block = la.combination(products)
        return la.transpose(block) if flip else block

    def _weighted(self, rule: Rule, pairs: Pairs) -> Matrix:
        def coefficients(atom: Atom) -> Matrix:
            return self.bases.in_monomials(rule.site, self.bases.on_site(rule.site, atom.cell, atom.matrix))

        def tested(row: Atom, column: Atom, multiplier: Scalar) -> Matrix:
            weight, rest = s.split_weight(multiplier)
            moments, rows = Moments(rest, rule), Span(0, coefficients(row).rows.hi)
            if column == UNIT:
                return la.scaled(s.number(weight), la.window(moments, rows))
            return la.scaled(s.number(weight), la.product(la.window(WeightedMass(moments), rows), coefficients(column)))

        by_row = summed((row, tested(row, column, multiplier)) for (row, column), multiplier in pairs.items())
        return la.total(la.product(la.transpose(coefficients(row)), matrix) for row, matrix in by_row.items())


def on_all_entities(source: Source) -> tuple[Source, int]:
    """Outside the loop, the current entity's unknowns are one slice of all of them. Gives the slice's size."""
    if isinstance(source, Dofs) and source.current:
        return replace(source, current=False), len(source.span)
    return source, 0


def _mirrored(blocks: Blocks, symmetric: bool) -> Blocks:
    return {**{(b, a): la.transpose(block) for (a, b), block in blocks.items() if symmetric}, **blocks}


def _normalised(terms: list[tuple[Atom, Scalar]]) -> tuple[Scalar, tuple[tuple[Atom, Scalar], ...]]:
    """Take out the first term's factor if all terms have it, and otherwise its number, so that multiples agree."""
    common = terms[0][1]
    if not all(isinstance(s.divide(scale, common), Number) for _, scale in terms):
        common = s.number(s.split_weight(common)[0])
    return common, tuple((atom, s.divide(scale, common)) for atom, scale in terms)


def _residue(number: float) -> int:
    """Rounded first, so that weights which differ by their order of evaluation agree."""
    mantissa, exponent = math.frexp(number)
    return round(mantissa * 2**44) * pow(2, exponent - 44, _PRIME) % _PRIME


def _fingerprint(scalar: Scalar) -> int:
    def visit(item: Any, values: list[int]) -> int:
        if isinstance(item, Sum):
            return (_residue(item.constant) + sum(v * _residue(w) for v, (_, w) in zip(values, item.terms))) % _PRIME
        if isinstance(item, Product):
            return math.prod(pow(v, e % (_PRIME - 1), _PRIME) for v, (_, e) in zip(values, item.factors)) % _PRIME
        return _residue(item.value) if isinstance(item, Number) else int(item.digest, 16)

    return fold(scalar, visit, lambda item: item.children() if isinstance(item, (Sum, Product)) else ()) % _PRIME


def _same_value(a: Scalar, b: Scalar) -> bool:
    """Equality as rational functions of all other nodes, tested exactly at one arbitrary point modulo a prime."""
    return a == b or _fingerprint(a) == _fingerprint(b)


def in_unknowns(blocks: Blocks) -> Blocks:
    """Replace the results of local operators by their dependence on the unknowns: X' (K X)."""

    def carried(blocks: Blocks) -> Blocks:
        """Resolve the column sources, and transpose."""
        terms: list[tuple[tuple[Source, Source], Matrix]] = []
        for (row, column), block in blocks.items():
            if isinstance(column, Result):
                terms += [((dofs, row), la.product(block, matrix)) for dofs, matrix in column.columns]
            else:
                terms.append(((column, row), block))
        return {key: la.transpose(block) for key, block in summed(terms).items()}

    return carried(carried(blocks))
