"""Turn a local operator's blocks into factorisations and solves, as small as its structure allows."""

from __future__ import annotations

from collections.abc import Callable

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN, Source
from hybridc.ir.cancellation import trimmed
from hybridc.ir.contraction import Blocks, summed
from hybridc.ir.leaves import Quantity
from hybridc.ir.matrices import NOTHING, Dofs, Factor, Identity, Matrix, Solve, Span
from hybridc.ir.sample_cell import SampleCell
from hybridc.ir.well_posedness import independent_constraints
from hybridc.language import scalars as s
from hybridc.language.scalars import ONE, Number, Product, Scalar
from hybridc.language.terminals import Application

Columns = dict[Source, Matrix]


def solve_local_problem(
    cell: SampleCell, operator: Application, lhs: list[Blocks], rhs: list[Blocks], symmetric: bool, unused: Scalar
) -> list[Columns]:
    """For each component of the result, its coefficients. Entry 0 of each side is the tested equation.

    `unused` is 1 on the cells where the result is not needed, and where both sides are zero.
    """
    size, everything = len(operator.space.modes), list(range(operator.space.components))
    kept = independent_constraints(
        cell,
        operator,
        _placed(lhs[0], everything, size, True, True)[None],
        [_placed(blocks, everything, size, False, True)[None] for blocks in lhs[1:]],
        [{source: block for (_, source), block in blocks.items()} for blocks in rhs[1:]],
    )
    constraints = [(lhs[1 + i], rhs[1 + i]) for i in kept]
    tested = {key: block if key[1] == KNOWN else trimmed(cell, block) for key, block in rhs[0].items()}
    results: list[Columns] = [{} for _ in everything]
    for group in _coupled_components(everything, [[key] for key in lhs[0]] + [list(c) for c, _ in constraints]):
        own = [(c, d) for c, d in constraints if _placed(c, group, size, False, True)[None]]
        rows = la.total(la.shifted(_placed(c, group, size, False, True)[None], i) for i, (c, _) in enumerate(own))
        values = summed((source, la.shifted(m, i)) for i, (_, d) in enumerate(own) for (_, source), m in d.items())
        system = _System(operator, _placed(lhs[0], group, size, True, True)[None], len(group) * size, symmetric, unused)
        loads = {key: m for key, m in _placed(tested, group, size, True, False).items() if key is not None}
        for source, solution in system.solve(loads, rows, values, len(own)).items():
            for place, component in enumerate(group):
                part = la.window(solution, Span(place * size, (place + 1) * size))
                results[component][source] = la.shifted(part, -place * size)
    return results


def _coupled_components(components: list[int], links: list[list[tuple[Source, Source]]]) -> list[list[int]]:
    groups = [{component} for component in components]
    for link in links:
        touched = {source.component for pair in link for source in pair if isinstance(source, Dofs)}
        groups = [g for g in groups if not g & touched] + [set().union(*(g for g in groups if g & touched))]
    return sorted(sorted(group) for group in groups if group)


def _placed(blocks: Blocks, group: list[int], size: int, rows: bool, columns: bool) -> dict[Source | None, Matrix]:
    """Lay the components of a group end to end along the rows, the columns or both.

    The result has one matrix for each column source, or the one key None if the columns were laid out.
    """

    def offset(source: Source, wanted: bool) -> int | None:
        if not wanted:
            return 0
        return group.index(source.component) * size if isinstance(source, Dofs) and source.component in group else None

    terms: list[tuple[Source | None, Matrix]] = []
    for (row, column), block in blocks.items():
        down, right = offset(row, rows), offset(column, columns)
        if down is not None and right is not None:
            terms.append((None if columns else column, la.shifted(block, down, right)))
    return {None: NOTHING, **summed(terms)}


def _never_zero(scale: Scalar) -> bool:
    rest = s.split_weight(scale)[1]
    factors = rest.children() if isinstance(rest, Product) else [rest]
    return all(isinstance(f, Number) or (isinstance(f, Quantity) and f.name != "normal") for f in factors)


class _System:
    """K r = b for the w that satisfy the homogeneous constraints, and C r = d."""

    def __init__(self, operator: Application, matrix: Matrix, size: int, symmetric: bool, unused: Scalar) -> None:
        self.operator, self.matrix, self.size, self.symmetric = operator, matrix, size, symmetric
        self.unused = unused

    def _inverse(self, matrix: Matrix, span: Span, symmetric: bool) -> Callable[[Matrix], Matrix]:
        matrix = la.combination([(ONE, matrix), (self.unused, Identity(span))])
        scale, plain = la.split_scale(matrix)
        if not _never_zero(scale):  # the factorisation reports the cell where it vanishes
            scale, plain = ONE, matrix
        factor = Factor(plain, span, symmetric, self.operator.name)

        def apply(rhs: Matrix) -> Matrix:
            rhs_scale, rhs = la.split_scale(rhs)
            solution = rhs if plain == Identity(span) or not rhs else Solve(factor, rhs)
            return la.scaled(s.divide(rhs_scale, scale), solution)

        return apply

    def solve(self, loads: Columns, constraints: Matrix, values: Columns, count: int) -> Columns:
        sides = {source: (loads.get(source, NOTHING), values.get(source, NOTHING)) for source in {**loads, **values}}
        low, high = Span(0, count), Span(count, self.size)
        if any(span & low for span in (*self.matrix.box, *(load.rows for load in loads.values()))):
            border = la.shifted(constraints, self.size)
            bordered = la.total([self.matrix, border, la.transpose(border)])
            inverse = self._inverse(bordered, Span(0, self.size + count), self.symmetric)
            return {source: inverse(la.total([b, la.shifted(d, self.size)])) for source, (b, d) in sides.items()}
        # The equation leaves exactly the lowest modes free, so the constraints can fix them afterwards.
        solve_high = self._inverse(self.matrix, high, self.symmetric)
        solve_low = self._inverse(la.window(constraints, None, low), low, False)
        solutions = {}
        for source, (b, d) in sides.items():
            upper = solve_high(b)
            rest = la.combination([(ONE, d), (s.number(-1), la.product(constraints, upper))])
            solutions[source] = la.total([upper, solve_low(rest)])
        return solutions
