"""Local problems on overlapping sets of cells.

The kernels of the whole mesh run on the disjoint union of a chunk of patches, whose matrix is block diagonal.
"""

from hybridc_runtime.patches.sets import Patches

__all__ = ["Patches"]
