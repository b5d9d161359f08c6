"""What a linear solver may ask about an assembled matrix."""

from __future__ import annotations

from functools import partial

import numpy as np

from hybridc_runtime.assembly.assembler import Assembler
from hybridc_runtime.assembly.binding import Bound
from hybridc_runtime.assembly.dilation import dilation_of
from hybridc_runtime.assembly.modes import Modes
from hybridc_runtime.solvers.structure import Structure


def structure_of(assembler: Assembler, data: Bound, state: np.ndarray | None = None) -> Structure:
    """Of the matrix that was assembled with these data, at this state."""
    return structure_of_modes(Modes(assembler, data, state))


def structure_of_modes(modes: Modes) -> Structure:
    assembler = modes.assembler
    free, manifest = assembler.numbering.free, assembler.compiled.manifest
    return Structure(
        assembler.compiled.dim,
        assembler.symmetric,
        lambda: modes.rows.unknowns,
        lambda: modes.linear_functions()[:free],
        lambda: modes.near_null_space[:free],
        lambda: modes.mode_coefficients,
        partial(dilation_of, modes),
        all(modes.fields[field].plain for field, _ in modes.blocks),
        manifest.get("imaginary_rows", 1) if manifest.get("complex_linear") else 0,
    )
