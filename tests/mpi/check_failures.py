"""What fails on one rank is raised on all, and what is unsupported is refused by name."""

import pickle

import numpy as np
import pytest
from exact_solutions import example

import hybridc as hc


def test_a_users_exception_reaches_all_ranks(comm, mesh, diffusion):
    class Unpicklable(LookupError):
        pass

    def failing(kind):
        def function(x):
            if comm.rank == comm.size - 1:
                raise kind("mine")
            return x[0]

        return function

    solver = diffusion.Solver(mesh, comm=comm)
    with pytest.raises(ZeroDivisionError, match="mine"):
        solver.solve(f=failing(ZeroDivisionError))
    with pytest.raises(LookupError, match="mine"):
        solver.solve(w=failing(Unpicklable))
    solution = solver.solve()
    with pytest.raises(ValueError, match="mine"):
        solution["u"].l2_error(failing(ValueError))
    assert solution["jumps"] == pytest.approx(diffusion.Solver(mesh).solve()["jumps"])


@pytest.mark.parametrize(("value", "error"), [(np.nan, hc.DataError), (0, hc.SolveError)])
def test_errors_name_the_cell_of_the_whole_mesh(comm, mesh, value, error):
    mu, cell = np.ones(mesh.num_cells), mesh.num_cells - 2
    mu[cell] = value
    with pytest.raises(error, match=rf"cell {cell}\b"):
        example("elasticity_hho", dim=2, k=1).Solver(mesh, comm=comm).solve(f=0, g=0, mu=mu)


def test_bad_arguments(comm, mesh, diffusion, folder):
    with pytest.raises(hc.DataError, match="different meshes"):
        diffusion.Solver(hc.meshes.voronoi_square(3 + comm.rank), comm=comm)
    with pytest.raises(hc.DataError, match="rank 0 gave NoneType"):
        diffusion.Solver(mesh if comm.rank else None, comm=comm)
    with pytest.raises(hc.DataError, match="mpi4py communicator"):
        diffusion.Solver(mesh, comm=4)
    with pytest.raises(hc.DataError, match="no cell tag 'corner'"):
        diffusion.Solver(hc.meshes.unit_square(3), comm=comm)
    with pytest.raises(hc.DataError, match="does not use petsc_options"):
        diffusion.Solver(mesh, "direct", comm=comm, petsc_options={"ksp_rtol": 0.1})
    solver = diffusion.Solver(mesh, comm=comm)
    with pytest.raises(hc.DataError, match=f"whole mesh has {mesh.num_cells} cells"):
        solver.solve(kappa=np.ones(1000) if comm.rank else 1)
    with pytest.raises(hc.DataError, match="do not cover"):
        solver.solve(kappa={"rest": 1})
    with pytest.raises(hc.HybridcError, match="does not exist"):
        solver.solve().write(folder / "absent" / "u.pvtu")


def test_refusals(comm, mesh, diffusion, folder):
    solver = diffusion.Solver(mesh, comm=comm)
    solution, part = solver.solve(), solver.mesh
    other = example("poisson_hho", dim=2, k=1).Solver(hc.meshes.unit_square(4), comm=comm)
    attempts = {
        "callable linear_solver": lambda: diffusion.Solver(part, lambda matrix, rhs: rhs),
        "pickling": lambda: pickle.dumps(solution),
        "field.plot": solution["u"].plot,
        "mesh.plot": part.plot,
        "mesh.write": lambda: part.write(folder / "mesh.vtu"),
        "mesh.submesh": lambda: part.submesh([0]),
        "refine": lambda: hc.meshes.refine(part, [0]),
        "another distributed mesh": lambda: other.solve(f=solution["u"], g=0),
        "from a data function": lambda: solver.solve(f=lambda x: solution["u"](x)),
    }
    for name, attempt in attempts.items():
        with pytest.raises(hc.HybridcError, match=f"{name}.* is not supported under MPI"):
            attempt()


def test_dirichlet_vertices_beyond_the_ghosts_are_refused(comm):
    domain, mesh = hc.Domain(2), hc.meshes.voronoi_square(10)
    vertices = hc.EntitySpace(domain, 0)
    p, q = hc.TrialFunction(vertices), hc.TestFunction(vertices)

    @hc.local_operator(hc.CellSpace(domain, 0))
    def mean(r, w, p):
        return r * w * hc.dV == p * w * hc.dV

    a = p * q * hc.dV + hc.jump(mean(p)) * hc.jump(mean(q)) * hc.dS
    smoothing = hc.compile(hc.Problem(a == q * hc.dV, bcs=[hc.DirichletBC(p, 2, "pins")]))
    mesh.tag_facets("pins", np.arange(0, mesh.num_facets, 5))
    for method in ("auto", "direct"):
        with pytest.raises(hc.DataError, match="vertex unknowns with a DirichletBC is not supported"):
            smoothing.Solver(mesh, method, comm=comm).solve()


def test_edge_unknowns_on_a_periodic_mesh_are_refused(comm, wireframe):
    with pytest.raises(hc.DataError, match="periodic 3D mesh is not supported"):
        wireframe.Solver(hc.meshes.unit_cube(3, cell="hex").periodic("front", "back"), comm=comm)
