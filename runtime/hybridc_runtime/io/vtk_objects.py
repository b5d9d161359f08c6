"""Between arrays and the data objects of the VTK library."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import HybridcError, MeshError
from hybridc_runtime.io import cell_shapes as shapes
from hybridc_runtime.io.elements import Elements
from hybridc_runtime.io.readers.libraries import require
from hybridc_runtime.io.readers.pieces import join_pieces
from hybridc_runtime.io.records import indices_by_value, no_rows, rows_of
from hybridc_runtime.io.stored_tags import PREFIX
from hybridc_runtime.io.writers.vtu_writer import points_in_space
from hybridc_runtime.ragged import Ragged

# The names that VTK's readers give to their own folders and to nameless blocks.
_NO_TAG = re.compile(
    r"internalMesh|Internal|boundary|[Pp]atches|Surfaces|[zZ]ones|(cell|face|point)Zones|defaultRegion"
    r"|Block-?[0-9]+|Unnamed .*|(Element|Face|Edge|Side|Node) (Blocks|Sets)|"
)
_BOOKKEEPING = re.compile(
    r"vtk.*|is(patch|surface)|Base/Zone|ElementBlockIds|QA_Records|Info_Records|Title|CasePath|TimeValue|mode_shape.*"
)


def object_elements(source: Any) -> Elements:
    """The cells of a data set, or of all blocks of a composite one. A block's names and its ObjectId are tags."""
    if not hasattr(source, "IsA") or not (source.IsA("vtkDataSet") or source.IsA("vtkCompositeDataSet")):
        raise MeshError(f"expected a data set of VTK or PyVista, not a {type(source).__name__}")
    pieces = []
    points: dict[str, tuple[Any, np.ndarray]] = {}
    for names, block in _leaves(source, ()):
        if not block.GetNumberOfCells():
            continue
        pieces.append(piece := _data_set(block, points))
        tags: list[Tag] = [name for name in names if not _NO_TAG.fullmatch(name)]
        piece.groups = dict.fromkeys(tags, np.arange(len(piece.types)))
        if "ObjectId" in piece.arrays and source.IsA("vtkCompositeDataSet"):
            # Exodus numbers these apart from its blocks and side sets.
            kind = next((name[:-1].lower() for name in names if name in ("Element Sets", "Face Sets")), None)
            for number, members in indices_by_value(piece.arrays.pop("ObjectId")).items():
                piece.groups[f"{kind} {number}" if kind else number] = members
    elements = join_pieces(pieces)
    return elements.without_repeats() if len(pieces) > 1 else elements  # zones and sets list their cells again


def _leaves(source: Any, names: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet

    if source is None or source.IsA("vtkDataSet"):
        yield from [(names, source)] * (source is not None)
    elif source.IsA("vtkPartitionedDataSet"):
        for k in range(source.GetNumberOfPartitions()):
            yield from _leaves(source.GetPartition(k), names)
    elif source.IsA("vtkDataObjectTree"):
        nested = source.IsA("vtkMultiBlockDataSet")
        for k in range(source.GetNumberOfBlocks() if nested else source.GetNumberOfPartitionedDataSets()):
            name = source.GetMetaData(k).Get(vtkCompositeDataSet.NAME()) if source.HasMetaData(k) else None
            yield from _leaves(source.GetBlock(k) if nested else source.GetPartitionedDataSet(k), (*names, name or ""))
    else:
        raise MeshError(f"a {source.GetClassName()} is not supported; convert it to an unstructured grid")


def _data_set(block: Any, known_points: dict[str, tuple[Any, np.ndarray]]) -> Elements:
    """Blocks that share their points in VTK share them here."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    def rows(cells: Any) -> Ragged:
        offsets = vtk_to_numpy(cells.GetOffsetsArray()) if cells is not None and cells.GetNumberOfCells() else None
        return no_rows() if offsets is None else rows_of(np.diff(offsets), vtk_to_numpy(cells.GetConnectivityArray()))

    grid = block
    if not block.IsA("vtkUnstructuredGrid"):
        convert = vtkAppendFilter()
        convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
        convert.AddInputData(block)
        convert.Update()
        grid = convert.GetOutput()
    stored = grid.GetPoints().GetData()
    if stored.__this__ not in known_points:
        known_points[stored.__this__] = stored, vtk_to_numpy(stored).astype(np.float64)
    types, nodes = np.array([grid.GetCellType(0)] * grid.GetNumberOfCells()), rows(grid.GetCells())
    if not grid.IsHomogeneous():
        types = np.fromiter(map(grid.GetCellType, range(len(types))), np.int64)
    types[(types == shapes.POLYGON) & (nodes.counts == 2)] = shapes.LINE  # Fluent's faces in 2D
    elements = Elements(known_points[stored.__this__][1], types, nodes)
    if (types == shapes.POLYHEDRON).any():
        owned = rows(grid.GetPolyhedronFaceLocations()).take(np.flatnonzero(types == shapes.POLYHEDRON))
        elements.faces, elements.face_counts = rows(grid.GetPolyhedronFaces()).take(owned.values), owned.counts
    for what, data in (("cell", grid.GetCellData()), ("point", block.GetPointData()), ("field", block.GetFieldData())):
        unused = []
        for k in range(data.GetNumberOfArrays()):
            name, array = data.GetArrayName(k) or "", data.GetArray(k)
            if array is not None and not array.IsA("vtkBitArray") and (what == "cell" or name.startswith(PREFIX)):
                values = vtk_to_numpy(array)
                target = elements.arrays if what == "cell" else elements.field_data
                target[name] = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
            elif not _BOOKKEEPING.fullmatch(name):
                unused.append(name)
        elements.leave_out(f"{what} arrays", unused)
    for name, values in elements.arrays.items():
        if len(values) != len(types):
            raise MeshError(f"the cell array {name!r} has {len(values)} values for {len(types)} cells")
    return elements


def to_pyvista(
    points: np.ndarray,
    cells: Ragged,
    cell_types: np.ndarray | int,
    *,
    faces: tuple[Ragged, np.ndarray] | None = None,
    point_data: Mapping[str, np.ndarray] | None = None,
    cell_data: Mapping[str, np.ndarray] | None = None,
    field_data: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """A `pyvista.UnstructuredGrid` with copies of the arrays that `write_vtu` takes."""
    require("vtk", "vtk", "vtkmodules", "pyvista", error=HybridcError)
    import pyvista
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
    from vtkmodules.vtkCommonDataModel import vtkCellArray

    def cell_array(offsets: np.ndarray, values: np.ndarray) -> Any:
        array = vtkCellArray()
        array.SetData(*(numpy_to_vtkIdTypeArray(x.astype(pyvista.ID_TYPE), deep=True) for x in (offsets, values)))
        return array

    grid = pyvista.UnstructuredGrid()
    grid.points = points_in_space(points)
    types = numpy_to_vtk(np.full(len(cells), cell_types, np.uint8), deep=True)
    nodes = cell_array(cells.offsets, cells.values)
    if faces is None:
        grid.SetCells(types, nodes)
    else:
        loops, offsets = faces
        owned = cell_array(offsets, np.arange(len(loops)))
        grid.SetPolyhedralCells(types, nodes, owned, cell_array(loops.offsets, loops.values))
    for target, arrays in ((grid.point_data, point_data), (grid.cell_data, cell_data), (grid.field_data, field_data)):
        for name, values in (arrays or {}).items():
            target[name] = np.array(values)
    return grid
