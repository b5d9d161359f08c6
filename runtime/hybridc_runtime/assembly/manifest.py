"""A compiled problem: the compiler's description of its kernels, tied to their library."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.entities import LOOPED_KINDS, Mask, Rule, Site, entity_dimension
from hybridc_runtime.fields.tape import Program
from hybridc_runtime.manifest import DatumEntry, FieldEntry, KernelEntry, Manifest, MaskEntry, RuleEntry, ValueEntry
from hybridc_runtime.native import Library

_COUNTED = {"HC_FACETS": "facet", "HC_CELL_DIAMETER": "facet", "HC_EDGES": "edge", "HC_VERTICES": "vertex"}
_ON_THE_SYSTEM = ("assemble", "load", "mass", "residual", "explicit", "stage", "stage_load", "invert_mass")
C_KINDS = {"facet": 0, "edge": 1, "vertex": 2, "cell": 3}


class Block(NamedTuple):
    """The local unknowns of one component of a field."""

    field: int
    component: int
    site: Site


class Declaration(NamedTuple):
    """A Constant or, if it is `varying`, a Coefficient or a State."""

    shape: tuple[int, ...]
    varying: bool
    default: np.ndarray | None


class ValueUse(NamedTuple):
    name: str
    component: int
    site: Site
    mask: Mask | None
    both_sides: bool
    within: Mask | None


class FieldSpace(NamedTuple):
    name: str
    kind: str
    shape: tuple[int, ...]
    modes: range
    component_map: tuple[int, ...]
    plain: bool  # its unknowns are the coefficients of each component in the entity's own basis
    on: Mask | None  # it has no unknowns elsewhere
    split: Mask | None  # it has one polynomial for each side there


def _mask(entry: MaskEntry) -> Mask:
    return Mask(entry["kind"], None if entry["tags"] is None else tuple(entry["tags"]), entry["where"])


def _masks(entry: RuleEntry | ValueEntry) -> tuple[Mask | None, Mask | None]:
    mask, within = entry["mask"], entry["within"]
    return _mask(mask) if mask else None, _mask(within) if within else None


class Kernel:
    """A kernel's entry in the manifest. Its `twin` takes its place on the cells that bring their own rule."""

    def __init__(self, function: Any, entry: KernelEntry, takes_own_rules: bool) -> None:
        self.function, self.takes_own_rules = function, takes_own_rules
        self.twin: Kernel | None = None
        self.fills: FieldSpace | None = None  # the field with on= whose facets, edges or vertices it gives values
        self.states: Sequence[int] = entry.get("states", ())
        self.tables = entry.get("tables", [])
        self.has_roots: bool = entry.get("roots", False)
        self.interface, self.symmetric, self.condensed = entry["interface"], entry["symmetric"], entry["condensed"]
        self.layout = tuple(Block(field, component, Site(**site)) for field, component, site in entry["layout"])
        self.blocks, self.operators, self.flops = entry["blocks"], entry["operators"], entry["flops"]
        self.needs = frozenset(entry["needs"])
        self.support = None if entry["support"] is None else tuple(map(_mask, entry["support"]))
        self.masks: list[Mask] = list(map(_mask, entry["masks"]))
        self.rules: list[Rule] = []
        for rule in entry["rules"]:
            mask, within = _masks(rule)
            self.rules.append(Rule(Site(**rule["site"]), mask, rule["degree"], rule["adjustable"], within))
        self.values: list[ValueUse] = []
        for value in entry["values"]:
            site, (mask, within) = Site(**value["site"]), _masks(value)
            self.values.append(ValueUse(value["name"], value["component"], site, mask, value["both_sides"], within))
        # (rule, side) -> (name, derivative) -> [(index among the samples, component)]
        self.samples: dict[tuple[int, int | None], dict[tuple[str, tuple[int, ...]], list[tuple[int, int]]]] = {}
        self.sample_count = len(entry["samples"])
        for index, use in enumerate(entry["samples"]):
            at_points = self.samples.setdefault((use["rule"], use["side"]), {})
            at_points.setdefault((use["name"], tuple(use["derivative"])), []).append((index, use["component"]))
        self.data_names = {use.name for use in self.values} | {use["name"] for use in entry["samples"]}
        export = entry["export"] or {"length": 0, "site": {"kind": "cell", "side": 0, "shared": False}}
        self.export_length, self.export_site = export["length"], Site(**export["site"])
        sites = [block.site for block in self.layout] + [self.export_site]
        self.kinds = {site.kind for site in sites if not site.shared}  # those whose count shapes the kernel
        self.kinds |= {kind for need, kind in _COUNTED.items() if need in self.needs}

    def all_masks(self) -> list[Mask]:
        """Every set of entities that running it looks up."""
        masks = [*self.masks, *(self.support or ())]
        masks += [mask for use in self.values for mask in (use.mask, use.within) if mask]
        return masks


