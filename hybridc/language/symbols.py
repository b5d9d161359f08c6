"""What a form file starts from: trial and test functions, geometry and run-time data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hybridc.language.expression import Expr
from hybridc.language.location import form_error, user_location
from hybridc.language.scalars import ZERO
from hybridc.language.spaces import Domain, MixedSpace, Space, dimension_of, tensor_shape
from hybridc.language.terminals import TEST, TRIAL, Argument, Data, Datum, Geometry, Unknown
from hybridc_runtime.reserved import RESERVED_PREFIX


class Function(Expr):
    """A whole trial or test function. It knows its field even when the space is empty."""

    def __init__(self, role: str, unknown: Unknown) -> None:
        space = unknown.space
        entries = (Argument(role, unknown, c) if space.modes else ZERO for c in space.component_map)
        super().__init__(entries, space.shape, space.dim)
        self.role, self.unknown = role, unknown


def functions_of(space: Space | MixedSpace, role: str) -> tuple[Function, ...]:
    if not isinstance(space, (Space, MixedSpace)):
        raise form_error(f"Trial and test functions take a space or a MixedSpace, not {type(space).__name__}.")
    mixed = space if isinstance(space, MixedSpace) else MixedSpace(u=space)
    return tuple(Function(role, Unknown(mixed, index)) for index in range(len(mixed.members)))


def _only(functions: tuple[Function, ...], plural: str) -> Expr:
    if len(functions) > 1:
        raise form_error(f"This space has {len(functions)} fields. Use {plural}, which gives one function for each.")
    return functions[0]


def TrialFunctions(space: Space | MixedSpace) -> tuple[Expr, ...]:
    """The unknowns, one for each field. In `F == 0` and in outputs they may appear nonlinearly."""
    return functions_of(space, TRIAL)


def TestFunctions(space: Space | MixedSpace) -> tuple[Expr, ...]:
    return functions_of(space, TEST)


def TrialFunction(space: Space | MixedSpace) -> Expr:
    """The unknown of a single space. Its field is named "u"."""
    return _only(functions_of(space, TRIAL), "TrialFunctions")


def TestFunction(space: Space | MixedSpace) -> Expr:
    return _only(functions_of(space, TEST), "TestFunctions")


def _geometry(domain: Domain, name: str, is_vector: bool = False) -> Expr:
    dim = dimension_of(domain)
    return Expr((Geometry(name, axis) for axis in range(dim if is_vector else 1)), (dim,) * is_vector, dim)


def SpatialCoordinate(domain: Domain) -> Expr:
    return _geometry(domain, "x", is_vector=True)


def FacetNormal(domain: Domain) -> Expr:
    """The unit normal that points out of the cell."""
    return _geometry(domain, "n", is_vector=True)


def CellDiameter(domain: Domain) -> Expr:
    return _geometry(domain, "cell_diameter")


def FacetDiameter(domain: Domain) -> Expr:
    return _geometry(domain, "facet_diameter")


def CellVolume(domain: Domain) -> Expr:
    return _geometry(domain, "cell_volume")


def FacetArea(domain: Domain) -> Expr:
    return _geometry(domain, "facet_area")


def _default(name: str, value: Any, shape: tuple[int, ...]) -> tuple[float, ...] | None:
    if value is None:
        return None
    array = np.asarray(value, dtype=object)
    if not array.shape and (len(shape) < 2 or value == 0):  # a number for a matrix could mean a multiple of I
        array = np.broadcast_to(array, shape)
    if array.shape != shape or not all(isinstance(v, (int, float, np.number)) and math.isfinite(v) for v in array.flat):
        raise form_error(f"The default of {name!r} must be finite numbers of shape {shape}, not {value!r}.")
    return tuple(float(v) for v in array.flat)


def _data(domain: Domain, name: str, shape: Any, default: Any, varying: bool) -> Expr:
    dim, shape = dimension_of(domain), tensor_shape(shape)
    if not isinstance(name, str) or not name:
        raise form_error(f"Data needs a name to be given by at run time, not {name!r}. A value goes in default=.")
    if name.startswith(RESERVED_PREFIX):
        raise form_error(f"Names that start with {RESERVED_PREFIX!r} are reserved. Rename {name!r}.")
    datum, location = Datum(name, shape, varying, _default(name, default, shape)), user_location()
    domain.declared[name] = datum
    return Expr((Data(datum, c, location=location) for c in range(math.prod(shape))), shape, dim)


def Constant(domain: Domain, name: str, shape: Any = (), default: Any = None) -> Expr:
    """Run-time data with one value, or one on each cell or tag."""
    return _data(domain, name, shape, default, varying=False)


def Coefficient(domain: Domain, name: str, shape: Any = (), default: Any = None) -> Expr:
    """Run-time data that may vary within a cell."""
    return _data(domain, name, shape, default, varying=True)
