"""The machine's C compiler: which one it is, with which flags, and how to run it."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hybridc_runtime.errors import CompileError
from hybridc_runtime.native.cache import digest, scratch_folder

BASE_FLAGS = (
    "-std=gnu11",
    "-O2",
    "-ftree-vectorize",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fPIC",
    "-fvisibility=hidden",
)
_USUAL_NAMES = ("cc", "gcc", "clang")
_UNSAFE_FLAGS = ("-ffast-math", "-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations", "-ffp-model=fast")
_SHOWN_LINES = 30
_HOW_TO_INSTALL = (
    "hybridc needs gcc or clang with the C library's headers. Install one with\n"
    "  apt install build-essential   (Debian, Ubuntu)\n"
    "  dnf install gcc               (Fedora, RHEL)\n"
    "  xcode-select --install        (macOS)\n"
    "or set CC to a compiler that you have."
)


def _words_of(variable: str) -> list[str]:
    text = os.environ.get(variable, "")
    try:
        words = [text] if os.path.isfile(text) else shlex.split(text)  # a path with spaces needs no quotes
    except ValueError as error:
        raise CompileError(f"Cannot read {variable}={text!r}: {error}.") from None
    for word in words:
        if word in _UNSAFE_FLAGS:
            raise CompileError(f"Remove {word} from {variable}: it disables the kernels' checks for singular blocks.")
    return words


def extra_flags() -> tuple[str, ...]:
    return tuple(_words_of("HYBRIDC_CFLAGS"))


def native_flag_candidates(machine: str) -> tuple[str, ...]:
    """On x86 -mcpu only tunes; on ARM it is the complete option, which some compilers lack."""
    is_x86 = machine.lower() in ("x86_64", "amd64", "i386", "i686")
    return ("-march=native",) if is_x86 else ("-mcpu=native", "-march=native")


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    extra_flags: tuple[str, ...]
    identity: str  # changes when the compiler is replaced or upgraded

    def run(self, arguments: Sequence[str], output: Path) -> str | None:
        """Make `output`, and return what went wrong if that failed."""
        command = [*self.command, *arguments, "-o", str(output)]
        try:
            result = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        except OSError as error:
            return f"$ {shlex.join(command)}\n{error}"
        if result.returncode == 0 and output.is_file() and output.stat().st_size:
            return None
        lines = [line[:300] for line in result.stdout.decode(errors="replace").splitlines()[:_SHOWN_LINES]]
        if result.returncode < 0:
            lines.append(f"(killed by signal {-result.returncode}; it may have run out of memory)")
        else:
            lines.append(f"(exit status {result.returncode})" if result.returncode else "(it wrote no output file)")
        return "\n".join([f"$ {shlex.join(command)}", *lines])

    def flags(self, folder: Path) -> tuple[str, ...]:
        """All flags for this machine. The first call tries the compiler on a small file in `folder`."""
        if self not in _working_flags:
            _working_flags[self] = self._try_flags(folder)
        return _working_flags[self]

    def _try_flags(self, folder: Path) -> tuple[str, ...]:
        with scratch_folder(folder) as scratch:
            trial = scratch / "trial.c"
            trial.write_text("#include <stdint.h>\n#include <string.h>\nextern int32_t trial;\nint32_t trial = 1;\n")
            for native in [*([flag] for flag in native_flag_candidates(os.uname().machine)), []]:
                flags = (*BASE_FLAGS, *native, *self.extra_flags)
                failure = self.run([*flags, "-c", str(trial)], scratch / "trial.o")
                if failure is None:
                    return flags
        advice = "Check HYBRIDC_CFLAGS. " if self.extra_flags else ""
        raise CompileError(f"The C compiler {self.command[0]} does not work:\n{failure}\n{advice}{_HOW_TO_INSTALL}")


_working_flags: dict[Compiler, tuple[str, ...]] = {}


def _stamp(program: str) -> tuple[str, int, int]:
    status = os.stat(program)
    return os.path.realpath(program), status.st_size, status.st_mtime_ns


def find_compiler() -> Compiler | None:
    """CC, else the first usual compiler on PATH; None if that is not there. Starts no process."""
    words = _words_of("CC") or [name for name in _USUAL_NAMES if shutil.which(name)][:1]
    if not words or (program := shutil.which(words[0])) is None:
        return None
    # In "ccache gcc" the compiler is a later word.
    stamps = [_stamp(found) for word in words if (found := shutil.which(word))]
    return Compiler((os.path.abspath(program), *words[1:]), extra_flags(), digest(words[1:], stamps)[:12])


def missing_compiler() -> CompileError:
    if words := _words_of("CC"):
        return CompileError(f"CC names the C compiler {words[0]!r}, which was not found.\n{_HOW_TO_INSTALL}")
    return CompileError(f"No C compiler was found: none of {', '.join(_USUAL_NAMES)} is on PATH.\n{_HOW_TO_INSTALL}")
