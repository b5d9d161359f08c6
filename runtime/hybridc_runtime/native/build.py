"""From C sources to a shared library in the cache."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from hybridc_runtime.errors import CompileError
from hybridc_runtime.log import logger
from hybridc_runtime.native import cache
from hybridc_runtime.native.cpu import available_cores, cpu_features
from hybridc_runtime.native.toolchain import BASE_FLAGS, Compiler, extra_flags, find_compiler, missing_compiler
from hybridc_runtime.progress import progress

_INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*(?:["<]([^">\n]+)[">])?', re.MULTILINE)
_FILE_NAME = re.compile(r"\w[\w.-]*")


def check_file_names(names: Iterable[str]) -> None:
    for name in names:
        if not _FILE_NAME.fullmatch(name):
            raise CompileError(f"{name!r} is not a plain file name.")


def write_sources(folder: Path, sources: Mapping[str, str]) -> None:
    for name, text in sources.items():
        cache.write_atomically(folder / name, text.encode())


def _with_headers(name: str, sources: Mapping[str, str]) -> Mapping[str, str]:
    """A source file and all that it includes, directly or not."""
    needed: dict[str, str] = {}
    pending = [name]
    while pending:
        current = os.path.basename(pending.pop())
        if not current:  # the header is named by a macro, so it could be any
            return sources
        if current in sources and current not in needed:
            needed[current] = sources[current]
            pending += _INCLUDE.findall(sources[current])
    return needed


def _run(compiler: Compiler, arguments: Sequence[str], folder: Path, task: str) -> bytes:
    with cache.scratch_folder(folder) as scratch:
        output = scratch / "output"
        if failure := compiler.run(arguments, output):
            raise CompileError(
                f"The C compiler failed to {task}:\n{failure}\n"
                "Check CC and HYBRIDC_CFLAGS, or install a recent gcc or clang and set CC to it."
            )
        return output.read_bytes()


def _build_object(name: str, sources: Mapping[str, str], compiler: Compiler, flags: Sequence[str]) -> Path:
    needed = dict(_with_headers(name, sources))
    folder = cache.entry_folder("objects", cache.digest(name, needed, compiler.identity, flags, sorted(cpu_features())))

    def compile_source() -> bytes:
        write_sources(folder, needed)  # they stay, for error messages, debuggers and profilers
        return _run(compiler, [*flags, "-I", str(folder), "-c", str(folder / name)], folder, f"compile {name}")

    return cache.obtain(folder, "object", ".o", compile_source)


def _compile_and_link(sources: Mapping[str, str], compiler: Compiler, folder: Path) -> bytes:
    from concurrent.futures import ThreadPoolExecutor, as_completed

    flags = compiler.flags(folder)
    longest_first = sorted((name for name in sources if name.endswith(".c")), key=lambda n: (-len(sources[n]), n))
    pool = ThreadPoolExecutor(available_cores())
    try:
        with progress(len(longest_first), "compiling C") as advance:
            jobs = [pool.submit(_build_object, name, sources, compiler, flags) for name in longest_first]
            for job in as_completed(jobs):
                job.result()
                advance()
    finally:
        pool.shutdown(cancel_futures=True)
    objects = [str(job.result()) for job in jobs]
    return _run(compiler, ["-shared", *objects, *compiler.extra_flags, "-lm"], folder, "link the library")


def _c_library_version() -> str | None:
    """Part of the key because machines with different systems may share a home folder."""
    try:
        return os.confstr("CS_GNU_LIBC_VERSION")
    except (ValueError, OSError):
        return None


def build_library(sources: Mapping[str, str]) -> Path:
    """The checked library of these sources. When it is in the cache no process starts."""
    check_file_names(sources)
    key = cache.digest(dict(sources), BASE_FLAGS, extra_flags(), sorted(cpu_features()), _c_library_version())
    folder = cache.entry_folder("libraries", key)
    what = f"the library of {', '.join(sorted(name for name in sources if name.endswith('.c')))}"
    compiler = find_compiler()
    if compiler is not None:
        name = f"library-{compiler.identity}"
        return cache.obtain(folder, name, ".so", lambda: _compile_and_link(sources, compiler, folder), what)
    # A compute node often has no compiler, but the home folder and the processor of a node that has one.
    if path := cache.find(folder, "library", ".so"):
        logger.info("Found %s in the cache: %s", what, path)
        return path
    raise missing_compiler()
