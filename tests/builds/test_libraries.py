"""Building, caching and loading C."""

import errno
import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from hybridc_runtime.errors import CompileError, HybridcWarning
from hybridc_runtime.native import cache, load_library
from hybridc_runtime.native.build import build_library

EXPORT = '__attribute__((visibility("default")))'
SOURCES = {
    "main.c": f'#include "helper.h"\n{EXPORT} double answer(double x) {{ return helper(x) + 42; }}\n',
    "helper.c": '#include <math.h>\n#include "helper.h"\ndouble helper(double x) { return SCALE * sin(x); } // λ\n',
    "helper.h": '#include "scale.h"\ndouble helper(double);\n',
    "scale.h": "#define SCALE 2\n",
}
DECLARATIONS = "double answer(double); double helper(double);"
LOAD = f"from hybridc_runtime.native import load_library\nlibrary = load_library({SOURCES!r}, {DECLARATIONS!r})\n"
ANSWER = LOAD + "print(library.lib.answer(0))\n"


def load(**changed):
    return load_library(SOURCES | {name.replace("_", "."): text for name, text in changed.items()}, DECLARATIONS)


def wait_for(path):
    for _ in range(3000):
        if path.exists():
            return
        time.sleep(0.01)
    raise AssertionError(f"{path} never appeared")


def stall_once(marker, until):
    """Shell lines that make the first link write half a library and wait."""
    marker, until = shlex.quote(str(marker)), shlex.quote(str(until))
    return f"""case "$*" in *-shared*) if [ ! -e {marker} ]; then
        for output; do :; done; echo half >"$output"; touch {marker}
        for i in $(seq 1500); do [ -e {until} ] && break; sleep 0.02; done
    fi;; esac"""


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_builds_with(compiler, monkeypatch, cache_dir):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    monkeypatch.setenv("CC", f"{compiler} -Wall -Werror")
    library = load()
    assert library.lib.answer(1) == pytest.approx(42 + 2 * math.sin(1))
    assert cache_dir in library.path.parents and load() is library
    with pytest.raises(library.ffi.error, match="not found"):
        library.lib.helper(1)  # only what the C marks is exported


def test_a_warm_load_starts_no_process_and_parses_no_c(python):
    load()
    watch = "import sys\nevents = set()\nsys.addaudithook(lambda event, _: events.add(event))\n"
    report = (
        "print(events & {'subprocess.Popen', 'os.fork', 'os.posix_spawn', 'os.system'}, 'pycparser' in sys.modules)"
    )
    assert python(watch + ANSWER + report) == "42.0\nset() False"


def test_an_object_is_compiled_again_only_if_it_or_its_headers_change(watch_compiler):
    compiler = watch_compiler()
    load()
    assert load(main_c=SOURCES["main.c"].replace("42", "7"), other_h="").lib.answer(0) == 7
    assert (len(compiler.runs("main.c")), len(compiler.runs("helper.c"))) == (2, 1)
    assert load(scale_h="#define SCALE 3\n").lib.answer(math.pi / 2) == 45


def test_flags_and_compilers_are_part_of_the_key(watch_compiler, monkeypatch):
    compiler = watch_compiler()
    for scale in (5, 6):
        monkeypatch.setenv("HYBRIDC_CFLAGS", f"-DSCALE={scale} -g")
        assert load(scale_h="").lib.answer(math.pi / 2) == 42 + scale
    first = build_library(SOURCES)
    compiler = watch_compiler(before="# upgraded")
    assert build_library(SOURCES) != first and len(compiler.runs("main.c")) == 1
    assert "-ffp-contract=fast" in compiler.runs("main.c")[0] and not compiler.runs("fast-math")


def test_another_processor_gets_its_own_library(watch_compiler, monkeypatch):
    compiler = watch_compiler()
    first = build_library(SOURCES)
    monkeypatch.setattr("hybridc_runtime.native.build.cpu_features", lambda: frozenset({"another"}))
    assert build_library(SOURCES).parent != first.parent and len(compiler.runs("main.c")) == 2


