"""Named sets of cells and of facets."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from hybridc_runtime.arrays import frozen, sorted_unique
from hybridc_runtime.checks import did_you_mean
from hybridc_runtime.entities import Tag
from hybridc_runtime.errors import DataError, HybridcWarning
from hybridc_runtime.ragged import Ragged

BOUNDARY = "boundary"
Tags = Tag | Collection[Tag]  # several mean their union
Members = np.ndarray | Collection[int] | Collection[bool]  # numbers, or a mask
Predicate = Callable[[np.ndarray], Any]  # of centroids, in the shape (dim, n)
Selection = Members | Predicate
Loops = Ragged | np.ndarray | Iterable[Collection[int]]
CellTags = Mapping[Any, Members]  # keys are tags; a Mapping of narrower keys would not pass for Mapping[Tag, ...]
FacetTags = Mapping[Any, Loops]


def as_tag(tag: object) -> Tag:
    if isinstance(tag, str):
        return str(tag)
    if isinstance(tag, int | np.integer) and not isinstance(tag, bool):
        return int(tag)
    raise DataError(f"a tag is a string or a whole number, not {tag!r}")


def as_selection(chosen: Members | bool, count: int, what: str) -> np.ndarray:
    """A mask or a list of indices as sorted distinct indices. `what` is "cell" or "facet"."""
    array = np.asarray(list(chosen) if isinstance(chosen, set | frozenset) else chosen)
    if array.dtype == bool:
        if array.shape not in ((), (count,)):
            raise DataError(f"a mask needs one entry for each of the {count} {what}s, not the shape {array.shape}")
        return frozen(np.flatnonzero(np.broadcast_to(array, count)), np.int32)
    if array.size and (array.dtype.kind not in "iu" or array.ndim > 1):
        raise DataError(f"expected {what} numbers or a mask, not {array.dtype} values of shape {array.shape}")
    outside = array[(array < 0) | (array >= count)] if array.size else array.ravel()
    if len(outside):
        raise DataError(f"there is no {what} {outside[0]}: the mesh has {count} {what}s")
    return frozen(sorted_unique(array), np.int32)


def select_by_centroid(predicate: Predicate, centroids: np.ndarray, what: str) -> np.ndarray:
    result = predicate(centroids.T.copy())
    mask = np.asarray(result)
    if mask.dtype != bool:
        raise DataError(f"the predicate must return True or False for each {what}, not {mask.dtype} values")
    if not mask.shape and result is not True:
        message = (
            f"the predicate gave one {mask} for all {what}s. Is np.isclose meant for np.allclose, or axis=0 missing?"
        )
        warnings.warn(message, HybridcWarning, stacklevel=3)
    return as_selection(mask, len(centroids), what)


def look_up(tags: Mapping[Tag, np.ndarray], tag: Tags, what: str, others: Mapping[Tag, np.ndarray]) -> np.ndarray:
    """The members of a tag, or of any of several. `others` are the tags of the other kind."""
    if isinstance(tag, tuple | list | set | frozenset):
        members = [look_up(tags, one, what, others) for one in tag]
        return frozen(sorted_unique(np.concatenate([np.zeros(0, np.int32), *members])), np.int32)
    tag = as_tag(tag)
    if tag in tags:
        return tags[tag]
    known = f"its {what} tags are {', '.join(map(repr, tags))}" if tags else f"it has no {what} tags"
    hint = did_you_mean(tag, tags)
    if tag in others:
        hint = f" {tag!r} tags {'facets, for ds, dS, dF and DirichletBC' if what == 'cell' else 'cells, for dx'}"
    raise DataError(f"the mesh has no {what} tag {tag!r}; {known}.{hint}")


def inherited(tags: Mapping[Tag, np.ndarray], parents: np.ndarray, num_parents: int) -> dict[Tag, np.ndarray]:
    """The tags of entities that each come from one parent, or from none (-1)."""
    result = {}
    for tag, members in tags.items():
        mask = np.zeros(num_parents + 1, bool)
        mask[members] = True
        result[tag] = np.flatnonzero(mask[parents])
    return result
