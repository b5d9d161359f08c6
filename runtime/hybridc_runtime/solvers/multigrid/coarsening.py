"""What a step to a coarser level consists of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hybridc_runtime.solvers.compiled import Native
from hybridc_runtime.solvers.team import Team


@dataclass(frozen=True)
class Coarsening:
    """Coarse unknowns come in blocks of one size; a column of the prolongation may be empty to fill a block."""

    prolongation: sp.csr_matrix
    modes: np.ndarray  # (coarse nodes, block, modes): the near-null space in the coarse unknowns
    keeps_modes: bool = True  # whether the prolongation turns these into the fine modes exactly


def coarsening_library(team: Team) -> Native:
    return Native(team, ("multigrid/vertices.c", "multigrid/aggregation.c"), ("multigrid/coarsening.h",))
