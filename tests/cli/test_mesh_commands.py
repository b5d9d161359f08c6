"""hybridc mesh, hybridc cache, and what all commands share."""

import io
import subprocess
import sys
from pathlib import Path

import pytest

from hybridc_runtime.native import load_library
from hybridc_runtime.progress import progress
from hybridc_runtime.reading import read_mesh
from hybridc_runtime.version import VERSION

TWO_SQUARES_APART = "OFF\n8 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n1 0 0\n2 0 0\n2 1 0\n1 1 0\n4 0 1 2 3\n4 4 5 6 7\n"


def facts(text):
    return {line.split("  ")[0]: line.split("  ", 1)[1].strip() for line in text.splitlines() if "  " in line}


@pytest.mark.parametrize(
    ("generator", "cells"),
    [
        ("voronoi_square 8", 81),
        ("unit_square:3,quad", 9),
        ("'unit_cube(2, cell=\"hex\")'", 8),
        ("random_voronoi 20 dim=3 seed=1", 20),
        ("'extrude(refine(unit_square(1, quad)), layers=[0, 0.5, 2])'", 8),
    ],
)
def test_make(hybridc, generator, cells):
    hybridc(f"mesh make {generator} -o made.vtu")
    assert read_mesh("made.vtu").num_cells == cells


def test_convert_keeps_tags_or_warns(hybridc):
    hybridc("mesh make unit_square 2 -o a.msh")
    hybridc("mesh convert a.msh 'b é.vtu'")
    assert len(read_mesh("b é.vtu").facets_tagged("left")) == 2
    hybridc("mesh convert a.msh c.off")
    assert hybridc.err.startswith("warning: c.off lacks the tags")
    assert facts(hybridc("mesh info \"dual('a.msh')\""))["cells"] == "9"


def test_info_gives_counts_tags_quality_and_repairs(hybridc):
    found = facts(hybridc("mesh info voronoi_square:8"))
    assert [found[name] for name in ("cells", "facets", "vertices", "area")] == ["81", "272", "192", "1"]
    assert "'left' (16)" in found["facet tags"] and "aspect ratio" in found and found["repairs"] == "none"
    Path("apart.off").write_text(TWO_SQUARES_APART)
    found = facts(hybridc("mesh info apart.off"))
    assert found["facets"] == "7" and found["repairs"] != "none"
    assert facts(hybridc("mesh info apart.off --no-repair"))["facets"] == "8"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("mesh", "required"),
        ("frobnicate", "invalid choice"),
        ("mesh info missing.msh", "missing.msh"),
        ("mesh info broken.off", "broken.off"),
        ("mesh info voronoi_sqare:4", "Did you mean 'voronoi_square'"),
        ("mesh info unit_square", "Write unit_square(n, cell=triangle)"),
        ("mesh info unit_square:0", "at least 1"),
        ("mesh info unit_square:2,[1]", "unit_square"),
        ("mesh info unit_square:99999999", "error"),
        ("mesh info 'unit_square(2**99)'", "takes numbers"),
        ("mesh info 'exec(\"1\")'", "neither a file nor a mesh generator"),
        ("mesh info unit_square:2 --no-repair", "apply to mesh files"),
        ("mesh make unit_cube 1 -o a.off", "written as"),
        ("mesh make unit_cube 1 -o nowhere/a.vtu", "does not exist"),
        ("mesh convert broken.off ./broken.off", "also an input"),
    ],
)
def test_mistakes(hybridc, line, message):
    Path("broken.off").write_text("OFF\n3 1")
    assert message in hybridc.refusal(line)
    assert [path.name for path in Path().iterdir()] == ["broken.off"]


def test_cache_shows_and_clears(hybridc, monkeypatch, tmp_path):
    monkeypatch.setenv("HYBRIDC_CACHE_DIR", str(tmp_path / "cache"))
    load_library({"a.c": "int a;"}, "")
    assert facts(hybridc("cache"))["folder"] == str(tmp_path / "cache")
    assert facts(hybridc("cache"))["libraries"] == "1"
    hybridc("cache clear")
    assert facts(hybridc("cache"))["libraries"] == "0"


@pytest.mark.parametrize(
    "command", ["init", "compile", "inspect", "solve", "converge", "cache", "mesh info", "mesh make", "mesh convert"]
)
def test_help(hybridc, command):
    assert hybridc(f"{command} --help").startswith(f"usage: hybridc {command}")
    assert command.split()[0] in hybridc("")


def test_runs_as_a_module():
    result = subprocess.run([sys.executable, "-m", "hybridc", "--version"], capture_output=True, text=True)
    assert result.stdout == f"hybridc {VERSION}\n"


def test_an_interrupt_is_no_traceback(hybridc, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hybridc.cli.mesh_command.load_mesh", interrupt)
    assert (hybridc.run("mesh info a.vtu"), hybridc.err) == (130, "interrupted\n")


@pytest.mark.parametrize("shown", [False, True])
def test_progress_shows_only_when_switched_on(shown, monkeypatch):
    monkeypatch.setattr("hybridc_runtime.progress._SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr("sys.stderr", io.StringIO())
    monkeypatch.setenv("HYBRIDC_PROGRESS", str(int(shown)))
    with progress(2, "assembling") as advance:
        advance()
    assert ("assembling" in sys.stderr.getvalue()) == shown
