"""Domains and broken polynomial spaces. None of them names a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from numbers import Integral
from typing import Any

from hybridc.language.location import form_error
from hybridc_runtime import monomials
from hybridc_runtime.entities import entity_dimension

# Beyond these, monomial moments no longer determine an orthonormal basis in double precision.
MAX_DEGREE = {2: 12, 3: 8}


def whole_number(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise form_error(f"{what} must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def tensor_shape(shape: Any) -> tuple[int, ...]:
    extents = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    extents = tuple(whole_number(extent, "Each entry of a shape") for extent in extents)
    if 0 in extents:
        raise form_error(f"The shape {extents} has no components; a scalar has shape ().")
    return extents


@dataclass(frozen=True)
class Domain:
    """Any polygonal (dim=2) or polyhedral (dim=3) mesh."""

    dim: int
    declared: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)  # data, by name

    def __post_init__(self) -> None:
        if whole_number(self.dim, "The dimension") not in (2, 3):
            raise form_error(f"The dimension must be 2 or 3, not {self.dim}.")
        object.__setattr__(self, "dim", int(self.dim))


def dimension_of(domain: Any) -> int:
    if not isinstance(domain, Domain):
        raise form_error(f"Expected a hc.Domain(dim) as the first argument, not {type(domain).__name__}.")
    return domain.dim


@dataclass(frozen=True)
class Space:
    """Polynomials on each entity of one kind: "cell", "facet", "edge" (3D only), "vertex" or "global"."""

    dim: int
    kind: str
    degree: int
    shape: tuple[int, ...]
    symmetric: bool
    zero_mean: bool
    domain: Domain = field(repr=False, compare=False)

    @property
    def modes(self) -> range:
        """The functions of the entity's hierarchical basis that one component uses."""
        return range(int(self.zero_mean), monomials.count(entity_dimension(self.kind, self.dim), self.degree))

    @property
    def component_map(self) -> list[int]:
        """The independent component behind each entry of the flattened tensor."""
        numbers: dict[tuple[int, ...], int] = {}
        indices = product(*map(range, self.shape))
        return [numbers.setdefault(tuple(sorted(i)) if self.symmetric else i, len(numbers)) for i in indices]

    @property
    def components(self) -> int:
        return max(self.component_map) + 1

    def __str__(self) -> str:
        notes = [f"shape {self.shape}"] * bool(self.shape)
        notes += ["symmetric"] * self.symmetric + ["zero mean"] * self.zero_mean
        return ", ".join([f"{self.kind} P{self.degree}", *notes])


def _space(domain: Domain, kind: str, degree: int, shape: Any, symmetric: bool, zero_mean: bool) -> Space:
    if isinstance(degree, Integral) and degree == -1:  # the empty space, as P(k - 2) is for k = 1
        degree, zero_mean = 0, True
    dim, degree, shape = dimension_of(domain), whole_number(degree, "The degree"), tensor_shape(shape)
    if degree > MAX_DEGREE[dim]:
        raise form_error(f"Degree {degree} is beyond the limit of {MAX_DEGREE[dim]} in {dim}D.")
    if symmetric and (len(shape) != 2 or shape[0] != shape[1]):
        raise form_error(f"symmetric=True needs a square matrix shape such as ({dim}, {dim}), not {shape}.")
    return Space(dim, kind, 0 if kind == "vertex" else degree, shape, bool(symmetric), bool(zero_mean), domain)


def CellSpace(domain: Domain, degree: int, shape: Any = (), symmetric: bool = False, zero_mean: bool = False) -> Space:
    """Polynomials of total degree at most `degree` on each cell."""
    return _space(domain, "cell", degree, shape, symmetric, zero_mean)


def FacetSpace(domain: Domain, degree: int, shape: Any = (), symmetric: bool = False, zero_mean: bool = False) -> Space:
    """Polynomials on each facet, shared by the two cells that meet there."""
    return _space(domain, "facet", degree, shape, symmetric, zero_mean)


def EntitySpace(
    domain: Domain, entity_dim: int, degree: int = 0, shape: Any = (), symmetric: bool = False, zero_mean: bool = False
) -> Space:
    """Polynomials on each vertex (0), edge (1), facet or cell. On a vertex, every degree gives one value."""
    dim = dimension_of(domain)
    kinds = {1: "edge", 0: "vertex", dim - 1: "facet", dim: "cell"}
    if whole_number(entity_dim, "entity_dim") not in kinds:
        raise form_error(f"A {dim}D mesh has no entities of dimension {entity_dim}.")
    return _space(domain, kinds[entity_dim], degree, shape, symmetric, zero_mean)


def GlobalSpace(domain: Domain, shape: Any = ()) -> Space:
    """One number for the whole mesh, such as a Lagrange multiplier."""
    return _space(domain, "global", 0, shape, False, False)


def PatchSpace(domain: Domain, degree: int, shape: Any = (), symmetric: bool = False) -> Space:
    """One polynomial across all the cells of a patch. Outside a patch solver, the mesh is the patch."""
    return _space(domain, "global", degree, shape, symmetric, False)


@dataclass(frozen=True, init=False)
class MixedSpace:
    """Named spaces, in order. The names are those of the solution's fields."""

    members: tuple[tuple[str, Space], ...]

    def __init__(self, /, **named_spaces: Space) -> None:
        for name, space in named_spaces.items():
            if not isinstance(space, Space):
                raise form_error(f"MixedSpace: {name!r} must be a space such as hc.CellSpace(domain, k).")
        if len({space.dim for space in named_spaces.values()}) != 1:
            raise form_error("MixedSpace needs one or more spaces, all on domains of the same dimension.")
        object.__setattr__(self, "members", tuple(named_spaces.items()))

    def __iter__(self) -> Iterator[tuple[str, Space]]:
        return iter(self.members)
