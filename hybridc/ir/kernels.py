"""What the C generator is given: kernels, each a set of matrix nodes and where their values go."""

from __future__ import annotations

from dataclasses import dataclass, field

from hybridc.ir.matrices import NOTHING, Dofs, Matrix, Present, Update
from hybridc.ir.sites import Mask, Site
from hybridc.language import Problem
from hybridc.language.node import walk
from hybridc_runtime.manifest import ControlsEntry, OutputEntry, Projection, TimeEntry


@dataclass
class Export:
    """A column of `length` numbers for each entity of a site. With a shared site and one side, items are facets."""

    column: Matrix = NOTHING
    length: int = 0
    site: Site = Site("cell")


@dataclass
class KernelPlan:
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
    cancelled: frozenset[tuple[Dofs, Dofs]] = frozenset()  # blocks that were found to be zero
    updates: tuple[Update, ...] = ()
    curved: bool = False

    @property
    def blocks(self) -> dict[tuple[Dofs, Dofs], Matrix]:
        """The blocks to compute: of a symmetric matrix, the upper ones."""
        place = {dofs: index for index, dofs in enumerate(self.layout)}
        pairs = sorted((self.matrix or {}).items(), key=lambda item: (place[item[0][0]], place[item[0][1]]))
        return {(a, b): block for (a, b), block in pairs if not self.symmetric or place[a] <= place[b]}

    @property
    def roots(self) -> list[Matrix]:
        exported = [self.export.column] if self.export else []
        return [*self.blocks.values(), *(self.vector or {}).values(), *exported, *self.updates]

    @property
    def dofs_used(self) -> set[Dofs]:
        matrix, vector = self.matrix or {}, self.vector or {}
        roots = [*matrix.values(), *vector.values(), self.export.column if self.export else NOTHING, *self.updates]
        read = {item.dofs for item in walk(roots) if isinstance(item, Present)}
        return read | set(vector) | {dofs for pair in matrix for dofs in pair}


@dataclass
class ProblemKernels:
    """A problem's kernels. The other fields are those of the manifest that tell the runtime how to use them."""

    problem: Problem
    kernels: list[KernelPlan] = field(default_factory=list)
    shapes: list[tuple[int, int]] = field(default_factory=list)  # of each field: its blocks, and the size of each
    conditions: list[Projection] = field(default_factory=list)
    outputs: list[OutputEntry] = field(default_factory=list)
    linear_functions: dict[str, str] = field(default_factory=dict)
    initial_values: list[Projection] = field(default_factory=list)
    matrix_data: list[str] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    imaginary_rows: int = 1
    time: TimeEntry | None = None
    controls: ControlsEntry | None = None

    def add_export(
        self, name: str, purpose: str, export: Export, support: tuple[Mask, ...] | None = None, interface: bool = False
    ) -> str:
        self.kernels.append(KernelPlan(name, purpose, interface, export=export, support=support))
        return name
