"""A mesh as the kernels see it: its entities by kind, its geometry, and the sets that its tags name."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.assembly.geometry import MeshGeometry
from hybridc_runtime.assembly.manifest import Compiled, Kernel
from hybridc_runtime.assembly.tagged_sets import TaggedSets
from hybridc_runtime.entities import entity_dimension
from hybridc_runtime.errors import DataError, Mention
from hybridc_runtime.mesh import Mesh, Ragged

MAX_FACETS = 4096


class MeshView:
    """`patches` gives each cell's patch, for the unknowns of a GlobalSpace or PatchSpace; by default there is one."""

    def __init__(self, compiled: Compiled, mesh: Mesh, patches: np.ndarray | None = None) -> None:
        self.compiled, self.mesh = compiled, mesh
        self.patches = np.zeros(mesh.num_cells, np.int32) if patches is None else patches
        self.is_whole = patches is None and not mesh.is_distributed  # and not some patches, or a rank's part
        if (most := mesh.cell_facets.counts.max()) > MAX_FACETS:
            cell = Mention.of("cell", int(mesh.cell_facets.counts.argmax()))
            raise DataError(cell.capitalized(), f" has {most} facets; the limit is {MAX_FACETS}. Split that cell.")
        self._counts: dict[str, tuple[np.ndarray, bool]] = {}
        for kind in compiled.kinds:
            counts = self.cell_entities(kind).counts
            self._counts[kind] = counts, bool(counts.min() == counts.max())
        self.geometry = MeshGeometry(compiled, mesh)
        self.sets = TaggedSets(compiled, mesh)

    def dimension(self, kind: str) -> int:
        return entity_dimension(kind, self.mesh.dim)

    def count(self, kind: str) -> int:
        return int(self.patches.max(initial=0)) + 1 if kind == "global" else self.mesh.num_faces(self.dimension(kind))

    def cell_entities(self, kind: str) -> Ragged:
        return self.mesh.cell_facets if kind == "facet" else self.mesh.faces(self.mesh.dim, self.dimension(kind))

    def entity_counts(self, kind: str) -> np.ndarray:
        return self._counts[kind][0]

    def is_uniform(self, kind: str) -> bool:
        """Whether all cells have equally many entities of a kind."""
        return self._counts[kind][1]

    def representatives(self, kind: str) -> np.ndarray | None:
        return None if kind in ("cell", "global") else self.mesh.identified(self.dimension(kind))

    def chosen_items(self, kernel: Kernel, cells: np.ndarray) -> np.ndarray | None:
        """A mask of the items (columns of `cells`) that a kernel runs on, or None for all. Subclasses narrow it."""
        return None

    @cached_property
    def interfaces(self) -> np.ndarray:
        """For each interior or periodic facet, its two places in mesh.cell_facets.values, the "+" side first."""
        facets, twins = self.mesh.cell_facets.values, self.representatives("facet")
        facets = facets if twins is None else twins[facets]
        slots = np.empty((2, self.mesh.num_facets), np.int64)
        slots[:] = -1
        slots[0, facets] = everything = np.arange(len(facets))
        others = everything[slots[0, facets] != everything]
        slots[1, facets[others]] = others
        slots = slots[:, slots[1] >= 0]
        return np.stack([slots.min(axis=0), slots.max(axis=0)])

    @cached_property
    def patch_frames(self) -> np.ndarray:
        """On each cell, a matrix whose first row is the centre of its patch, and the rest the patch's scaled axes."""
        corners, dim = self.mesh.faces(self.mesh.dim, 0), self.mesh.dim
        patches, x = self.patches[corners.owners], self.mesh.points[corners.values].T
        counts = np.maximum(np.bincount(patches), 1)
        centres = np.array([np.bincount(patches, axis) / counts for axis in x])
        x = x - centres[:, patches]
        covariances = np.array([[np.bincount(patches, a * b) / counts for a in x] for b in x]).T
        variances, axes = np.linalg.eigh(covariances)
        variances = np.maximum(variances, 1e-15 * variances[:, -1:] + np.finfo(float).tiny)
        frames = axes.swapaxes(1, 2) / np.sqrt(variances)[:, :, None]
        return np.concatenate([centres.T.reshape(-1, 1, dim), frames], axis=1)[self.patches]
