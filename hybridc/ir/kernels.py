"""What the C generator is given: kernels, each a set of matrix nodes and where their values go."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hybridc.ir.matrices import NOTHING, Dofs, Matrix
from hybridc.ir.sites import Mask, Site
from hybridc.language import Problem


@dataclass
class Export:
    """A column of `length` numbers for each entity of a site. With a shared site and one side, items are facets."""

    column: Matrix = NOTHING
    length: int = 0
    site: Site = Site("cell")


@dataclass
class Kernel:
    """Runs on cells, or on the `interface` between two. It assembles a matrix or a vector, or exports a column."""

    name: str
    purpose: str
    interface: bool = False
    layout: tuple[Dofs, ...] = ()  # the order of the local unknowns
    condensed: int = 0  # how many leading entries of the layout are eliminated
    matrix: dict[tuple[Dofs, Dofs], Matrix] | None = None
    vector: dict[Dofs, Matrix] | None = None
    symmetric: bool = False
    export: Export | None = None
    support: tuple[Mask, ...] | None = None  # it is zero away from these

    @property
    def blocks(self) -> dict[tuple[Dofs, Dofs], Matrix]:
        """The blocks to compute: of a symmetric matrix, the upper ones."""
        place = {dofs: index for index, dofs in enumerate(self.layout)}
        pairs = sorted((self.matrix or {}).items(), key=lambda item: (place[item[0][0]], place[item[0][1]]))
        return {(a, b): block for (a, b), block in pairs if not self.symmetric or place[a] <= place[b]}

    @property
    def roots(self) -> list[Matrix]:
        exported = [self.export.column] if self.export else []
        return [*self.blocks.values(), *(self.vector or {}).values(), *exported]


@dataclass
class Program:
    """`conditions` and `outputs` tell the runtime, as JSON, how to read what their kernels export."""

    problem: Problem
    kernels: list[Kernel] = field(default_factory=list)
    conditions: list[dict[str, Any]] = field(default_factory=list)
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    linear_functions: dict[str, str] = field(default_factory=dict)  # entity kind -> kernel
    initial_values: list[dict[str, Any]] = field(default_factory=list)
    matrix_data: list[str] = field(default_factory=list)  # the factors can be kept while these stay the same
    undetermined: list[str] = field(default_factory=list)  # condensed fields whose block is singular on every cell

    def add_export(
        self, name: str, purpose: str, export: Export, support: tuple[Mask, ...] | None = None, interface: bool = False
    ) -> str:
        self.kernels.append(Kernel(name, purpose, interface, export=export, support=support))
        return name
