"""From the values of all unknowns to a Solution's fields and functionals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.groups import Group
from hybridc_runtime.assembly.mesh_view import MeshView
from hybridc_runtime.entities import Site
from hybridc_runtime.errors import DataError, SolveError
from hybridc_runtime.fields import ExpressionField, Field, Info, PolynomialField, Solution, functional_value
from hybridc_runtime.fields.region import Region, union_of
from hybridc_runtime.manifest import OutputEntry
from hybridc_runtime.reserved import TIME

Exported = list[tuple[Group, np.ndarray]]
_SAME_VALUE = 1e-10  # of the largest value: what rounding may leave between the cells around an edge or vertex


def solution_of(assembler: Assembler, data: Bound, state: np.ndarray, info: Mapping[str, Any]) -> Solution:
    """Entries are computed when first asked for, unless they call a user's function, which might change by then."""
    compiled = assembler.compiled
    entries: dict[str, Callable[[], Any]] = {}
    for entry in compiled.manifest["entries"]:
        kernels = [compiled.kernels[name] for name in entry.get("kernels", [])]
        names = set(entry["tape"]["data"] if "tape" in entry else ()).union(*(kernel.data_names for kernel in kernels))
        own = {name: data[name] for name in names}
        compute = partial(_COMPUTE[entry["type"]], assembler, own, state, entry)
        is_stable = all(each.same_as(each) for each in own.values())
        entries[entry["name"]] = compute if is_stable else partial(lambda value: value, compute())
    if compiled.states:
        entries |= _states(assembler, data, state)
    complex_names = [entry["name"] for entry in compiled.manifest["entries"] if entry.get("complex")]
    outputs = tuple(compiled.manifest["outputs"])
    time = data[TIME].uniform if TIME in data else None
    return Solution(
        assembler.view.mesh, entries, Info(info), outputs, time if time is None else float(time), complex_names
    )


def _states(assembler: Assembler, data: Bound, state: np.ndarray) -> dict[str, Callable[[], Field]]:
    """One kernel updates them all."""
    compiled = assembler.compiled
    read = {*compiled.states, *(compiled.kernels["updates"].data_names if compiled.updates else ())}
    updated = cache(partial(assembler.updated, {name: data[name] for name in read}, state))
    if not all(data[name].same_as(data[name]) for name in read):
        updated()
    return {name: partial(lambda name: updated()[name], name) for name in compiled.states}


def global_numbers(assembler: Assembler, state: np.ndarray, entry: OutputEntry) -> np.ndarray:
    """The values of a global unknown, with a row for each patch. A whole mesh is one patch."""
    compiled, numbering = assembler.compiled, assembler.numbering
    parts = (0, 1) if compiled.is_complex else (0,)
    components = [each + part for each in compiled.fields[entry["field"]].component_map for part in parts]
    unknowns = np.column_stack([numbering.dofs(entry["field"], component)[:, 0] for component in components])
    return state[unknowns].reshape(-1, *entry["shape"])


