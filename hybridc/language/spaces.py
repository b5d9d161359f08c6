"""Domains and broken polynomial spaces. None of them names a mesh."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Integral
from typing import NamedTuple

import numpy as np

from hybridc.language.location import form_error
from hybridc.language.scalars import Scalar
from hybridc_runtime import monomials
from hybridc_runtime.entities import entity_dimension

# Beyond these, monomial moments no longer determine an orthonormal basis in double precision.
MAX_DEGREE = {2: 12, 3: 8}

Tags = tuple[str | int, ...]
TagsLike = str | int | Iterable[str | int]
ShapeLike = int | Sequence[int]


def whole_number(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise form_error(f"{what} must be a whole number, 0 or more, not {value!r}.")
    return int(value)


def tensor_shape(shape: object) -> tuple[int, ...]:
    given = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    extents = tuple(whole_number(extent, "Each entry of a shape") for extent in given)
    if 0 in extents:
        raise form_error(f"The shape {extents} has no components; a scalar has shape ().")
    return extents


def as_tags(tags: object) -> Tags:
    several = sorted(tags, key=repr) if isinstance(tags, (set, frozenset)) else tags
    several = several if isinstance(several, (tuple, list, range)) else (several,)
    if not all(isinstance(tag, (str, Integral)) and not isinstance(tag, bool) for tag in several):
        raise form_error(f"A tag is a name or a whole number, not {tags!r}.")
    return tuple(dict.fromkeys(str(tag) if isinstance(tag, str) else int(tag) for tag in several))


def independent_entries(shape: tuple[int, ...], symmetric: bool) -> list[int]:
    """The number of the independent entry behind each entry of the flattened tensor."""
    if symmetric and (len(shape) != 2 or shape[0] != shape[1]):
        raise form_error(f"symmetric=True needs a square matrix shape such as (2, 2), not {shape}.")
    numbers: dict[tuple[int, ...], int] = {}
    return [numbers.setdefault(tuple(sorted(i)) if symmetric else i, len(numbers)) for i in product(*map(range, shape))]


@dataclass(frozen=True)
class Datum:
    """The declaration of a Constant, a Coefficient or, with `memory`, a State."""

    name: str
    shape: tuple[int, ...]
    varying: bool
    default: tuple[float, ...] | None
    parts: int = 1  # of each number
    memory: bool = False
    symmetric: bool = False


@dataclass(frozen=True)
class Domain:
    """Any polygonal or polyhedral mesh.

    Args:
        dim: 2 or 3.
        dtype: `float`, or `complex` for complex unknowns and data.
    """

    dim: int
    dtype: type = float
    declared: dict[str, Datum] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if whole_number(self.dim, "The dimension") not in (2, 3):
            raise form_error(f"The dimension must be 2 or 3, not {self.dim}.")
        if self.dtype not in (float, complex, np.float64, np.complex128):
            raise form_error(f"dtype must be float or complex, not {self.dtype!r}.")
        object.__setattr__(self, "dim", int(self.dim))
        object.__setattr__(self, "dtype", complex if self.dtype in (complex, np.complex128) else float)


def dimension_of(domain: object) -> int:
    if not isinstance(domain, Domain):
        raise form_error(f"Expected a hc.Domain(dim) as the first argument, not {type(domain).__name__}.")
    return domain.dim


class Image(NamedTuple):
    """A real space under a linear map, whose `entries` hold a function of it. Without entries, the space itself."""

    source: Space
    entries: tuple[Scalar, ...] | None


@dataclass(frozen=True)
class Space:
    """Polynomials on each entity of one kind, as `CellSpace` and its kin make them. `V + W` is the sum of two.

    Attributes:
        kind: "cell", "facet", "edge" (3D only), "vertex" or "global".
        degree: the highest total degree of its functions.
        shape: that of its values.
    """

    dim: int
    kind: str
    degree: int
    shape: tuple[int, ...]
    symmetric: bool
    zero_mean: bool
    domain: Domain = field(repr=False, compare=False)
    on: Tags | None = None
    split: Tags | None = None
    tangential: bool = False
    images: tuple[Image, ...] = ()  # with any, the space is their sum
    parts: int = 1  # of each number: 2 on a complex domain

    @property
    def modes(self) -> range:
        """The functions of the entity's hierarchical basis that one component uses."""
        return range(int(self.zero_mean), monomials.count(entity_dimension(self.kind, self.dim), self.degree))

    @property
    def component_map(self) -> list[int]:
        """The component behind each entry of the flattened tensor; of a complex one, that of its real part."""
        return [self.parts * number for number in independent_entries(self.shape, self.symmetric)]

    @property
    def components(self) -> int:
        """How many real polynomials make up a function."""
        if self.tangential:
            return self.parts * entity_dimension(self.kind, self.dim)
        return max(self.component_map) + self.parts

    def __add__(self, other: Space) -> Space:
        if not isinstance(other, Space):
            raise form_error(f"A space can be added only to a space, not to {type(other).__name__}.")
        for name in ("dim", "parts", "kind", "shape", "on", "split"):
            if (ours := getattr(self, name)) != (theirs := getattr(other, name)):
                what = "domain" if name in ("dim", "parts") else f"{name}, not {ours!r} and {theirs!r}"
                raise form_error(f"A sum of spaces needs the same {what}.")
        if self.kind == "global":
            raise form_error("A sum takes spaces on cells, facets, edges or vertices, not a global one.")
        if not self.modes or not other.modes:
            return self if self.modes else other
        images = (image for each in (self, other) for image in each.images or [Image(real_everywhere(each), None)])
        return spanned(self, max(self.degree, other.degree), self.shape, tuple(images))

    def __str__(self) -> str:
        notes = [f"shape {self.shape}"] * bool(self.shape) + ["complex"] * (self.parts > 1)
        notes += ["symmetric"] * self.symmetric + ["zero mean"] * self.zero_mean + ["tangential"] * self.tangential
        notes += [f"{name} {tags}" for name, tags in (("on", self.on), ("split", self.split)) if tags]
        return ", ".join([f"{self.kind} {'part of ' * bool(self.images)}P{self.degree}", *notes])


