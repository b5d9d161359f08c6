"""Good separators on any mesh, the kept analysis, the limits of memory, and SuperLU's own."""

import copy
import os
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from solvers.systems import poisson, stokes

import hybridc as hc
from hybridc import meshes
from hybridc_runtime.solvers import Factoriser, costs, factors, free_memory, frontal, prepare
from hybridc_runtime.solvers.free_memory import available_memory
from hybridc_runtime.solvers.team import Team

square = meshes.unit_square


def work(case):
    sites = frontal.sites_of(case.structure.unknowns())
    return frontal.analyse(case.matrix, Team(1), sites).size.multiplications


@pytest.mark.parametrize(
    ("change", "growth"),
    [
        (lambda mesh: mesh.transformed(lambda x: x**6), 1.2),
        (
            lambda mesh: mesh.transformed(lambda x: (1 + 1e-3 * x[1]) * np.array([np.cos(3 * x[0]), np.sin(3 * x[0])])),
            1.3,
        ),
        (lambda mesh: mesh.transformed(lambda x: 1e9 + 1e3 * x), 1.1),
        (lambda mesh: mesh.periodic("left", "right").periodic("bottom", "top"), 4),
    ],
    ids=["graded", "boundary layer", "far away", "torus"],
)
def test_separators_are_about_as_small_as_on_an_even_mesh(change, growth):
    assert work(poisson(change(square(48)), c=1.0)) < growth * work(poisson(square(48)))


def test_a_multiplier_and_pressures_add_little():
    case = stokes(square(24))
    is_velocity = case.structure.unknowns().field == 1
    ones = np.ones(len(is_velocity))
    analysis = frontal.analyse(case.matrix, Team(1), frontal.sites_of(case.structure.unknowns()), ~is_velocity)
    made = frontal.Factors(analysis, case.matrix, (ones, ones), True, Team(1))
    velocities = frontal.analyse(case.matrix[is_velocity][:, is_velocity], Team(1))
    assert made.symmetric and made.size.entries < 1.5 * velocities.size.entries


def test_the_sign_of_a_constraint_does_not_hide_symmetry():
    case = stokes(square(6))
    rows = sp.diags(np.where(case.structure.unknowns().field == 1, 1.0, -1.0))
    assert case.with_matrix(rows @ case.matrix).solve("direct")[1]["linear_solver"] == "direct (multifrontal LDL)"


def test_the_analysis_is_kept_while_the_pattern_is(monkeypatch):
    analysed, analyse, memory = [], frontal.analyse, Factoriser()
    monkeypatch.setattr(frontal, "analyse", lambda *arguments: analysed.append(1) or analyse(*arguments))
    steps = [(6, 0.0, memory, 1), (6, 9.0, memory, 1), (6, 9.0, copy.deepcopy(memory), 2), (7, 0.0, memory, 3)]
    for size, wind, kept, count in steps:
        case = poisson(square(size), wind=wind)
        solver = prepare(case.matrix, case.structure, "direct", factoriser=kept)
        assert solver.solve(case.matrix @ case.exact) == pytest.approx(case.exact) and len(analysed) == count


def test_factors_that_do_not_fit_are_not_begun(monkeypatch):
    monkeypatch.setattr(costs, "is_free", lambda size: False)
    with pytest.raises(hc.SolveError, match="do not fit in memory"):
        poisson(square(4)).solve("direct")


@pytest.mark.parametrize(
    ("line", "folder", "limit", "use"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_memory_limit_of_a_job_is_seen(line, folder, limit, use, tmp_path):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000000\n")
    (job / "memory.stat").write_text(f"file 3000000\n{use} 1000000\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"9:pids:/other\n{line}\n")
    assert available_memory(tmp_path) == 4_000_000


def test_free_memory_on_macos_is_not_the_total(monkeypatch, tmp_path):
    pages = {"vm.page_free_count": 700, "vm.page_purgeable_count": 0, "vm.page_pageable_external_count": 300}
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(sysname="Darwin"))
    monkeypatch.setattr(free_memory, "sysctl", lambda name: pages[name].to_bytes(4, sys.byteorder))
    assert available_memory(tmp_path) == 1000 * os.sysconf("SC_PAGE_SIZE")


def test_superlu_names_its_index_limit(monkeypatch):
    monkeypatch.setattr(factors, "INDEX_LIMIT", 300)
    with pytest.raises(hc.SolveError, match="32-bit indices.*allow 10\\."):
        factors.factor_completely(sp.identity(20, format="csr"))


def test_superlu_factors_are_freed_by_the_thread_that_made_them(monkeypatch):
    freed_by = []

    class Tracked:
        def __del__(self):
            freed_by.append(threading.get_ident())

    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda matrix, **options: Tracked())
    held = [factors.factor_completely(sp.identity(3, format="csr"))]
    other = threading.Thread(target=held.clear)
    other.start()
    other.join()
    factors.factor_completely(sp.identity(3, format="csr"))
    assert freed_by == [threading.get_ident()] * 2
