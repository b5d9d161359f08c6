"""Names and comments that let a reader find the form in its C."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from hybridc.ir import matrices as m
from hybridc.ir.leaves import Sample, Stored, Value
from hybridc.ir.matrices import Dofs, Matrix
from hybridc.ir.schedule import Schedule
from hybridc.ir.sites import Site
from hybridc.language import Problem
from hybridc.language.node import Node, walk
from hybridc.language.scalars import Scalar
from hybridc.language.terminals import STEP, TEST, Application, Argument, Integral


def dofs_name(dofs: Dofs) -> str:
    shape = dofs.unknown.space.components > 1 if hasattr(dofs.unknown, "space") else dofs.unknown.shape
    return dofs.unknown.name + f"[{dofs.component}]" * bool(shape) + "(-)" * dofs.site.side


def _site_name(site: Site) -> str:
    return str(site).replace(" ", "_")


def _data_in(moments: m.Moments) -> list[str]:
    leaves = walk([moments.multiplier], lambda item: item.children() if isinstance(item, Scalar) else ())
    return sorted({leaf.name.rpartition(".")[2] for leaf in leaves if isinstance(leaf, (Sample, Stored, Value))})


def _own_label(item: Node) -> tuple[str, str] | None:
    """A name and a title, for the nodes that mean something by themselves."""
    if isinstance(item, m.Factor):
        return f"{item.operator}_lhs", f"Factor the left side of {item.operator}"
    if isinstance(item, m.Solve):
        return f"{item.factor.operator}_of_{item.source}", f"Apply {item.factor.operator} to {item.source}"
    if isinstance(item, m.Update):
        return f"{item.name}_update", "Store the next values of the States"
    if isinstance(item, m.Moments):
        data = _data_in(item)[:3]
        return "_".join([*data, "moments"]), f"Quadrature on the {item.rule.site}" + f", with {', '.join(data)}" * bool(
            data
        )
    if isinstance(item, m.Derivative):
        axis = "xyz"[item.axis]
        return f"{_site_name(item.site)}_d_d{axis}", f"The derivative along {axis} of the {item.site}'s basis"
    if isinstance(item, m.Trace):
        return f"{_site_name(item.home)}_on_{item.site.kind}", f"The {item.home}'s basis on the {item.site}"
    if isinstance(item, m.Basis):
        return f"{_site_name(item.site)}_basis", f"The orthonormal basis of the {item.site}"
    if isinstance(item, m.Ends):
        return f"{_site_name(item.site)}_ends", f"The ends of the {item.site} among the vertices"
    if isinstance(item, m.Present):
        return f"{item.dofs.unknown.name}_values", f"The values of {dofs_name(item.dofs)}"
    return (
        ("span_basis", "An orthonormal basis of a Span or a sum of spaces") if isinstance(item, m.Orthonormal) else None
    )


class Lines:
    """Stand-ins for lines of the form file. The C that is built holds only these, so moving a line costs no build."""

    def __init__(self, problem: Problem) -> None:
        self._operators: dict[str, int] = {}
        self._terms: list[tuple[int, set[tuple[str, str]]]] = []
        for index, item in enumerate(problem.written):
            if isinstance(item, Application):
                self._operators[item.name] = index
            elif isinstance(item, Integral):
                self._terms.append((index, {(n.role, n.unknown.name) for n in walk([item]) if isinstance(n, Argument)}))
        self._matrix_terms = len(problem.matrix.terms)

    def of_operator(self, name: str) -> list[int]:
        return [self._operators[name]] if name in self._operators else []

    def of_block(self, row: Dofs, column: Dofs | None = None) -> list[int]:
        terms = self._terms[self._matrix_terms :] if column is None else self._terms[: self._matrix_terms]
        wanted = {(TEST, row.unknown.name), *([(STEP, column.unknown.name)] if column else [])}
        return [index for index, functions in terms if wanted <= functions]


class Names:
    """A node without a meaning of its own is named after the first thing that it goes into."""

    def __init__(self, schedule: Schedule, roots: Iterable[tuple[Matrix, str]]) -> None:
        self._labels: dict[Node, tuple[str, str]] = {}
        self._operators: dict[Node, str] = {}
        self._used: Counter[str] = Counter()
        for root, name in roots:
            pending: list[tuple[Node, str, str]] = [(item, name, "") for item in schedule.reads_of_root(root)]
            while pending:
                item, owner, operator = pending.pop()
                if item in self._labels:
                    continue
                self._labels[item] = _own_label(item) or (f"{owner}_term", f"A term of {owner} that is used again")
                if isinstance(item, (m.Factor, m.Solve)):
                    operator = item.operator if isinstance(item, m.Factor) else item.factor.operator
                    owner = f"{operator}_{'lhs' if isinstance(item, m.Factor) else 'rhs'}"
                self._operators[item] = "" if isinstance(item, (m.Table, m.Present)) else operator
                pending += ((read, owner, operator) for read in schedule.reads(item))

    def title(self, item: Node) -> str:
        return self._labels[item][1]

    def operator(self, item: Node) -> str:
        """The local operator that the node is a part of, or ""."""
        return self._operators[item]

    def identifier(self, item: Node) -> str:
        """New in this kernel. It ends in a word of ours, so it is no keyword and no name of the templates."""
        name = re.sub(r"[^A-Za-z0-9]+", "_", self._labels[item][0]).strip("_")[-60:]
        name = name if re.match(r"(?!hc_|HC_|M_|FP_)[A-Za-z]", name) else f"the_{name}"
        name = re.sub(r"(_\d+)$", r"\1_part", name) if "_" in name else f"the_{name}"
        self._used[name] += 1
        return name if self._used[name] == 1 else f"{name}_{self._used[name]}"
