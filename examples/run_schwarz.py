"""Precondition conjugate gradients for HHO with additive Schwarz on vertex stars, and a coarse level."""

from pathlib import Path
from types import ModuleType

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, factorized

import hybridc as hc


class Schwarz:
    """A `linear_solver` for a form with a Dirichlet condition on "boundary", which on a patch is the patch's."""

    def __init__(self, form: ModuleType, mesh: hc.Mesh, coarse_level: bool = True, **data: object) -> None:
        rows, columns, values, constants = [], [], [], []
        for stack in hc.PatchSolver(form, hc.Patches.vertex_stars(mesh)).stacks(**data):
            row, column = np.broadcast_arrays(stack.dofs[:, :, None], stack.dofs[:, None, :])
            rows.append(row.ravel())
            columns.append(column.ravel())
            values.append(np.linalg.inv(stack.matrix).ravel())
            constants.append(stack.dofs[stack.degrees == 0])
        self.local_inverses = sp.csr_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))
        self.constants = np.unique(np.concatenate(constants)) if coarse_level else None
        self.iterations = 0

    def __call__(self, matrix: sp.csr_matrix, rhs: np.ndarray) -> np.ndarray:
        preconditioner = aslinearoperator(self.local_inverses)
        if self.constants is not None:  # an exact solve on the functions that are constant on each facet
            select = sp.identity(len(rhs), format="csr")[self.constants]
            coarse = (select @ matrix @ select.T).tocsc()
            inverse = LinearOperator(coarse.shape, factorized(coarse))
            preconditioner += aslinearoperator(select.T) @ inverse @ aslinearoperator(select)
        steps: list[None] = []
        x, _ = cg(matrix, rhs, rtol=1e-8, M=preconditioner, callback=lambda _: steps.append(None))
        self.iterations = len(steps)
        return x  # the Solver checks its residual


def iterations(mesh: hc.Mesh, k: int, coarse_level: bool) -> int:
    poisson = hc.compile(Path(__file__).with_name("poisson_hho.py"), dim=mesh.dim, k=k)
    schwarz = Schwarz(poisson, mesh, coarse_level, f=0, g=0)
    poisson.Solver(mesh, linear_solver=schwarz).solve(f=1, g=lambda x: x[0] * x[1])
    return schwarz.iterations


def main(k: int = 1) -> None:
    print(f"Iterations to a residual of 1e-8, k = {k}\n{'cells':>7}{'stars':>8}{'stars and coarse level':>25}")
    for n in (8, 16, 32, 64):
        mesh = hc.meshes.voronoi_square(n)
        print(f"{mesh.num_cells:>7}{iterations(mesh, k, False):>8}{iterations(mesh, k, True):>25}")


if __name__ == "__main__":
    main()
