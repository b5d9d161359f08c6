"""The sets of entities that a problem's kernels name by tags, as they were when its solver was made."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hybridc_runtime.assembly.manifest import Compiled, Kernel
from hybridc_runtime.assembly.sets import Targets, companion, members_of, region_of, targets_of
from hybridc_runtime.entities import Mask, entity_dimension
from hybridc_runtime.fields.region import Region
from hybridc_runtime.mesh import Mesh


class TaggedSets:
    """A set is an array with a truth value for each entity of its kind."""

    def __init__(self, compiled: Compiled, mesh: Mesh) -> None:
        self.compiled, self.mesh = compiled, mesh
        self._masks: dict[Mask, np.ndarray] = {}
        self._targets: dict[Kernel, Targets] = {}
        self._regions: dict[tuple[Mask, int], Region] = {}

    def mask(self, mask: Mask) -> np.ndarray:
        if mask not in self._masks:
            self._masks[mask] = members_of(self.mesh, mask)
        return self._masks[mask]

    def replace(self, mask: Mask, members: np.ndarray) -> None:
        """For a part of a mesh, whose own tags do not tell all."""
        self._masks[mask] = members

    def read_tags(self) -> None:
        """Look up every set now, so that unknown tags are reported early and later tagging is harmless."""
        kernels = self.compiled.kernels.values()
        masks = dict.fromkeys(mask for kernel in kernels for mask in kernel.all_masks())
        for mask in (*masks, *filter(None, map(companion, masks))):
            self.mask(mask)
        for kernel in kernels:
            if (space := kernel.fills) and space.on and kernel.support:
                split = self.mask(space.split) if space.split else None
                self._targets[kernel] = targets_of(self.mesh, self.mask(kernel.support[0]), space.on, split)
        homes = [space.on for space in self.compiled.fields if space.on]
        homes += [mask for mask in masks if mask.where == "on"]
        entries = self.compiled.manifest["entries"]
        dimensions = {entity_dimension(entry["kind"], self.mesh.dim) for entry in entries if "kind" in entry}
        self._regions = {(on, d): region_of(self.mesh, on, d) for on in set(homes) for d in dimensions}

    def region(self, on: Mask, dimension: int) -> Region | None:
        """That of an on=, for a field on the entities of a dimension."""
        return self._regions.get((on, dimension))

    def targets(self, kernel: Kernel) -> Targets | None:
        """For a kernel that fills a field with on=."""
        return self._targets.get(kernel)

    def mask_in(self, kernel: Kernel, mask: Mask) -> np.ndarray:
        """A set as one kernel sees it: the support of one that fills a field with on= is its targets."""
        targets = self.targets(kernel)
        return targets.entities if targets and mask in (kernel.support or ()) else self.mask(mask)

    def cells_touching(self, masks: tuple[Mask, ...]) -> np.ndarray:
        dim = self.mesh.dim
        touching = np.zeros(self.mesh.num_cells + 1, bool)  # the last entry takes the -1 of a missing neighbour
        for mask in (*masks, *filter(None, map(companion, masks))):
            members = np.flatnonzero(self.mask(mask))
            if mask.kind == "facet":
                members = self.mesh.facet_cells[members]
            elif mask.kind != "cell":
                members = self.mesh.faces(entity_dimension(mask.kind, dim), dim).take(members).values
            touching[members] = True
        return touching[:-1]

    @cached_property
    def fields_present(self) -> np.ndarray | None:
        """For each cell, a bit for each field that lives on some tags only and touches it; None without such fields."""
        masks = {index: space.on for index, space in enumerate(self.compiled.fields) if space.on}
        bits = [self.cells_touching((mask,)) * np.uint64(1 << index) for index, mask in masks.items()]
        return np.bitwise_or.reduce(bits) if bits else None
