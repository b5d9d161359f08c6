"""Save a solution as a NumPy .npz archive, without pickle.

The array "header" holds UTF-8 JSON: the format and its version, the info, the entries, and a list of
objects (meshes, fields, data). These refer to earlier objects by position and to arrays by name.
Version 2 adds the time, the names of complex entries, and the kinds "sampled" and "state".
A field may have a "region", which a reader can do without.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.data import FieldData
from hybridc_runtime.fields.expression import Formula
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.polynomial import Polynomials
from hybridc_runtime.fields.sampled import PointValues, Sampled
from hybridc_runtime.fields.symbolic import FormulaData
from hybridc_runtime.fields.tagged import TaggedData
from hybridc_runtime.fields.values import CellwiseData, Data, Shape
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.mesh import Mesh
from hybridc_runtime.version import VERSION

FORMAT, FORMAT_VERSION = "hybridc solution", 3


def save(path: str | os.PathLike[str], mesh: Mesh, entries: Mapping[str, Any], facts: Mapping[str, Any]) -> None:
    """`facts` go into the header as they are."""
    packer = _Packer()
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": VERSION,
        **facts,
        "mesh": packer.add(mesh),
        "entries": {name: packer.add(entry) for name, entry in entries.items()},
        "objects": packer.objects,
    }
    text = json.dumps(header, default=_plain)
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **packer.arrays)


def _plain(value: Any) -> Any:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise DataError(f"A solution's info can be saved only if it holds numbers, text, lists and dicts, not {value!r}.")


class _Packer:
    """Describes each object once, after the objects it refers to."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: dict[str, Any] = {}
        # Holding each item keeps its id from being reused.
        self._numbers: dict[tuple[int, frozenset[Shape]], tuple[int, Any]] = {}
        self._names: dict[int, str] = {}

    def add(self, item: Any, derivatives: frozenset[Shape] = frozenset()) -> int:
        key = id(item), derivatives if isinstance(item, Data) else frozenset()
        if key not in self._numbers:
            self.objects.append(self._data(item, derivatives) if isinstance(item, Data) else self._describe(item))
            self._numbers[key] = len(self.objects) - 1, item
        return self._numbers[key][0]

    def _array(self, values: np.ndarray) -> str:
        name = self._names.setdefault(id(values), f"array_{len(self.arrays)}")
        self.arrays[name] = values
        return name

    def _describe(self, item: Any) -> dict[str, Any]:
        if isinstance(item, Mesh):
            return self._mesh(item)
        if isinstance(item, MeshFunction):
            return self._field(item)
        if hasattr(item, "per_cell"):
            return {"kind": "functional", "per_cell": self._array(item.per_cell)}
        return {"kind": "number", "value": np.asarray(item, float).tolist()}

    def _mesh(self, mesh: Mesh) -> dict[str, Any]:
        paired = {d: mesh.identified(d) for d in range(mesh.dim)}
        return {
            "kind": "mesh",
            "points": self._array(mesh.points),
            "cell_facets": [self._array(mesh.cell_facets.offsets), self._array(mesh.cell_facets.values)],
            "cell_facet_signs": self._array(mesh.cell_facet_signs),
            "facet_vertices": [self._array(mesh.facet_vertices.offsets), self._array(mesh.facet_vertices.values)],
            "cell_tags": [[tag, self._array(cells)] for tag, cells in mesh.cell_tags.items()],
            "facet_tags": [[tag, self._array(facets)] for tag, facets in mesh.facet_tags.items()],
            "identified": [[d, self._array(faces)] for d, faces in paired.items() if faces is not None],
            "repairs": mesh.repairs,
            "cell_data": {name: self._array(values) for name, values in mesh.cell_data.items()},
            "curves": mesh.curves and [self._array(mesh.curves.facets), self._array(mesh.curves.nodes)],
        }

    def _field(self, field: MeshFunction) -> dict[str, Any]:
        names = ("name", "entity_dim", "degree", "shape", "quadrature_degree", "sided")
        record = {"mesh": self.add(field.mesh), **{name: getattr(field, name) for name in names}}
        if field.region is not None:
            record["region"] = [self._array(mask) for mask in field.region]
        if isinstance(field, Polynomials):
            arrays = {name: self._array(getattr(field, name)) for name in ("origins", "frames", "coefficients")}
            return {"kind": "polynomial", **record, **arrays}
        if isinstance(field, PointValues):
            return {"kind": "state", **record, "values": self._array(field.values), "own_degree": field.own_degree}
        if isinstance(field, Sampled):
            store = self._array
            samples = [
                [
                    store(r.x),
                    store(r.cells),
                    r.place,
                    None if r.entities is None else store(r.entities),
                    r.derivative,
                    store(values),
                ]
                for r, values in field.samples.items()
            ]
            rule = field.state_degree, field.own_degree
            return {"kind": "sampled", **record, "samples": samples, "state_rule": rule}
        if not isinstance(field, Formula):
            raise DataError(f"The field '{field.name}' is a {type(field).__name__}, which cannot be saved.")
        inputs = []
        for which, source in enumerate(field.inputs):
            derivatives = frozenset(
                tuple(sorted(step[3])) for step in field.tape if tuple(step[:2]) == ("input", which)
            )
            if isinstance(source, Data) and not _is_storable(source, derivatives):
                source = field.stand_in(source, "saved")
            inputs.append(self.add(source, derivatives))
        program = {"tape": field.tape, "outputs": field.outputs, "gradient_outputs": field.gradient_outputs}
        return {"kind": "expression", **record, **program, "inputs": inputs}

    def _data(self, data: Data, derivatives: frozenset[Shape]) -> dict[str, Any]:
        record: dict[str, Any] = {"name": data.name, "shape": data.shape}
        if isinstance(data, CellwiseData):
            values = data.per_cell if data.uniform is None else data.uniform
            return {"kind": "cellwise", **record, "values": self._array(values), "num_cells": len(data.per_cell)}
        if isinstance(data, FormulaData):
            programs = [[axes, data.stored(axes).tape, data.stored(axes).outputs] for axes in sorted(derivatives)]
            return {"kind": "formula", **record, "programs": programs}
        if isinstance(data, FieldData):
            return {"kind": "field data", **record, "field": self.add(data.field), "shares_mesh": data.shares_mesh}
        assert isinstance(data, TaggedData)
        return {
            "kind": "tagged",
            **record,
            "mesh": self.add(data.mesh),
            "labels": data.labels,
            "pieces": [self.add(piece, derivatives) for piece in data.pieces],
            "cell_pieces": self._array(data.cell_pieces),
            "facet_pieces": None if data.facet_pieces is None else self._array(data.facet_pieces),
        }


def _is_storable(data: Data, derivatives: frozenset[Shape]) -> bool:
    if isinstance(data, TaggedData):
        return all(_is_storable(piece, derivatives) for piece in data.pieces)
    if isinstance(data, FormulaData):
        return not any(callable(step[1]) for axes in derivatives for step in data.program(axes).tape)
    return isinstance(data, (CellwiseData, FieldData))
