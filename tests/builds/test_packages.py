"""hc.compile and generated packages. In most tests a stand-in generator keeps the C tiny."""

import json
import os
import runpy
import shutil
import sys
from types import SimpleNamespace

import pytest
from shared_files import ROOT

from hybridc import jit
from hybridc_runtime.errors import CompileError, HybridcWarning

SUITE_CACHE = os.environ["HYBRIDC_CACHE_DIR"]
POISSON = str(ROOT / "examples" / "poisson_hho.py")
FORM = """from hybridc import language as hc
def problem(dim=2, k=1, weights=(1, 2), rule=len):
    space = hc.CellSpace(hc.Domain(dim), k)
    u, v = hc.TrialFunction(space), hc.TestFunction(space)
    return hc.Problem(u * v * hc.dx == v * hc.dx)
"""


@pytest.fixture
def generated(monkeypatch):
    """The problems that C was generated for. Each one's `Solver` is a C function that returns its dimension."""
    problems = []

    def generate(problem, curved):
        problems.append(problem)
        header = f"dim{problem.dim}.h"
        source = f'#include "{header}"\n__attribute__((visibility("default"))) int dim(void) {{ return DIM; }} // λ\n'
        sources = {"kernels.c": source, header: f"#define DIM {problem.dim}\n"}
        return SimpleNamespace(sources=sources, declarations="int dim(void);", manifest={"entry": "dim"})

    monkeypatch.setattr("hybridc.codegen.generate", generate)
    monkeypatch.setattr("hybridc_runtime.problems.bind_solver", lambda m, library, *_: getattr(library.lib, m["entry"]))
    return problems


@pytest.fixture
def form(tmp_path, generated):
    (tmp_path / "form.py").write_text(FORM)
    return tmp_path / "form.py"


@pytest.fixture
def package(form, tmp_path, cache_dir):
    folder = jit.write_package(form, {}, tmp_path / "out é")
    shutil.rmtree(cache_dir)
    return folder


def load(folder):
    return SimpleNamespace(**runpy.run_path(str(folder / "__init__.py")))


def read_record(folder):
    return json.loads((folder / "hybridc.json").read_text())


def edit_record(folder, edit):
    record = read_record(folder)
    edit(record)
    (folder / "hybridc.json").write_text(json.dumps(record))


def library_of(folder):
    (library,) = folder.glob("*.so")
    return library


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_same_problem_is_generated_and_built_once(form, generated, watch_compiler, monkeypatch):
    compiler = watch_compiler()
    first = jit.compile(form, dim=3)
    assert jit.compile(jit.load_problem(form, {"dim": 3})).Solver is first.Solver
    monkeypatch.setattr("hybridc.jit.compiling._builds", {})
    form.write_text("# a comment\n" + FORM)
    assert jit.compile(str(form), dim=3).Solver() == 3
    assert len(generated) == len(compiler.runs("kernels.c")) == 1
    assert first.parameters["dim"] == 3 and "DIM" in (first.source_dir / "kernels.c").read_text(encoding="utf-8")
    assert jit.compile(form).Solver() == 2


def test_a_changed_compiler_generates_again(form, generated, monkeypatch):
    jit.compile(form)
    monkeypatch.setattr("hybridc.jit.compiling._builds", {})
    monkeypatch.setattr("hybridc.jit.sources._compiler_fingerprint", lambda: "upgraded")
    jit.compile(form)
    assert len(generated) == 2


def test_a_warm_compile_of_a_real_form_skips_the_compiler(python, monkeypatch):
    monkeypatch.setenv("HYBRIDC_CACHE_DIR", SUITE_CACHE)
    script = f"""import sys, hybridc as hc
started = []
sys.addaudithook(lambda event, _: event == "subprocess.Popen" and started.append(1))
hc.compile({POISSON!r})
print(started, {{"hybridc.ir", "hybridc.codegen", "pycparser", "sympy"}} & set(sys.modules))"""
    python(script, PYTHONHASHSEED=1)
    assert python(script, PYTHONHASHSEED=2) == "[] set()"


def test_the_c_is_the_same_byte_for_byte(python):
    script = f"from hybridc import codegen, jit; print(ascii(codegen.generate(jit.load_problem({POISSON!r})).sources))"
    assert python(script, PYTHONHASHSEED=1) == python(script, PYTHONHASHSEED=2)


def test_a_package_records_its_origin(package):
    record = read_record(package)
    assert (record["format"], record["made_from"]["source"]) == (3, FORM)
    assert f"system={sys.platform.capitalize()}" in record["library"]["cpu_features"]
    assert load(package).parameters == {"dim": 2, "k": 1, "weights": [1, 2], "rule": repr(len)}


