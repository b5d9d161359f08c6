"""What a form file starts from: trial and test functions, and run-time data."""

from __future__ import annotations

import cmath

import numpy as np
from numpy.typing import ArrayLike

from hybridc.language import complex_numbers as c
from hybridc.language.components import entries_of
from hybridc.language.expression import Expr
from hybridc.language.location import form_error, user_location
from hybridc.language.scalars import ZERO, Scalar
from hybridc.language.spaces import (
    Datum,
    Domain,
    MixedSpace,
    ShapeLike,
    Space,
    dimension_of,
    independent_entries,
    tensor_shape,
)
from hybridc.language.terminals import TEST, TRIAL, Argument, DataLeaf, Unknown, reserved_number
from hybridc_runtime.reserved import RESERVED_PREFIX, TIME


class Function(Expr):
    """A whole trial or test function. It knows its field even when the space is empty.

    One that `is_tested` ranges over the real functions of a basis, as on paper, also on a complex domain.
    """

    def __init__(self, role: str, unknown: Unknown, is_tested: bool = False) -> None:
        space = unknown.space
        self.role, self.unknown = role, unknown
        self.leaves: list[Scalar] = [
            ZERO if not space.modes or (is_tested and component % space.parts) else Argument(role, unknown, component)
            for component in range(space.components)
        ]
        senses = [c.plain(role)] if role == TEST or not is_tested else []
        super().__init__(entries_of(space, self.leaves, senses), space.shape, space.domain)


def functions_of(space: Space | MixedSpace, role: str, is_tested: bool = False) -> tuple[Function, ...]:
    if not isinstance(space, (Space, MixedSpace)):
        raise form_error(f"Trial and test functions take a space or a MixedSpace, not {type(space).__name__}.")
    mixed = space if isinstance(space, MixedSpace) else MixedSpace(u=space)
    return tuple(Function(role, Unknown(mixed, index), is_tested) for index in range(len(mixed.members)))


def _only(functions: tuple[Expr, ...], plural: str) -> Expr:
    if len(functions) > 1:
        raise form_error(f"This space has {len(functions)} fields. Use {plural}, which gives one function for each.")
    return functions[0]


def TrialFunctions(space: Space | MixedSpace) -> tuple[Expr, ...]:
    """The unknowns, one for each field of `space`. In `F == 0` and in outputs they may appear nonlinearly."""
    return functions_of(space, TRIAL)


def TestFunctions(space: Space | MixedSpace) -> tuple[Expr, ...]:
    """The test functions, one for each field of `space`. Each term of a form holds one as a factor."""
    return functions_of(space, TEST, is_tested=True)


def TrialFunction(space: Space | MixedSpace) -> Expr:
    """The unknown of a single `space`. Its field is named "u"."""
    return _only(TrialFunctions(space), "TrialFunctions")


def TestFunction(space: Space | MixedSpace) -> Expr:
    """The test function of a single `space`."""
    return _only(TestFunctions(space), "TestFunctions")


def _default(name: str, value: ArrayLike | None, shape: tuple[int, ...], parts: int) -> tuple[float, ...] | None:
    if value is None:
        return None
    array = np.asarray(value, dtype=object)
    if not array.shape and (len(shape) < 2 or value == 0):  # a number for a matrix could mean a multiple of I
        array = np.broadcast_to(array, shape)
    numbers = all(isinstance(v, (int, float, complex, np.number)) and cmath.isfinite(v) for v in array.flat)
    if array.shape != shape or not numbers or (parts == 1 and any(v.imag for v in array.flat)):
        kind = "finite real" if parts == 1 else "finite"
        raise form_error(f"The default of {name!r} must be {kind} numbers of shape {shape}, not {value!r}.")
    return tuple(float(part) for v in array.flat for part in (v.real, v.imag)[:parts])


def datum_entries(datum: Datum) -> list[Scalar]:
    location, entries = user_location(), independent_entries(datum.shape, datum.symmetric)
    leaves = [DataLeaf(datum, component, location=location) for component in range(datum.parts * (max(entries) + 1))]
    return [c.pair(leaves[2 * i], leaves[2 * i + 1]) if datum.parts > 1 else leaves[i] for i in entries]


def _data(
    domain: Domain,
    name: str,
    shape: ShapeLike,
    default: ArrayLike | None,
    varying: bool,
    memory: bool = False,
    symmetric: bool = False,
) -> Expr:
    if not isinstance(domain, Domain):
        kind = "State" if memory else "Coefficient" if varying else "Constant"
        raise form_error(
            f'Data has a domain and a name, as in hc.{kind}(domain, "c", default=1.0). '
            "A fixed number stands in a form as it is."
        )
    if not isinstance(name, str) or not name:
        raise form_error(f"Data needs a name to be given by at run time, not {name!r}. A value goes in default=.")
    if name.startswith(RESERVED_PREFIX):
        raise form_error(f"Names that start with {RESERVED_PREFIX!r} are reserved. Rename {name!r}.")
    shape, parts = tensor_shape(shape), 2 if domain.dtype is complex else 1
    datum = Datum(name, shape, varying, _default(name, default, shape, parts), parts, memory, bool(symmetric))
    entries = datum_entries(datum)
    if symmetric and not np.array_equal(values := np.reshape(datum.default or 0, shape), values.T):
        raise form_error(f"The default of the symmetric State {name!r} is not symmetric.")
    domain.declared[name] = datum
    return Expr(entries, shape, domain)


def Constant(domain: Domain, name: str = "", shape: ShapeLike = (), default: ArrayLike | None = None) -> Expr:
    """Run-time data with one value, or one on each cell or tag. It needs no quadrature.

    Args:
        domain: the `Domain`.
        name: the keyword by which `solve` takes its value.
        shape: that of the value.
        default: the value when `solve` is given none.
    """
    return _data(domain, name, shape, default, varying=False)


def Coefficient(domain: Domain, name: str = "", shape: ShapeLike = (), default: ArrayLike | None = None) -> Expr:
    """Run-time data that may vary within a cell: a function, a formula or a field. The arguments are `Constant`'s."""
    return _data(domain, name, shape, default, varying=True)


def State(
    domain: Domain, name: str = "", shape: ShapeLike = (), symmetric: bool = False, default: ArrayLike = 0
) -> Expr:
    """Data with a value at each quadrature point of the cells, such as a plastic strain.

    `Problem(updates={state: expr})` gives it its next value. The other arguments are `Constant`'s.

    Args:
        symmetric: whether the value is a symmetric matrix.
    """
    if isinstance(domain, Domain) and domain.dtype is complex:
        raise form_error("A State is real, so it needs a Domain without dtype=complex.")
    return _data(domain, name, shape, 0 if default is None else default, True, True, symmetric)


def Time(domain: Domain) -> Expr:
    """The time t of the step or stage that is being solved."""
    dimension_of(domain)
    return Expr([reserved_number(TIME)], (), domain)
