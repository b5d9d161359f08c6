"""Small operations on index arrays and on arrays of vectors."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hybridc_runtime.errors import MeshError

Indices = np.ndarray | Sequence[int]
INDEX_LIMIT = 2**31 - 1
EPSILON = float(np.finfo(np.float64).eps)


def frozen(values: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """A read-only C-contiguous array that nobody else can write to."""
    array = np.asarray(values)
    flags = array.flags
    if flags.writeable or not flags.owndata or not flags.c_contiguous or array.dtype != dtype:
        array = np.array(array, dtype=dtype, order="C")
        array.flags.writeable = False
    return array


def check_size(count: int, what: str) -> None:
    if count > INDEX_LIMIT:
        raise MeshError(f"the mesh would have {count:,} {what}; the limit is {INDEX_LIMIT:,}")


def as_indices(values: ArrayLike, what: str) -> np.ndarray:
    """Whole numbers as int32, refusing what a cast would change."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise MeshError(f"{what} must be whole numbers: {error}") from None
    if array.dtype == np.int32 or array.size == 0:
        return array.astype(np.int32, copy=False)
    if array.dtype.kind not in "iuf" or (array.dtype.kind == "f" and (array != np.floor(array)).any()):
        raise MeshError(f"{what} must be whole numbers of at most {INDEX_LIMIT:,}")
    for extreme in (array.min(), array.max()):
        if abs(float(extreme)) > INDEX_LIMIT:
            raise MeshError(f"{what} hold {extreme}, which is out of range")
    return array.astype(np.int32)


def offsets_from(counts: Indices) -> np.ndarray:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + count)."""
    offsets = offsets_from(counts)
    result = np.repeat(starts - offsets[:-1], counts)
    result += np.arange(offsets[-1])
    return result


def sorted_unique(values: np.ndarray) -> np.ndarray:
    """Like np.unique, whose hashing route is slow on long integer arrays."""
    values = np.sort(values, axis=None)
    return values[np.concatenate([[True], values[1:] != values[:-1]])] if len(values) else values


def first_appearance(keys: np.ndarray, *more_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number equal keys in order of first appearance. Returns each item's number and each number's first item."""
    if not len(keys):
        return np.zeros(0, np.int32), np.zeros(0, np.int64)
    order = np.argsort(keys)
    starts = _changes(keys[order])
    if any((_changes(other[order]) & ~starts).any() for other in more_keys):
        order = np.lexsort((*more_keys, keys))
        starts = np.logical_or.reduce([_changes(key[order]) for key in (keys, *more_keys)])
    first = np.minimum.reduceat(order, np.flatnonzero(starts))
    is_first = np.zeros(len(keys), bool)
    is_first[first] = True
    numbers = (np.cumsum(is_first, dtype=np.int32) - 1)[first]
    labels = np.empty(len(keys), np.int32)
    labels[order] = numbers[np.cumsum(starts, dtype=np.int32) - 1]
    return labels, np.flatnonzero(is_first)


def _changes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], values[1:] != values[:-1]])


def pair_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One int64 for each ordered pair of indices."""
    return (a.astype(np.int64) << 32) | b


def edge_keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One int64 for each unordered pair of indices."""
    return pair_keys(np.minimum(a, b), np.maximum(a, b))


def scrambled(indices: np.ndarray, stream: int) -> np.ndarray:
    """A reproducible random-looking uint64 for each index (the SplitMix64 finaliser)."""
    z = (indices.astype(np.uint64) + np.uint64((stream << 32) + 1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def best_in_groups(scores: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The position of the first highest score in each of the non-empty consecutive groups."""
    best = np.flatnonzero(scores == np.repeat(np.maximum.reduceat(scores, offsets[:-1]), np.diff(offsets)))
    return best[np.searchsorted(best, offsets[:-1])]


def batches(costs: np.ndarray, budget: int) -> list[slice]:
    """Consecutive slices whose costs each add up to about the budget."""
    bounds = [*np.flatnonzero(_changes(offsets_from(costs)[:-1] // budget)).tolist(), len(costs)]
    return [slice(start, stop) for start, stop in zip(bounds, bounds[1:]) if stop > start]


def components(size: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Label the connected components of the graph with edges (a, b), in order of first appearance."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(a), bool), (a, b)), shape=(size, size))
    return first_appearance(connected_components(graph, directed=False)[1])[0]


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The cross product of vectors whose components run along the first axis; a scalar in 2D."""
    if len(a) == 2:
        return a[0] * b[1] - a[1] * b[0]
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of vectors whose components run along the first axis."""
    total = a[0] * b[0]
    for axis in range(1, len(a)):
        total += a[axis] * b[axis]
    return total


def norm(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))


def unit(a: np.ndarray) -> np.ndarray:
    """The directions of vectors; zero stays zero."""
    length = norm(a)
    return a / np.where(length == 0, 1, length)


def gather(points: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The points at `indices`, with their components along the first axis."""
    return np.ascontiguousarray(np.moveaxis(points.take(indices, axis=0), -1, 0))