def test_a_moved_package_needs_no_compiler_and_no_cache(package, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("HYBRIDC_CACHE_DIR", "/dev/null")
    moved = package.rename(tmp_path / "renamed")
    assert (load(moved).Solver(), load(moved).source_dir) == (2, moved)


OBSTACLES = {
    "another processor": lambda p: edit_record(p, lambda r: r["library"]["cpu_features"].append("avx1024")),
    "built by hybridc 0.0.1": lambda p: edit_record(p, lambda r: r["library"].update(hybridc_version="0.0.1")),
    "missing": lambda p: library_of(p).unlink(),
    "damaged": lambda p: library_of(p).write_bytes(library_of(p).read_bytes()[:5000]),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_a_package_rebuilds_itself(reason, package, watch_compiler, monkeypatch):
    OBSTACLES[reason](package)
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(CompileError, match=f"(?s)must be rebuilt.*{reason}.*apt install"):
        load(package)
    compiler = watch_compiler()
    assert load(package).Solver() == 2 and len(compiler.runs("kernels.c")) == 1
    monkeypatch.setenv("CC", "no-such-compiler")
    assert load(package).Solver() == 2 and library_of(package).exists()


def test_a_read_only_package_rebuilds_into_the_cache(package, watch_compiler, monkeypatch):
    from hybridc_runtime.native import cache

    def write_outside_the_package(path, content, write=cache.write_atomically):  # permissions would not stop root
        if path.parent == package:
            raise PermissionError
        write(path, content)

    OBSTACLES["another processor"](package)
    before, compiler = contents(package), watch_compiler()
    monkeypatch.setattr(cache, "write_atomically", write_outside_the_package)
    assert load(package).Solver() == load(package).Solver() == 2
    assert contents(package) == before and len(compiler.runs("kernels.c")) == 1


def test_changed_c_is_never_built(package):
    (package / "dim2.h").write_text("#define DIM 7\n")
    with pytest.warns(HybridcWarning, match="dim2.h"):
        assert load(package).Solver() == 2
    library_of(package).unlink()
    with pytest.raises(CompileError, match="dim2.h is missing or was changed"):
        load(package)


def test_other_line_ends_are_no_change(package):
    library_of(package).unlink()
    for path in package.iterdir():
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert load(package).Solver() == 2


def test_a_newer_format_is_neither_loaded_nor_overwritten(package, form):
    edit_record(package, lambda record: record.update(format=99))
    for action in (lambda: load(package), lambda: jit.write_package(form, {}, package.parent)):
        with pytest.raises(CompileError, match="format 99.*Upgrade hybridc"):
            action()


@pytest.mark.parametrize(
    "damage",
    [
        lambda p: (p / "hybridc.json").write_text("{"),
        lambda p: (p / "hybridc.json").unlink(),
        lambda p: edit_record(p, lambda record: record["manifest"].update(entry="other")),
        lambda p: edit_record(p, lambda record: record["library"].update(file="../form.py")),
        lambda p: edit_record(p, lambda record: record.pop("library")),
    ],
)
def test_a_damaged_record_is_refused_until_the_next_compile(damage, package, form):
    damage(package)
    with pytest.raises(CompileError, match="damaged.*hybridc compile"):
        load(package)
    assert load(jit.write_package(form, {"dim": 3}, package.parent)).Solver() == 3


def test_compiling_again_replaces_only_its_own_files(package, form):
    assert load(package).Solver() == 2
    (package / "notes.c").write_text("mine")
    jit.write_package(form, {"dim": 3}, package.parent)
    assert load(package).Solver() == 3
    assert set(contents(package)) - {library_of(package).name} == {
        "__init__.py",
        "hybridc.json",
        "kernels.c",
        "dim3.h",
        "notes.c",
    }
    (package / "dim2.h").write_text("mine too")
    before = contents(package)
    with pytest.raises(CompileError, match="dim2.h exists and hybridc did not write it"):
        jit.write_package(form, {"dim": 2}, package.parent)
    assert contents(package) == before


@pytest.mark.parametrize("name", ["form", "form/__init__.py", "form/kernels.c", "form/hybridc.json", "form/a/b"])
def test_what_hybridc_did_not_write_is_never_overwritten(name, form, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(CompileError, match="did not write"):
        jit.write_package(form, {}, tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_failed_build_leaves_the_package_as_it_was(package, form, monkeypatch):
    before = contents(package)
    monkeypatch.setenv("CC", "false")
    with pytest.raises(CompileError):
        jit.write_package(form, {"dim": 3}, package.parent)
    assert contents(package) == before and list(package.parent.iterdir()) == [package]


@pytest.mark.parametrize(("stem", "name"), [('my "form".v2', "my__form__v2"), ("2d", "form_2d"), ("été", "été")])
def test_the_package_gets_a_name_that_can_be_imported(stem, name, form):
    folder = jit.write_package(form.rename(form.with_stem(stem)), {}, form.parent)
    assert folder.name == name and load(folder).Solver() == 2


def test_a_form_imports_its_neighbour_and_not_the_package_made_from_it(form):
    jit.write_package(form, {}, form.parent)
    form.with_name("other.py").write_text("from form import problem")
    assert jit.load_problem(form.with_name("other.py"), {"dim": 3}).dim == 3


def test_a_package_that_hides_a_changed_form_file_warns(form):
    package = jit.write_package(form, {}, form.parent)
    form.write_text(FORM.replace("== v", "== 2 * v"))
    with pytest.warns(HybridcWarning, match="has changed since"):
        load(package)
