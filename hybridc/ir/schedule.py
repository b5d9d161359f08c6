"""Decide what part of each node is computed, which nodes are stored, and in what order."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from hybridc.ir import matrices as m
from hybridc.ir.bases import Bases
from hybridc.ir.leaves import Evaluated, FirstEntry, Sample, Stored, Value
from hybridc.ir.matrices import FIRST, Box, Interval, Matrix
from hybridc.ir.sites import Loops, loops_of
from hybridc.language.node import Node, walk

Step = tuple[Matrix, ...]  # one stored node, or moments that share a loop over points

_FORMULAS = (m.MatrixSum, m.MatrixProduct, m.OverEntities, m.WeightedMass)
_RUN_TIME_INPUTS = (m.Present, Sample, Stored, Value)


def overlap(a: Box, b: Box) -> Box | None:
    rows, columns = a[0] & b[0], a[1] & b[1]
    return (rows, columns) if rows and columns else None


class Schedule:
    """A formula with a single user is not stored: it adds straight into that user, or lives briefly beside it."""

    def __init__(self, bases: Bases, roots: list[Matrix], loops: Loops) -> None:
        self.bases = bases
        self.needed: dict[Node, Box] = {}
        self._uses: Counter[Matrix] = Counter()
        self._pinned: set[Matrix] = set()
        self._reads: dict[Node, list[Node]] = defaultdict(list)
        self._roots: dict[Matrix, list[Node]] = {root: [] for root in roots}
        for root in roots:
            self._demand(root, root.box, loops, self._roots[root])
        for item in reversed(walk(roots)):
            if item in self.needed:
                self._propagate(item)
        in_order = walk((item for items in self._roots.values() for item in items), self.reads)
        self._changing = self._reached_by_inputs(in_order)
        self._steps = self._group_moments(in_order)

    def is_stored(self, item: Node) -> bool:
        if isinstance(item, _FORMULAS):
            return self._uses[item] > 1 or item in self._pinned
        return isinstance(item, Matrix) and not isinstance(item, m.Identity)

    def reads(self, item: Node) -> list[Node]:
        return self._reads[item]

    def is_fixed(self, step: Step) -> bool:
        """Whether it depends on the mesh alone, and so is the same in every run."""
        return self._changing.isdisjoint(step)

    def reads_of_root(self, root: Matrix) -> list[Node]:
        return self._roots[root]

    def steps_for(self, root: Matrix) -> list[Step]:
        """The steps that a root depends on, in order."""
        return walk(self._inputs(self._roots[root]), self.inputs_of_step)

    def inputs_of_root(self, root: Matrix) -> list[Step]:
        return self._inputs(self._roots[root])

    def inputs_of_step(self, step: Step) -> list[Step]:
        return self._inputs([item for member in step for item in self._reads[member]])

    def _inputs(self, items: list[Node]) -> list[Step]:
        reached = walk(items, lambda item: () if self.is_stored(item) else self._reads[item])
        return list(dict.fromkeys(self._steps.get(item, (item,)) for item in reached if self.is_stored(item)))

    def _reached_by_inputs(self, in_order: list[Node]) -> set[Node]:
        """The nodes that depend on data or unknowns."""
        changing: set[Node] = set()
        for item in in_order:
            if isinstance(item, _RUN_TIME_INPUTS) or not changing.isdisjoint(self._reads[item]):
                changing.add(item)
        return changing

    def _group_moments(self, in_order: list[Node]) -> dict[Matrix, Step]:
        """Moments share a loop over points if they have one rule, and none needs another's result.

        Those of the mesh alone stay apart from those of data, because they are computed first and may be kept.
        """
        levels: dict[Node, int] = {}
        groups: dict[tuple, list[Matrix]] = defaultdict(list)
        for item in in_order:
            levels[item] = max((levels[read] for read in self._reads[item]), default=0) + isinstance(item, m.Moments)
            if isinstance(item, m.Moments):
                groups[item.rule, levels[item], loops_of(item.traits), item in self._changing].append(item)
        return {member: tuple(group) for group in groups.values() for member in group}

    def _demand(self, item: Any, box: Box, loops: Loops, reads: list[Node], pin: bool = False) -> None:
        if not isinstance(item, Matrix):
            self.needed[item] = FIRST, FIRST
            reads.append(item)
            return
        part = overlap(item.box, box)
        if part is None:
            return
        if isinstance(item, m.View):
            item, part = item.base, item.in_base(part)
        rows, columns = self.needed.get(item, part)
        self.needed[item] = rows | part[0], columns | part[1]
        self._uses[item] += 1
        if pin or loops_of(item.traits) != loops:  # never repeat in a loop what does not change there
            self._pinned.add(item)
        reads.append(item)

    def _propagate(self, item: Node) -> None:
        self.needed[item] = box = self._rounded(item, *self.needed[item])
        loops = loops_of(item.traits) + ((item.site,) if isinstance(item, m.OverEntities) else ())
        for child, part in self._demands(item, *box):
            self._demand(child, part, loops, self._reads[item], pin=isinstance(item, (FirstEntry, Evaluated)))

    def _rounded(self, item: Node, rows: Interval, columns: Interval) -> Box:
        """Tables come in whole degrees, and some nodes only whole."""
        degree, up_to = self.bases.degree, self.bases.up_to
        if isinstance(item, m.Basis):
            span = up_to(item.site, degree(item.site, rows | columns))
            return span, span
        if isinstance(item, m.Derivative):
            highest = max(degree(item.site, columns), degree(item.site, rows) + 1)
            return up_to(item.site, highest - 1), up_to(item.site, highest)
        if isinstance(item, m.Trace):
            return up_to(item.site, degree(item.site, rows)), up_to(item.home, degree(item.home, columns))
        if isinstance(item, (m.Moments, m.WeightedMass)):
            return Interval(0, rows.hi), Interval(0, columns.hi)
        if isinstance(item, m.Solve):
            return item.rows, columns
        return (
            item.box
            if isinstance(item, (m.Factor, m.Numbers, m.Ends, m.Present, m.Orthonormal, m.CurrentRows))
            else (rows, columns)
        )

    def _demands(self, item: Node, rows: Interval, columns: Interval) -> Iterator[tuple[Node, Box]]:
        if isinstance(item, m.MatrixSum):
            for term in (term for term in item.terms if overlap(term[1].box, (rows, columns))):
                yield from ((part, (rows, columns)) for part in term)
        elif isinstance(item, m.MatrixProduct):
            yield item.left, (rows, item.left.columns)
            yield item.right, (item.right.rows, columns)
        elif isinstance(item, m.OverEntities):
            yield item.operand, (Interval(0, item.height) or rows, Interval(0, item.width) or columns)
        elif isinstance(item, m.Derivative):
            yield item.children()[0], (columns, columns)
        elif isinstance(item, m.Trace):
            yield from zip(item.children(), ((rows, rows), (columns, columns)))
        elif isinstance(item, m.WeightedMass):
            site = item.moments.rule.site
            degree = self.bases.degree(site, rows) + self.bases.degree(site, columns)
            yield item.moments, (self.bases.up_to(site, degree), FIRST)
        elif isinstance(item, m.Solve):
            yield item.factor, item.factor.box
            yield item.rhs, (rows, columns)
        elif isinstance(item, m.Orthonormal):
            yield item.operand, item.operand_box
        elif isinstance(item, (Evaluated, m.CurrentRows)):
            yield from ((child, child.box) for child in item.children())
        else:
            yield from ((child, (rows, columns)) for child in item.children())