def real_everywhere(space: Space) -> Space:
    return replace(space, on=None, split=None, parts=1)


def spanned(like: Space, degree: int, shape: tuple[int, ...], images: tuple[Image, ...]) -> Space:
    _check_degree(like.dim, degree)
    return replace(like, degree=degree, shape=shape, symmetric=False, zero_mean=False, tangential=False, images=images)


def _check_degree(dim: int, degree: int) -> None:
    if degree > MAX_DEGREE[dim]:
        raise form_error(f"Degree {degree} is beyond the limit of {MAX_DEGREE[dim]} in {dim}D.")


def _some_tags(name: str, tags: TagsLike | None) -> Tags | None:
    if tags is not None and not as_tags(tags):
        raise form_error(f"{name}= is empty. Name a tag, or leave {name}= out.")
    return None if tags is None else as_tags(tags)


def _space(
    domain: Domain,
    kind: str,
    degree: int,
    shape: ShapeLike,
    symmetric: bool,
    zero_mean: bool,
    on: TagsLike | None,
    split: TagsLike | None = None,
    tangential: bool = False,
) -> Space:
    if isinstance(degree, Integral) and degree == -1:  # the empty space, as P(k - 2) is for k = 1
        degree, zero_mean = 0, True
    dim, degree, shape = dimension_of(domain), whole_number(degree, "The degree"), tensor_shape(shape)
    _check_degree(dim, degree)
    independent_entries(shape, symmetric)
    if tangential and (kind not in ("facet", "edge") or shape != (dim,)):
        raise form_error(f"tangential=True needs a space on facets or edges with shape=({dim},).")
    if split is not None and kind != "facet":
        raise form_error("split= needs a space on facets, since only a facet has two sides.")
    tags = _some_tags("on", on), _some_tags("split", split)
    degree, parts = 0 if kind == "vertex" else degree, 2 if domain.dtype is complex else 1
    return Space(dim, kind, degree, shape, bool(symmetric), bool(zero_mean), domain, *tags, bool(tangential), (), parts)


