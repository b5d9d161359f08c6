"""Turn a local operator's blocks into factorisations and solves, as small as its structure allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from hybridc.ir import algebra as la
from hybridc.ir.bases import KNOWN, Source
from hybridc.ir.cancellation import trimmed
from hybridc.ir.contraction import Blocks, summed
from hybridc.ir.leaves import Quantity
from hybridc.ir.matrices import NOTHING, Dofs, Factor, Identity, Interval, Matrix, Solve
from hybridc.ir.sample_cell import SampleCell
from hybridc.ir.well_posedness import independent_constraints
from hybridc.language import scalars as s
from hybridc.language.scalars import ONE, Number, Product, Scalar
from hybridc.language.terminals import Application

Columns = dict[Source, Matrix]


def solve_local_problem(
    cell: SampleCell,
    operator: Application,
    shape: tuple[int, int],
    lhs: list[Blocks],
    rhs: list[Blocks],
    symmetric: bool,
    unused: Scalar,
) -> list[Columns]:
    """For each component of the result, its coefficients. Entry 0 of each side is the tested equation.

    `shape` is the number of components and of coefficients in each. `unused` is 1 where the result is not
    needed, and where both sides are zero.
    """
    everything, size = list(range(shape[0])), shape[1]
    kept = independent_constraints(
        cell,
        operator,
        len(everything) * size,
        _placed(lhs[0], everything, size, True, True)[None],
        [_placed(blocks, everything, size, False, True)[None] for blocks in lhs[1:]],
        [{source: block for (_, source), block in blocks.items()} for blocks in rhs[1:]],
    )
    constraints = [(lhs[1 + i], rhs[1 + i]) for i in kept]
    tested = {key: block if key[1] == KNOWN else trimmed(cell, block) for key, block in rhs[0].items()}
    results: list[Columns] = [{} for _ in everything]
    links = [[key] for key in lhs[0]] + [list(c) for c, _ in constraints]
    coupled = ({source.component for pair in link for source in pair if isinstance(source, Dofs)} for link in links)
    for group in connected(len(everything), coupled):
        own = [(c, d) for c, d in constraints if _placed(c, group, size, False, True)[None]]
        rows = la.total(la.shifted(_placed(c, group, size, False, True)[None], i) for i, (c, _) in enumerate(own))
        values = summed((source, la.shifted(m, i)) for i, (_, d) in enumerate(own) for (_, source), m in d.items())
        system = _System(
            operator.name, _placed(lhs[0], group, size, True, True)[None], len(group) * size, symmetric, unused
        )
        loads = {key: m for key, m in _placed(tested, group, size, True, False).items() if key is not None}
        for source, solution in system.solve(loads, rows, values, len(own)).items():
            for place, component in enumerate(group):
                part = la.window(solution, Interval(place * size, (place + 1) * size))
                results[component][source] = la.shifted(part, -place * size)
    return results


def connected(count: int, links: Iterable[set[int]]) -> list[list[int]]:
    """The numbers below `count`, in the groups that the links join."""
    groups = [{number} for number in range(count)]
    for link in links:
        groups = [g for g in groups if not g & link] + [set().union(*(g for g in groups if g & link))]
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
    return all(
        isinstance(f, Number) or (isinstance(f, Quantity) and f.name in ("measure", "diameter")) for f in factors
    )


def inverse_of(name: str, matrix: Matrix, span: Interval, symmetric: bool) -> Callable[[Matrix, Source], Matrix]:
    """Applies the inverse of a square block. `name` is what an error calls it."""
    scale, plain = la.split_scale(matrix)
    if not _never_zero(scale):  # the factorisation reports the cell where it vanishes
        scale, plain = ONE, matrix
    factor = Factor(plain, span, symmetric, name)

    def apply(rhs: Matrix, source: Source) -> Matrix:
        rhs_scale, rhs = la.split_scale(rhs)
        label = source.unknown.name if isinstance(source, Dofs) else "known"
        solution = rhs if plain == Identity(span) or not rhs else Solve(factor, rhs, label)
        return la.scaled(s.divide(rhs_scale, scale), solution)

    return apply


class _System:
    """K r = b for the w that satisfy the homogeneous constraints, and C r = d."""

    def __init__(self, operator: str, matrix: Matrix, size: int, symmetric: bool, unused: Scalar) -> None:
        self.operator, self.matrix, self.size, self.symmetric = operator, matrix, size, symmetric
        self.unused = unused

    def _inverse(self, matrix: Matrix, span: Interval, symmetric: bool) -> Callable[[Matrix, Source], Matrix]:
        return inverse_of(
            self.operator, la.combination([(ONE, matrix), (self.unused, Identity(span))]), span, symmetric
        )

    def solve(self, loads: Columns, constraints: Matrix, values: Columns, count: int) -> Columns:
        sides = {source: (loads.get(source, NOTHING), values.get(source, NOTHING)) for source in {**loads, **values}}
        low, high = Interval(0, count), Interval(count, self.size)
        if any(span & low for span in (*self.matrix.box, *(load.rows for load in loads.values()))):
            border = la.shifted(constraints, self.size)
            bordered = la.total([self.matrix, border, la.transpose(border)])
            inverse = self._inverse(bordered, Interval(0, self.size + count), self.symmetric)
            return {
                source: inverse(la.total([b, la.shifted(d, self.size)]), source) for source, (b, d) in sides.items()
            }
        # The equation leaves exactly the lowest modes free, so the constraints can fix them afterwards.
        solve_high = self._inverse(self.matrix, high, self.symmetric)
        solve_low = self._inverse(la.window(constraints, None, low), low, False)
        solutions = {}
        for source, (b, d) in sides.items():
            upper = solve_high(b, source)
            rest = la.combination([(ONE, d), (s.number(-1), la.product(constraints, upper))])
            solutions[source] = la.total([upper, solve_low(rest, source)])
        return solutions
