import tracemalloc

import numpy as np
import pytest
from exact_solutions import example

import hybridc as hc
from hybridc import dE, dV, dx

MESH = hc.meshes.voronoi_square(4)


def assert_blocks_of_the_whole(form, patches, condense=True, **data):
    whole = form.Solver(patches.mesh, condense=condense).assemble(**data)
    matrix, solver = whole.matrix.toarray(), hc.PatchSolver(form, patches, condense=condense)
    systems = {system.index: system for system in solver.systems(**data)}
    assert list(systems) == [i for i, cells in enumerate(patches) if len(cells)]
    for system in systems.values():
        assert np.allclose(system.matrix, matrix[np.ix_(system.dofs, system.dofs)], rtol=0, atol=1e-11)
        assert np.allclose(system.rhs, whole.rhs[system.dofs], rtol=0, atol=1e-12)
        assert np.array_equal(system.sparse_matrix.toarray(), system.matrix)
    assert set(np.concatenate([system.dofs for system in systems.values()])) == set(range(len(matrix)))
    for stack in solver.stacks(**data):
        own = [systems.pop(index) for index in stack.index]
        for name in ("matrix", "rhs", "dofs", "degrees"):
            assert np.array_equal(getattr(stack, name), [getattr(system, name) for system in own])
        assert np.allclose(stack.sparse_matrix @ stack.rhs.ravel(), (stack.matrix @ stack.rhs[..., None]).ravel())
    assert not systems


@pytest.mark.parametrize("condense", [True, False])
@pytest.mark.parametrize("kind", ["vertex_stars", "facets"])
@pytest.mark.parametrize(
    "mesh",
    [MESH, hc.meshes.unit_square(3).periodic("left", "right"), hc.meshes.random_voronoi(8, 3, seed=1)],
    ids=["polygons", "periodic", "polyhedra"],
)
def test_dirichlet_patches_give_the_blocks_of_the_whole_matrix(mesh, kind, condense, small_chunks):
    form = example("poisson_hho", dim=mesh.dim, k=1)
    assert_blocks_of_the_whole(form, getattr(hc.Patches, kind)(mesh), condense, f=lambda x: np.sin(x[0] + x[1]), g=0)


def test_edges_and_vertices_keep_their_bases(small_chunks):
    domain = hc.Domain(3)
    U = hc.MixedSpace(uE=hc.EntitySpace(domain, 1, 1), uV=hc.EntitySpace(domain, 0), uT=hc.CellSpace(domain, 0))
    (uE, uV, uT), (vE, vV, vT) = hc.TrialFunctions(U), hc.TestFunctions(U)
    f = hc.Coefficient(domain, "f")
    a = (uE - uT) * (vE - vT) * dE + (uV - uT) * (vV - vT) * dV + uT * vT * dx
    form = hc.compile(hc.Problem(a == f * vE * dE, bcs=[hc.DirichletBC(uE, 0), hc.DirichletBC(uV, 0)]))
    stars = hc.Patches.vertex_stars(hc.meshes.unit_cube(2, cell="tet"))
    assert_blocks_of_the_whole(form, stars, f=lambda x: x[0] + 2 * x[1] + 4 * x[2])


def test_blocks_go_by_field():
    form, patches = example("stokes_hho", dim=2, k=1), hc.Patches.facets(MESH)
    solver = hc.PatchSolver(form, patches, condense=False)
    system = next(system for system in solver.systems(f=[1, 2], g=0) if len(patches[system.index]) == 2)
    volumes = MESH.cell_volumes[patches[system.index]]
    sizes = {name: part.stop - part.start for name, part in system.fields.items()}
    assert sizes == {"uT": 24, "uF": 4, "p_rest": 4, "p_mean": 2, "multiplier": 1}
    assert np.allclose(system.block("multiplier", "p_mean"), [volumes])
    assert np.allclose(system.block("uT").reshape(2, 2, 6)[..., 0], np.outer(volumes, [1, 2]))
    assert system.degrees[system.fields["uT"]][:6].tolist() == [0, 1, 1, 2, 2, 2]
    assert system.degrees[system.fields["p_rest"]].tolist() == [1] * 4
    assert np.flatnonzero(system.dofs < 0).tolist() == [34]
    assert np.array_equal(np.block([[system.block(a, b) for b in sizes] for a in sizes]), system.matrix)
    with pytest.raises(hc.DataError, match="Did you mean 'uT'"):
        system.block("ut", "uF")
    assert next(hc.PatchSolver(form, patches).systems(f=0, g=0)).block("uT", "p_mean").shape[0] == 0


def test_iteration_is_lazy_and_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr("hybridc_runtime.patches.layout.CHUNK_CELLS", 200)
    form, calls, peaks = example("poisson_hho", dim=2, k=1), [], []
    for n in (8, 24):
        solver = hc.PatchSolver(form, hc.Patches.vertex_stars(hc.meshes.voronoi_square(n)), threads=1)
        tracemalloc.start()
        assert sum(len(stack.matrix) for stack in solver.stacks(f=1, g=0)) == len(solver.patches)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    systems = solver.systems(f=lambda x: calls.append(x.shape[1]) or 1, g=0)
    assert not calls
    next(systems)
    first = sum(calls)
    assert len(list(systems)) == len(solver.patches) - 1
    assert sum(calls) > 10 * first > 0