def CellSpace(
    domain: Domain,
    degree: int,
    shape: ShapeLike = (),
    symmetric: bool = False,
    zero_mean: bool = False,
    *,
    on: TagsLike | None = None,
) -> Space:
    """Polynomials on each cell.

    Args:
        domain: the `Domain`.
        degree: the total degree; -1 gives the empty space.
        shape: that of the values, such as `(dim,)` for vectors.
        symmetric: whether the values are symmetric matrices.
        zero_mean: whether the constants are left out.
        on: cell tags. The functions are zero elsewhere, and have no unknowns there.
    """
    return _space(domain, "cell", degree, shape, symmetric, zero_mean, on)


def FacetSpace(
    domain: Domain,
    degree: int,
    shape: ShapeLike = (),
    symmetric: bool = False,
    zero_mean: bool = False,
    *,
    on: TagsLike | None = None,
    split: TagsLike | None = None,
    tangential: bool = False,
) -> Space:
    """Polynomials on each facet, shared by the two cells that meet there. The first arguments are `CellSpace`'s.

    Args:
        on: facet tags, or cell tags for the facets of those cells. The functions are zero elsewhere.
        split: tags of interior facets that get one polynomial for each side.
        tangential: whether the vectors lie in the facet. It needs `shape=(dim,)`.
    """
    return _space(domain, "facet", degree, shape, symmetric, zero_mean, on, split, tangential)


def EntitySpace(
    domain: Domain,
    entity_dim: int,
    degree: int = 0,
    shape: ShapeLike = (),
    symmetric: bool = False,
    zero_mean: bool = False,
    *,
    on: TagsLike | None = None,
    split: TagsLike | None = None,
    tangential: bool = False,
) -> Space:
    """Polynomials on each vertex, edge, facet or cell. The other arguments are `FacetSpace`'s.

    Args:
        entity_dim: 0 for vertices, where every degree gives one value, 1 for edges, and so on.
    """
    dim = dimension_of(domain)
    kinds = {1: "edge", 0: "vertex", dim - 1: "facet", dim: "cell"}
    if whole_number(entity_dim, "entity_dim") not in kinds:
        raise form_error(f"A {dim}D mesh has no entities of dimension {entity_dim}.")
    return _space(domain, kinds[entity_dim], degree, shape, symmetric, zero_mean, on, split, tangential)


def GlobalSpace(domain: Domain, shape: ShapeLike = (), *, on: TagsLike | None = None) -> Space:
    """One number or tensor for the whole mesh, such as a Lagrange multiplier.

    Args:
        on: cell tags. The function is zero elsewhere.
    """
    return _space(domain, "global", 0, shape, False, False, on)


def PatchSpace(
    domain: Domain, degree: int, shape: ShapeLike = (), symmetric: bool = False, *, on: TagsLike | None = None
) -> Space:
    """One polynomial across all the cells of a patch. Outside a patch solver, the mesh is the patch.

    The arguments are `CellSpace`'s.
    """
    return _space(domain, "global", degree, shape, symmetric, False, on)


@dataclass(frozen=True, init=False)
class MixedSpace:
    """Named spaces, in order. The names are those of the solution's fields.

    Example:
        `hc.MixedSpace(uT=hc.CellSpace(domain, 2), uF=hc.FacetSpace(domain, 1))`
    """

    members: tuple[tuple[str, Space], ...]

    def __init__(self, /, **named_spaces: Space) -> None:
        for name, space in named_spaces.items():
            if not isinstance(space, Space):
                raise form_error(f"MixedSpace: {name!r} must be a space such as hc.CellSpace(domain, k).")
        if len({(space.dim, space.parts) for space in named_spaces.values()}) != 1:
            raise form_error("MixedSpace needs one or more spaces, all on domains of the same dimension and dtype.")
        object.__setattr__(self, "members", tuple(named_spaces.items()))

    def __iter__(self) -> Iterator[tuple[str, Space]]:
        return iter(self.members)