def test_a_compiler_without_native_flags_still_builds(watch_compiler):
    compiler = watch_compiler(before='case "$*" in *=native*) exit 1;; esac')
    assert load().lib.answer(0) == 42
    assert "=native" not in compiler.runs("main.c")[0]


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("PATH", "", "(?s)No C compiler.*apt install"),
        ("CC", "no-such-compiler", "(?s)'no-such-compiler'.*apt install"),
        ("CC", "false", "(?s)does not work.*exit status 1.*apt install"),
        ("CC", "true", "wrote no output"),
        ("CC", "cc 'unclosed", "Cannot read CC"),
        ("HYBRIDC_CFLAGS", "--no-such-flag", "Check HYBRIDC_CFLAGS"),
        ("HYBRIDC_CFLAGS", "-ffast-math", "Remove -ffast-math"),
        ("HYBRIDC_CACHE_DIR", os.devnull, "Cannot write to the build cache"),
    ],
)
def test_a_bad_setting_is_explained_and_the_next_run_works(variable, value, message, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(CompileError, match=message):
        patch.setenv(variable, value)
        load()
    assert load().lib.answer(0) == 42


def test_bad_c_is_reported_with_the_compilers_words():
    with pytest.raises(CompileError, match="(?s)compile main.c.*undeclared"):
        load(main_c="double answer(double x) { return y; }")
    with pytest.raises(CompileError, match="helper"):
        load(helper_c="int unrelated;")
    with pytest.raises(CompileError, match="plain file name"):
        load_library({"../main.c": ""}, "")


@pytest.mark.parametrize(("variable", "value"), [("PATH", ""), ("CC", "only-on-the-login-node")])
def test_a_node_without_a_compiler_uses_the_warm_cache(variable, value, monkeypatch):
    built = build_library(SOURCES)
    monkeypatch.setenv(variable, value)
    assert build_library(SOURCES) == built


def test_eight_processes_on_a_cold_cache_compile_once(watch_compiler):
    compiler = watch_compiler()
    processes = [subprocess.Popen([sys.executable, "-c", ANSWER], stdout=subprocess.PIPE) for _ in range(8)]
    assert [process.communicate()[0] for process in processes] == [b"42.0\n"] * 8
    assert len(compiler.runs("main.c")) == len(compiler.runs("-shared")) == 1


def test_eight_threads_share_one_build(watch_compiler):
    compiler = watch_compiler()
    with ThreadPoolExecutor(8) as pool:
        libraries = set(pool.map(lambda _: load(), range(8)))
    assert len(libraries) == len(compiler.runs("-shared")) == 1


def test_a_killed_build_leaves_no_lock_and_no_half_library(watch_compiler, tmp_path):
    watch_compiler(before=stall_once(tmp_path / "linking", tmp_path / "never"))
    process = subprocess.Popen([sys.executable, "-c", LOAD], start_new_session=True)
    try:
        wait_for(tmp_path / "linking")
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert load().lib.answer(0) == 42


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_build_loads_the_library(watch_compiler, tmp_path):
    watch_compiler(before=stall_once(tmp_path / "linking", tmp_path / "forked"))
    builder = threading.Thread(target=load)
    builder.start()
    wait_for(tmp_path / "linking")
    child = os.fork()
    if child == 0:
        signal.alarm(60)
        try:
            os._exit(int(load().lib.answer(0)))
        finally:
            os._exit(1)
    (tmp_path / "forked").touch()
    builder.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 42


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: bytes(len(data))])
def test_damaged_files_are_rebuilt(damage, python, cache_dir):
    python(LOAD)
    files = [path for path in cache_dir.rglob("*") if path.is_file()]
    assert {".so", ".o", ".py", ".c"} <= {path.suffix for path in files}
    for path in files:
        path.write_bytes(damage(path.read_bytes()))
    assert load().lib.answer(0) == 42


def test_calls_release_the_gil():
    source = f"""#include <unistd.h>
    {EXPORT} int meet(volatile int *flags) {{
        flags[0] = 1;
        for (int i = 0; i < 20000 && !flags[1]; i++) usleep(1000);
        return flags[1];
    }}"""
    library = load_library({"meet.c": source}, "int meet(int *);")
    flags = library.ffi.new("int[2]")
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(library.lib.meet, flags)
        while not flags[0]:
            time.sleep(0.001)
        flags[1] = 1
    assert result.result() == 1


def test_the_cache_follows_xdg_then_home_then_a_private_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("HYBRIDC_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.cache_directory() == tmp_path / "xdg" / "hybridc"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache.cache_directory() == tmp_path / ".cache" / "hybridc"
    monkeypatch.setenv("HOME", os.devnull)  # unlike a folder without write permission, this stops root too
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert cache.cache_directory() == tmp_path / f"hybridc-{os.getuid()}"
    assert cache.cache_directory().stat().st_mode & 0o777 == 0o700
    assert load().lib.answer(0) == 42


def test_a_temporary_folder_that_others_can_write_is_not_used(monkeypatch, tmp_path):
    monkeypatch.delenv("HYBRIDC_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    shared = tmp_path / f"hybridc-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert cache.cache_directory() != shared and cache.cache_directory().stat().st_mode & 0o777 == 0o700


def test_clearing_keeps_other_files_and_loaded_libraries(cache_dir):
    library = load()
    (cache_dir / "notes.txt").write_text("mine")
    cache.clear()
    assert [path.name for path in cache_dir.rglob("*") if path.is_file()] == ["notes.txt"]
    assert library.lib.answer(0) == 42 and build_library(SOURCES).exists()


def test_a_lock_that_fails_is_reported(monkeypatch, tmp_path):
    def no_locks(descriptor, operation):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.warns(HybridcWarning, match="Cannot lock files in .*No locks available"):
        path = cache.obtain(tmp_path / "entry", "made", ".txt", lambda: b"content")
    assert path.read_bytes() == b"content"
