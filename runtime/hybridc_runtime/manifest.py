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


class _LaterKernelKeys(TypedDict, total=False):
    states: list[int]  # those that it reads
    tables: list[tuple[list[str], float]]  # how many numbers it can keep for an item, as a polynomial in the counts
    roots: bool  # NaN may mean that a root failed


class KernelEntry(_LaterKernelKeys):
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


class _LaterFieldKeys(TypedDict, total=False):
    modes: list[int]  # the range of the entity's basis that a block uses
    components: int  # the blocks of unknowns on an entity
    plain: bool  # otherwise the blocks are coefficients in a basis that only the kernels know
    on: list[str | int] | None
    split: list[str | int] | None


class FieldEntry(_LaterFieldKeys):
    """An unknown and its space. `component_map` gives the stored component for each entry of the tensor."""

    name: str
    kind: str
    degree: int
    shape: list[int]
    zero_mean: bool
    component_map: list[int]


class _LaterDatumKeys(TypedDict, total=False):
    complex: bool  # kernels read it, and `default` lists it, with a last axis for the two parts
    component_map: list[int]  # of a State
    components: int


class DatumEntry(_LaterDatumKeys):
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
    complex: bool  # the last axis of `shape` holds the two parts
    field: int  # of a number
    kernels: list[str]  # of a functional or a field; the rest are a field's
    kind: str
    degree: int
    sided: bool
    parts: int
    part_degree: int
    tape: TapeEntry


class TimeEntry(TypedDict):
    """A form d/dt M + A + E = 0, with E explicit. A scheme writes dy/dt as rate * y - w.

    With the `history` "state", y is u and kernels read w as their second vector. With "mass", y is M and the runtime
    adds w to the load.
    """

    history: str
    fields: list[int]  # those under a Dt
    rows: list[int]  # those whose test functions meet one
    steady_data: list[str]  # it must not depend on the time
    explicit_steady_data: list[str]  # nor this, where a scheme evaluates M
    has_explicit: bool
    implicit_linear: bool  # M and A are affine
    mass_linear: bool  # so is an explicit stage
    implicit_data: list[str]  # what the matrix depends on without E
    stage_data: list[str]  # what the matrix of an explicit stage depends on


class GradientPart(TypedDict):
    """A kernel that exports derivatives: blocks of (index of a field or name of a control, component, length)."""

    kernel: str
    blocks: list[tuple[int | str, int, int]]


class ConditionSlope(TypedDict):
    """A kernel that exports the derivative of a Dirichlet condition's values in one component of a control."""

    condition: int
    control: str
    component: int
    kernel: str


class ControlsEntry(TypedDict):
    """The derivatives of each scalar output, and of the residual tested with the second vector."""

    names: list[str]
    outputs: dict[str, list[GradientPart]]
    residual: list[GradientPart]
    conditions: list[ConditionSlope]


class StateRule(TypedDict):
    """The rule at whose points all States live."""

    degree: int
    adjustable: bool


class _LaterKeys(TypedDict, total=False):
    complex: bool  # components 2c and 2c + 1 of each field are the two parts of one
    complex_linear: bool  # the real matrix is the image of a complex one
    imaginary_rows: int  # the sign that those rows are multiplied by
    time: TimeEntry | None
    states: list[DatumEntry]
    state_rule: StateRule
    updates: list[int]  # the States that the kernel "updates" writes
    controls: ControlsEntry | None
    # For the kernels that end in "_curved": the "degree" of their rules, and any least one on a "facet" or "edge".
    curved: dict[str, int] | None


class Manifest(_LaterKeys):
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
