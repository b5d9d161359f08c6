"""From the values of all unknowns to a Solution's fields and functionals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from hybridc_runtime import monomials
from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.errors import DataError
from hybridc_runtime.fields import ExpressionField, Field, Info, PolynomialField, Solution, functional_value
from hybridc_runtime.manifest import OutputEntry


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
    return Solution(assembler.view.mesh, entries, Info(info), outputs, complex_names=complex_names)


def _states(assembler: Assembler, data: Bound, state: np.ndarray) -> dict[str, Callable[[], Field]]:
    """One kernel updates them all."""
    compiled = assembler.compiled
    read = {*compiled.states, *(compiled.kernels["updates"].data_names if compiled.updates else ())}
    updated = cache(partial(assembler.updated, {name: data[name] for name in read}, state))
    if not all(data[name].same_as(data[name]) for name in read):
        updated()
    return {name: partial(lambda name: updated()[name], name) for name in compiled.states}


def _number(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> float | np.ndarray:
    parts = (0, 1) if assembler.compiled.is_complex else (0,)
    components = [each + part for each in assembler.compiled.fields[entry["field"]].component_map for part in parts]
    values = np.array([state[assembler.numbering.dofs(entry["field"], c)[0, 0]] for c in components])
    return values.reshape(entry["shape"]) if entry["shape"] else float(values[0])


def _functional(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> Any:
    """An integral over an interior facet counts half for each of its cells."""
    per_cell = np.zeros((assembler.view.mesh.num_cells, int(np.prod(entry["shape"]))))
    for name in entry["kernels"]:
        for group, values in assembler.export(name, data, state):
            for cells in group.cells:
                np.add.at(per_cell, cells, values[:, 0] / len(group.cells))
    return functional_value(per_cell.reshape(-1, *entry["shape"]))


def _field(assembler: Assembler, data: Bound, state: np.ndarray, entry: OutputEntry) -> Field:
    view, kernel = assembler.view, assembler.compiled.kernels[entry["kernels"][0]]
    mesh, site, dimension = view.mesh, kernel.export_site, view.dimension(entry["kind"])
    sided = entry["sided"] and site.kind == "facet"
    exported = assembler.export(entry["kernels"][0], data, state)
    rows = len(mesh.cell_facets.values) if sided else view.count(site.kind)
    if site.kind == "cell" and [len(group) for group, _ in exported] == [rows]:  # one group has the cells in order
        table = exported[0][1][:, 0]
    else:
        table = np.empty((rows, kernel.export_length))
        for group, values in exported:
            table[group.slots(site) if sided else group.entities(site)] = values
    frame = mesh.dim * (1 + dimension)
    if entry["sided"] and not sided:
        for group, values in exported:
            if np.abs(table[group.entities(site)] - values)[..., frame:].max(initial=0) > 1e-10 * np.abs(
                table[:, frame:]
            ).max(initial=0):
                raise DataError(f"The output {entry['name']!r} differs between the cells around a {site.kind}.")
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
        return polynomial
    inputs: list[Any] = [polynomial, *(data[name] for name in tape["data"])]
    recipe: tuple[Any, Any, Any] = tape["instructions"], tape["outputs"], tape["gradient"]
    return ExpressionField(
        mesh, entry["name"], dimension, entry["degree"], tuple(entry["shape"]), *recipe, inputs, **options
    )


_COMPUTE = {"number": _number, "functional": _functional, "field": _field}
