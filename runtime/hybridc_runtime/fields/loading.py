"""Read back what `Solution.save` wrote."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.data import FieldData
from hybridc_runtime.fields.field import ExpressionField, PolynomialField, StateField
from hybridc_runtime.fields.function import MeshFunction
from hybridc_runtime.fields.functional import functional_value
from hybridc_runtime.fields.points import Request
from hybridc_runtime.fields.region import Region
from hybridc_runtime.fields.sampled import Sampled
from hybridc_runtime.fields.saving import FORMAT, FORMAT_VERSION
from hybridc_runtime.fields.solution import Solution
from hybridc_runtime.fields.symbolic import FormulaData
from hybridc_runtime.fields.tagged import TaggedData
from hybridc_runtime.fields.tape import Program
from hybridc_runtime.fields.values import CellwiseData
from hybridc_runtime.formats import check_header
from hybridc_runtime.mesh import Mesh, Ragged
from hybridc_runtime.mesh.curves.shapes import Curves


class _NewerFormatError(DataError):
    pass


def load(path: str | os.PathLike[str]) -> Solution:
    """A file that is damaged, or in a newer format, raises DataError."""
    refusal = f"Cannot load {os.fspath(path)}"
    try:
        file = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise DataError(f"{refusal}: {error.strerror}.") from None
    with file:
        if file.read(2) != b"PK":
            raise DataError(f"{refusal}: it was not written by solution.save. For a mesh file, use hc.read_mesh.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return _unpack(archive)
        except _NewerFormatError as error:
            raise DataError(f"{refusal}: {error}") from None
        except MemoryError:
            raise DataError(f"{refusal}: its arrays do not fit in memory.") from None
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own ways to fail
            raise DataError(f"{refusal}: it is damaged, or was not written by solution.save ({error}).") from error


def _unpack(archive: Any) -> Solution:
    if (damaged := archive.zip.testzip()) is not None:
        raise ValueError(f"{damaged} fails its checksum")
    header = json.loads(archive["header"].tobytes())
    check_header(header, FORMAT, FORMAT_VERSION, _NewerFormatError)
    arrays = {name: archive[name] for name in archive.files}
    objects: list[Any] = []
    for record in header["objects"]:
        objects.append(_build(record, arrays, objects))
        if "region" in record:
            _restore_region(objects[-1], *(arrays[name] for name in record["region"]))
    entries = {name: partial(objects.__getitem__, range(len(objects))[n]) for name, n in header["entries"].items()}
    return Solution(
        objects[header["mesh"]], entries, header["info"], header["outputs"], header.get("t"), header.get("complex", ())
    )


def _build(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray], objects: list[Any]) -> Any:
    kind = record["kind"]
    if kind == "mesh":
        return _mesh(record, arrays)
    if kind == "number":
        return np.array(record["value"], float) if isinstance(record["value"], list) else float(record["value"])
    if kind == "functional":
        return functional_value(arrays[record["per_cell"]])
    name, shape = record["name"], tuple(record["shape"])
    if kind == "cellwise":
        return CellwiseData(name, shape, arrays[record["values"]], record["num_cells"])
    if kind == "formula":
        programs = {tuple(axes): Program(tape, outputs) for axes, tape, outputs in record["programs"]}
        return FormulaData(name, shape, programs.__getitem__)
    if kind == "field data":
        return FieldData(name, objects[record["field"]], record["shares_mesh"])
    mesh = objects[record["mesh"]]
    if kind == "tagged":
        pieces = [objects[number] for number in record["pieces"]]
        on_facets = None if record["facet_pieces"] is None else arrays[record["facet_pieces"]]
        return TaggedData(name, shape, mesh, record["labels"], pieces, arrays[record["cell_pieces"]], on_facets)
    common = {key: record[key] for key in ("entity_dim", "degree", "quadrature_degree", "sided")}
    if kind == "polynomial":
        stored: dict[str, Any] = {key: arrays[record[key]] for key in ("origins", "frames", "coefficients")}
        return PolynomialField(mesh, name, shape=shape, **common, **stored)
    if kind == "state":
        return StateField(mesh, name, record["quadrature_degree"], arrays[record["values"]], record.get("own_degree"))
    if kind == "sampled":
        samples = {
            Request(arrays[x], arrays[cells], place, entities and arrays[entities], tuple(axes)).kept(): arrays[values]
            for x, cells, place, entities, axes, values in record["samples"]
        }
        sampled = Sampled(mesh, name, shape=shape, samples=samples, **common)
        sampled.state_degree, sampled.own_degree = record.get("state_rule", (None, None))
        return sampled
    if kind == "expression":
        program = {key: record[key] for key in ("tape", "outputs", "gradient_outputs")}
        inputs = [objects[number] for number in record["inputs"]]
        return ExpressionField(mesh, name, shape=shape, inputs=inputs, **common, **program)
    raise ValueError(f"it holds an object of the unknown kind {kind!r}")


def _restore_region(field: MeshFunction, cells: np.ndarray, entities: np.ndarray) -> None:
    counts = field.mesh.num_cells, field.mesh.num_faces(field.entity_dim)
    field.living_on(Region(*(mask.astype(bool).reshape(count) for mask, count in zip((cells, entities), counts))))


def _mesh(record: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Mesh:
    points, signs = arrays[record["points"]], arrays[record["cell_facet_signs"]]
    cells, facets = (Ragged(*(arrays[name] for name in record[key])) for key in ("cell_facets", "facet_vertices"))
    identified = {d: arrays[name] for d, name in record["identified"]}
    # The mesh trusts its arrays, and compiled kernels trust the mesh.
    dim = points.shape[-1]
    if points.ndim != 2 or dim not in (2, 3) or not np.isfinite(points).all():
        raise ValueError("its points are invalid")
    if cells.counts.min() <= dim or facets.counts.min() < dim or (dim == 2 and facets.counts.max() > 2):
        raise ValueError("a cell or facet has the wrong size")
    if signs.shape != cells.values.shape or (np.abs(signs) != 1).any():
        raise ValueError("its facet signs are invalid")
    _check_indices(cells.values, len(facets))
    _check_indices(facets.values, len(points))
    mesh = Mesh(
        points,
        cells,
        signs,
        facets,
        cell_tags={tag: arrays[name] for tag, name in record["cell_tags"]},
        facet_tags={tag: arrays[name] for tag, name in record["facet_tags"]},
        cell_data={name: arrays[key] for name, key in record.get("cell_data", {}).items()},
        curves=Curves(*(arrays[key] for key in record["curves"])) if record.get("curves") else None,
        repairs=tuple(record["repairs"]),
        identified=identified,
    )
    for d, representatives in identified.items():
        _check_indices(representatives.reshape(mesh.num_faces(d)), mesh.num_faces(d))
    return mesh


def _check_indices(indices: np.ndarray, count: int) -> None:
    if indices.min() < 0 or indices.max() >= count:
        raise ValueError("an index of its mesh is out of range")
