"""The manifest: what the compiler tells the runtime about a problem's kernels, as JSON.

Stored packages hold one, so a key keeps its meaning, and the runtime does without any that format 1 lacks.
"""

from __future__ import annotations

from typing import Any, Literal, TypedDict


class SiteEntry(TypedDict):
    """The fields of an entities.Site."""

    kind: str
    side: int
    shared: bool


class MaskEntry(TypedDict):
    """The fields of an entities.Mask."""

    kind: str
    tags: list[str | int] | None
    where: str


class RuleEntry(TypedDict):
    """The fields of an entities.Rule."""

    site: SiteEntry
    mask: MaskEntry | None
    degree: int
    adjustable: bool
    within: MaskEntry | None


class ValueEntry(TypedDict):
    """A component of a Constant, as one kernel reads it."""

    name: str
    component: int
    site: SiteEntry
    mask: MaskEntry | None
    within: MaskEntry | None
    both_sides: bool


class SampleEntry(TypedDict):
    """A component of a Coefficient at the points of a rule. No side means that both must agree."""

    name: str
    component: int
    derivative: list[int]
    side: int | None
    rule: int


class ExportEntry(TypedDict):
    """A kernel writes `length` numbers for each entity of the site."""

    length: int
    site: SiteEntry


class KernelEntry(TypedDict):
    """One C function, and the inputs that it reads by their places in these lists."""

    interface: bool  # it runs on the two cells of each interior facet
    layout: list[tuple[int, int, SiteEntry]]  # the field, component and site of each block of local unknowns
    condensed: int  # how many leading blocks are eliminated
    symmetric: bool
    blocks: list[tuple[int, int]] | None  # those of the matrix that are not zero
    export: ExportEntry | None
    support: list[MaskEntry] | None  # it gives zero on items that touch none of these
    needs: list[str]  # the geometry that it computes
    flops: list[tuple[list[str], float]]  # a polynomial in the counts of entities and points
    rules: list[RuleEntry]
    masks: list[MaskEntry]
    values: list[ValueEntry]
    samples: list[SampleEntry]
    operators: list[str]  # the names of its local operators, for error messages


class FieldEntry(TypedDict):
    """An unknown and its space. `component_map` gives the stored component for each entry of the tensor."""

    name: str
    kind: str
    degree: int
    shape: list[int]
    zero_mean: bool
    component_map: list[int]


class DatumEntry(TypedDict):
    """A Constant or, if it is `varying`, a Coefficient."""

    name: str
    shape: list[int]
    varying: bool
    default: list[float] | None


class Projection(TypedDict):
    """A kernel that projects data onto some components of a field."""

    kernel: str
    field: int
    components: list[int]


class TapeEntry(TypedDict):
    """The recipe of an ExpressionField. An instruction is its name, followed by operands that depend on the name."""

    instructions: list[list[Any]]
    outputs: list[int]
    gradient: list[int] | None
    data: list[str]


class OutputEntry(TypedDict, total=False):
    """An entry of a solution. All have the first three keys."""

    name: str
    type: Literal["number", "functional", "field"]
    shape: list[int]
    field: int  # of a number
    kernels: list[str]  # of a functional or a field; the rest are a field's
    kind: str
    degree: int
    sided: bool
    parts: int
    part_degree: int
    tape: TapeEntry


class Manifest(TypedDict):
    """A compiled problem."""

    dim: int
    type: Literal["linear", "nonlinear", "eigen"]
    fields: list[FieldEntry]
    data: list[DatumEntry]
    kernels: dict[str, KernelEntry]
    conditions: list[Projection]  # Dirichlet values; a later one overrides an earlier
    entries: list[OutputEntry]
    outputs: list[str]  # the entries that the form file lists as outputs
    linear_functions: dict[str, str]  # by kind of entity, the kernel that gives x in its basis
    initial_values: list[Projection]
    matrix_data: list[str]  # the data that the matrix depends on
    undetermined: list[str]  # fields whose condensed block is singular on every cell