class Compiled:
    def __init__(self, manifest: Manifest, library: Library) -> None:
        self.manifest, self.ffi, self.lib = manifest, library.ffi, library.lib
        self.dim: int = manifest["dim"]
        self._void_pointer = self.ffi.typeof("void *")
        self.lanes: int = self.lib.hc_lanes()
        self.samples_natively = hasattr(self.lib, "hc_sample_and_run")  # packages of format 1 do not
        self.kernels = {
            name: Kernel(getattr(self.lib, f"hc_kernel_{name}"), entry, name.endswith("_curved"))
            for name, entry in manifest["kernels"].items()
        }
        self.is_complex: bool = manifest.get("complex", False)
        self.complex_data = {entry["name"] for entry in manifest["data"] if entry.get("complex")}
        self.state_components = {entry["name"]: entry["component_map"] for entry in manifest.get("states", ())}
        self.states: list[str] = list(self.state_components)
        self.updates = [self.states[index] for index in manifest.get("updates", ())]
        for name, kernel in self.kernels.items():
            kernel.twin = self.kernels.get(f"{name}_curved")
            kernel.data_names.update(self.states[index] for index in kernel.states)
        self.fields = [self._field(entry) for entry in manifest["fields"]]
        for name, field in _projections(manifest):
            if (space := self.fields[field]).on and space.kind in LOOPED_KINDS:
                for kernel in filter(None, (self.kernels[name], self.kernels[name].twin)):
                    kernel.fills = space
        self.data = {entry["name"]: _declaration(entry) for entry in (*manifest["data"], *manifest.get("states", ()))}
        self.kinds = [
            kind for kind in LOOPED_KINDS if kind == "facet" or any(kind in k.kinds for k in self.kernels.values())
        ]
        self.local_tables: dict[tuple, Any] = {}  # these depend on the form and on counts, never on a mesh
        self.programs: WeakKeyDictionary[Program, dict[str, Any] | None] = WeakKeyDictionary()  # formulas, for C

    def _field(self, entry: FieldEntry) -> FieldSpace:
        kind, on, split = entry["kind"], entry.get("on"), entry.get("split")
        every_mode = entry["zero_mean"], monomials.count(entity_dimension(kind, self.dim), entry["degree"])
        return FieldSpace(
            entry["name"],
            kind,
            tuple(entry["shape"]),
            range(*entry.get("modes", every_mode)),
            tuple(entry["component_map"]),
            entry.get("plain", True),
            None if on is None else Mask(kind, tuple(on), "on"),
            None if split is None else Mask("facet", tuple(split), "interior"),
        )

    def state_degree(self, quadrature_degree: int | None) -> int:
        """Of the rule at whose points the States live."""
        rule = self.manifest["state_rule"]
        return quadrature_degree if rule["adjustable"] and quadrature_degree is not None else rule["degree"]

    def own_degree(self, quadrature_degree: int | None) -> int | None:
        """Of the one rule that serves all integrals on a cell that brings its own; None if the kernels take none."""
        rule = self.manifest.get("curved")
        return max(rule["degree"], quadrature_degree or 0) if rule else None

    def sharing_groups(self, kernel: Kernel) -> list[Kernel]:
        """The kernels that run on the groups of this one: for an assembly kernel, all that add to the global system."""
        if kernel not in self.family("assemble"):
            return [kernel]
        return [each for name in _ON_THE_SYSTEM for each in self.family(name) if each.interface == kernel.interface]

    def family(self, name: str) -> list[Kernel]:
        """A kernel on cells, and its counterpart on interior facets if it has one."""
        return [self.kernels[each] for each in (name, f"{name}_interface") if each in self.kernels]

    def pointer(self, array: np.ndarray) -> Any:
        """The caller keeps the array alive for as long as C may use it."""
        return self.ffi.cast(self._void_pointer, self.ffi.from_buffer(array))


def _projections(manifest: Manifest) -> Iterator[tuple[str, int]]:
    """Each kernel that projects data onto a field, with that field."""
    conditions, controls = manifest["conditions"], manifest.get("controls")
    for entry in (*conditions, *manifest["initial_values"]):
        yield entry["kernel"], entry["field"]
    for slope in controls["conditions"] if controls else ():
        yield slope["kernel"], conditions[slope["condition"]]["field"]


def _declaration(entry: DatumEntry) -> Declaration:
    shape, listed = tuple(entry["shape"]), entry["default"]
    kind = complex if entry.get("complex") else float
    default = None if listed is None else np.array(listed, float).ravel().view(kind).reshape(shape)
    return Declaration(shape, entry.get("varying", True), default)
