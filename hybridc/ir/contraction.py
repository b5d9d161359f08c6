"""From factored integrands to blocks of the local matrix."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from hybridc.ir import algebra as la
from hybridc.ir.bases import UNIT, Atom, Bases, Result, Source, source_order
from hybridc.ir.leaves import Quantity
from hybridc.ir.matrices import Dofs, Interval, Matrix, Moments, WeightedMass
from hybridc.ir.sites import Extent, Rule, Site
from hybridc.language import scalars as s
from hybridc.language.scalars import ONE, ZERO, Number, Scalar

Pairs = dict[tuple[Atom, Atom], Scalar]
Blocks = dict[tuple[Source, Source], Matrix]
K = TypeVar("K")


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
        self.terms: dict[tuple[Extent, Rule | None], Pairs] = defaultdict(dict)
        self.degrees: dict[Rule, int] = defaultdict(int)

    def add(self, region: Extent, row: Atom, column: Atom, multiplier: Scalar, rule: Rule | None, pooled: bool) -> None:
        """Pooled terms share one rule, of the highest degree among them, and so one loop over points."""
        if rule is not None:
            degree, rule = rule.degree, replace(rule, degree=-1) if pooled else rule
            self.degrees[rule] = max(self.degrees[rule], degree)
        pairs = self.terms[region, rule]
        pairs[row, column] = s.add(pairs.get((row, column), ZERO), multiplier)

    def is_symmetric(self) -> bool:
        return all(
            s.same_value(multiplier, pairs.get((column, row), ZERO))
            for pairs in self.terms.values()
            for (row, column), multiplier in pairs.items()
        )

    def means(self) -> dict[Extent, Blocks]:
        """The blocks on each entity, divided by its measure."""
        symmetric = self.is_symmetric()
        parts: dict[Extent, list[tuple[tuple[Source, Source], Matrix]]] = defaultdict(list)
        for (region, rule), pairs in self.terms.items():
            by_sources: dict[tuple[Source, Source], Pairs] = defaultdict(dict)
            for (row, column), multiplier in sorted(pairs.items(), key=lambda p: (p[0][0].order, p[0][1].order)):
                if multiplier != ZERO:
                    by_sources[row.source, column.source][row, column] = multiplier
            for (a, b), group in by_sources.items():
                if symmetric and source_order(a) > source_order(b):
                    continue
                if rule is None:
                    block = self._exact(region, group)
                else:
                    block = self._weighted(region, replace(rule, degree=self.degrees[rule]), group)
                parts[region].append(((a, b), block))
        return {region: _mirrored(summed(terms), symmetric) for region, terms in parts.items()}

    def integrals(self, host: Site | None = None) -> Blocks:
        """The blocks summed over the cell and its entities. For a `host`, over it and its boundary, per measure."""
        symmetric = self.is_symmetric()
        terms = []
        for region, blocks in self.means().items():
            weight = measure(region.site) if host is None else s.divide(measure(region.site), measure(host))
            for (a, b), block in blocks.items():
                if symmetric and source_order(a) > source_order(b):
                    continue
                pair, block = (a, b), la.scaled(weight, block)
                for site in (site for site in region if site is not None and site != host):
                    (row, height), (column, width) = (on_all_entities(source, site) for source in pair)
                    pair, block = (row, column), la.over_entities(site, block, height, width)
                terms.append((pair, block))
                if symmetric and a != b:  # they may be one source now: one entity's unknowns, and all entities'
                    terms.append((pair[::-1], la.transpose(block)))
        return summed(terms)

    def _combined(self, region: Extent, terms: Iterable[tuple[Atom, Scalar]]) -> Matrix:
        """Polynomials of one entity are added before their trace is taken."""
        by_home = summed((atom.home, la.scaled(scale, atom.matrix)) for atom, scale in terms)
        return la.total(self.bases.on_site(region, home, matrix) for home, matrix in by_home.items())

    def _exact(self, region: Extent, pairs: Pairs) -> Matrix:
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
            products.append(
                (scale, la.product(la.transpose(self._combined(region, left)), self._combined(region, right)))
            )
        block = la.combination(products)
        return la.transpose(block) if flip else block

    def _weighted(self, region: Extent, rule: Rule, pairs: Pairs) -> Matrix:
        def coefficients(atom: Atom) -> Matrix:
            return self.bases.in_monomials(rule.site, self.bases.on_site(region, atom.home, atom.matrix))

        def tested(row: Atom, column: Atom, multiplier: Scalar) -> Matrix:
            weight, rest = s.split_weight(multiplier)
            moments, rows = Moments(rest, rule), Interval(0, coefficients(row).rows.hi)
            if column == UNIT:
                return la.scaled(s.number(weight), la.window(moments, rows))
            return la.scaled(s.number(weight), la.product(la.window(WeightedMass(moments), rows), coefficients(column)))

        by_row = summed((row, tested(row, column, multiplier)) for (row, column), multiplier in pairs.items())
        return la.total(la.product(la.transpose(coefficients(row)), matrix) for row, matrix in by_row.items())


def on_all_entities(source: Source, site: Site) -> tuple[Source, int]:
    """Outside the loop, the current entity's unknowns are one slice of all of them. Gives the slice's size."""
    if isinstance(source, Dofs) and source.current and source.site == site:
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