def _number(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> float | np.ndarray:
    value = global_numbers(assembler, state, entry)[0]
    return value if entry["shape"] else float(value)


def _functional(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> Any:
    """An integral over an interior facet counts half for each of its cells."""
    per_cell = np.zeros((assembler.view.mesh.num_cells, int(np.prod(entry["shape"]))))
    for name in entry["kernels"]:
        for group, values in assembler.export(name, data, state):
            for cells in group.cells:
                np.add.at(per_cell, cells, values[:, 0] / len(group.cells))
    return functional_value(per_cell.reshape(-1, *entry["shape"]))


def _region(
    assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry, exported: Exported
) -> Region | None:
    """Where the fields and spaces with on= live that an entry holds."""
    view, compiled, name = assembler.view, assembler.compiled, entry["kernels"][0]
    dimension = view.dimension(entry["kind"])
    homes = [mask for mask in compiled.kernels[name].masks if mask.where == "on"]
    is_output = entry["name"] in compiled.manifest["outputs"]
    for field, space in enumerate(compiled.fields):
        if space.on and space.on not in homes:
            is_held = (
                _reads(assembler, name, data, state, field, exported) if is_output else space.name == entry["name"]
            )
            homes += [space.on] * is_held
    return union_of(view.sets.region(on, dimension) for on in homes)


def _reads(assembler: Assembler, name: str, data: Bound, state: np.ndarray, field: int, exported: Exported) -> bool:
    """Whether what a kernel has exported changes with a field. The manifest does not say which fields it reads."""
    blocks = {block.component for block in assembler.compiled.kernels[name].layout if block.field == field}
    if not blocks:
        return False
    changed = state.copy()
    for component in blocks:
        dofs = assembler.numbering.dofs(field, component)
        changed[dofs] = np.where(state[dofs] == 0, 1, state[dofs] / 2)
    try:
        again = assembler.export(name, data, changed)
    except SolveError:  # which did not happen with the field as it was
        return True
    return not all(np.array_equal(old, new) for (_, old), (_, new) in zip(exported, again))


def _by_entity(view: MeshView, entry: OutputEntry, site: Site, exported: Exported, region: Region | None) -> np.ndarray:
    """One row for each edge or vertex, on which its cells must agree. On a region's surface, its own cells count."""
    entities = np.concatenate([group.entities(site).ravel() for group, _ in exported])
    values = np.concatenate([each.reshape(-1, each.shape[2]) for _, each in exported])
    if region is not None:
        is_own = np.concatenate([region.cells[group.cells[0]].repeat(each.shape[1]) for group, each in exported])
        counts = is_own | ~np.isin(entities, entities[is_own])
        entities, values = entities[counts], values[counts]
    table = np.zeros((view.count(site.kind), values.shape[1]))
    table[entities] = values
    frame = view.mesh.dim * (1 + view.dimension(site.kind))
    gap, size = np.abs(table[entities] - values)[:, frame:].max(initial=0), np.abs(values[:, frame:]).max(initial=0)
    if gap > _SAME_VALUE * size:
        raise DataError(f"The output {entry['name']!r} differs between the cells around a {site.kind}.")
    return table


def _field(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> Field:
    view, kernel = assembler.view, assembler.compiled.kernels[entry["kernels"][0]]
    mesh, site, dimension = view.mesh, kernel.export_site, view.dimension(entry["kind"])
    sided = entry["sided"] and site.kind == "facet"
    exported = assembler.export(entry["kernels"][0], data, state)
    region = _region(assembler, data, state, entry, exported)
    rows = len(mesh.cell_facets.values) if sided else view.count(site.kind)
    if site.kind == "cell" and [len(group) for group, _ in exported] == [rows]:  # one group has the cells in order
        table = exported[0][1][:, 0]
    elif entry["sided"] and not sided:
        table = _by_entity(view, entry, site, exported, region)
    else:
        table = np.zeros((rows, kernel.export_length))  # a vertex that no cell uses gets no row from the kernel
        for group, values in exported:
            table[group.slots(site) if sided else group.entities(site)] = values
    frame = mesh.dim * (1 + dimension)
    origins, frames, coefficients = table[:, : mesh.dim], table[:, mesh.dim : frame], table[:, frame:]
    tape, degree = entry.get("tape"), entry["part_degree"]
    options: dict[str, Any] = {"quadrature_degree": assembler.quadrature_degree, "sided": sided}
    polynomial = PolynomialField(
        mesh,
        entry["name"],
        dimension,
        degree,
        (entry["parts"],) if tape else tuple(entry["shape"]),
        origins,
        frames.reshape(len(table), dimension, mesh.dim),
        coefficients.reshape(len(table), entry["parts"], monomials.count(dimension, degree)),
        **options,
    )
    if not tape:
        return polynomial.living_on(region)
    inputs: list[Any] = [polynomial, *(data[name] for name in tape["data"])]
    recipe: tuple[Any, Any, Any] = tape["instructions"], tape["outputs"], tape["gradient"]
    formula = ExpressionField(
        mesh, entry["name"], dimension, entry["degree"], tuple(entry["shape"]), *recipe, inputs, **options
    )
    formula.watch_functions()
    return formula.living_on(region)


_COMPUTE = {"number": _number, "functional": _functional, "field": _field}
