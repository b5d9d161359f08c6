"""Voronoi meshes of the unit square and cube."""

from itertools import chain

import numpy as np

from hybridc_runtime.arrays import check_size, dot, offsets_from, pair_keys
from hybridc_runtime.errors import MeshError
from hybridc_runtime.mesh.core import Mesh
from hybridc_runtime.mesh.generators.boxes import positive_count, tag_box_sides
from hybridc_runtime.mesh.geometry.measures import facet_moments
from hybridc_runtime.mesh.repairs.construction import finished, mended
from hybridc_runtime.mesh.repairs.draft import Draft
from hybridc_runtime.ragged import Ragged


def random_voronoi(num_cells: int, dim: int = 2, *, seed: int | np.random.Generator | None = 0, lloyd: int = 0) -> Mesh:
    """The Voronoi cells of random sites in the unit square or cube.

    Each of the `lloyd` steps moves the sites to their cells' centroids, which makes the cells rounder and more even.

    Args:
        num_cells: The number of sites.
        dim: 2 or 3.
        seed: For NumPy's generator of random numbers.
        lloyd: The number of relaxation steps.
    """
    num_cells = positive_count(num_cells, "num_cells")
    if not isinstance(dim, int | np.integer) or dim not in (2, 3):
        raise MeshError(f"dim must be 2 or 3, not {dim!r}")
    if not isinstance(lloyd, int | np.integer) or lloyd < 0:
        raise MeshError(f"lloyd must be a whole number of steps, not {lloyd!r}")
    check_size(num_cells * (6 if dim == 2 else 82), "corners")
    try:
        sites = np.random.default_rng(seed).random((num_cells, dim))
    except (TypeError, ValueError) as error:
        raise MeshError(f"{seed!r} cannot be a seed: {error}") from None
    for _ in range(lloyd):
        sites = Mesh(*_voronoi_draft(sites).joined()).cell_centroids
    # Relaxed sites come close to sharing spheres, so the vertices may need the usual cleaning.
    return tag_box_sides(finished(mended(Mesh, _voronoi_draft(sites), repair=False)[1], {}, {}))


def _voronoi_draft(sites: np.ndarray) -> Draft:
    count, dim = sites.shape
    points, facets, pairs, everyone = _clipped_diagram(sites)
    directions = everyone[pairs[:, 1]] - everyone[pairs[:, 0]]
    inward = dot(facet_moments(points, facets)[0].T, directions.T) < 0
    sides = np.flatnonzero(pairs.ravel() < count)
    sides = sides[np.argsort(pairs.ravel()[sides], kind="stable")]
    cells, loops = pairs.ravel()[sides], facets.take(sides // 2).reversed(inward[sides // 2] != (sides % 2 == 1))
    cell_offsets = offsets_from(np.bincount(cells))
    if dim == 3:
        return Draft.of(points, loops, cell_offsets)
    tails, heads = pair_keys(cells, loops.values[::2]), pair_keys(cells, loops.values[1::2])
    order = np.argsort(tails)
    successors = order[np.searchsorted(tails[order], heads)]
    if not (tails[successors] == heads).all() or np.bincount(successors).max() > 1:
        raise MeshError("the Voronoi diagram of these sites is degenerate; try another seed")
    chains = Ragged.from_chains(cell_offsets[:-1], successors)
    return Draft.of(points, chains.with_values(loops.values[::2][chains.values]))


def _clipped_diagram(sites: np.ndarray) -> tuple[np.ndarray, Ragged, np.ndarray, np.ndarray]:
    """Vertices, facets, the two sites of each facet, and the sites followed by their mirror images.

    The image of a site in a wall makes that wall a facet of its cell. Only sites near a wall need one.
    """
    from scipy.spatial import Voronoi

    count, dim = sites.shape
    reach = 3 * count ** (-1 / dim)
    while True:
        walls = [(axis, level) for axis in range(dim) for level in (0.0, 1.0)]
        near = [np.flatnonzero(np.abs(sites[:, axis] - level) < reach) for axis, level in walls]
        images = [
            np.where(np.arange(dim) == axis, 2 * level - sites[n], sites[n]) for (axis, level), n in zip(walls, near)
        ]
        everyone = np.vstack([sites, *images])
        diagram = Voronoi(everyone - 0.5)
        ridges = diagram.ridge_vertices
        facets = Ragged.from_counts(np.fromiter(map(len, ridges), int), np.fromiter(chain.from_iterable(ridges), int))
        ours = np.flatnonzero(diagram.ridge_points.min(axis=1) < count)
        points, facets, pairs = diagram.vertices + 0.5, facets.take(ours), diagram.ridge_points[ours]
        if reach > 1 or (facets.values.min() >= 0 and np.abs(diagram.vertices[facets.values]).max() < 0.5 + 1e-9):
            break
        reach *= 2
    wall_of_site = np.repeat(np.arange(-1, len(walls)), [count, *map(len, near)])
    for wall, (axis, level) in enumerate(walls):
        points[facets.take(np.flatnonzero(wall_of_site[pairs.max(axis=1)] == wall)).values, axis] = level
    return points, facets, pairs, everyone
