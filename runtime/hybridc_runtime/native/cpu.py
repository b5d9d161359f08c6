"""What this machine's processor can run, found without starting a process."""

import os
import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

# The families of x86 instructions that a compiler may emit. The other flags describe the kernel, the microcode or the
# virtual machine, and differ between nodes with one processor. A new member of a family, such as avx10, counts too.
_X86_INSTRUCTIONS = re.compile(
    r"""(mmx|3dnow|s?sse|avx|amx|apx|fma|bmi|prefetch).*|pni|cmov|cx8|cx16|lahf(_lm)?|popcnt|abm|lzcnt|tbm|adx|xop|f16c
    |movbe|movrs|cmpccxadd|v?aes|v?pclmulqdq|gfni|sha(_ni|512)?|sm[34]""",
    re.VERBOSE,
)
# ARM's list holds only what programs can use, so all of it counts but these services of the kernel.
_ARM_SERVICES = {"evtstrm", "cpuid", "ssbs", "dit", "ecv"}
_MACOS_KEYS = ("features", "leaf7_features", "extfeatures")


class Flags(NamedTuple):
    """What the system says of the processor."""

    instructions: set[str]
    others: set[str]

    def add_x86(self, names: Iterable[str]) -> None:
        for name in names:
            (self.instructions if _X86_INSTRUCTIONS.fullmatch(name) else self.others).add(name)


def flags_in_cpuinfo(lines: Iterable[str]) -> Flags:
    """Of the first processor in Linux's /proc/cpuinfo."""
    flags = Flags(set(), set())
    for line in lines:
        name, _, value = (part.strip() for part in line.partition(":"))
        if not name and flags.instructions:
            break
        if name == "flags":
            flags.add_x86(value.split())
        elif name == "Features":
            flags.instructions.update(set(value.split()) - _ARM_SERVICES)
            flags.others.update(set(value.split()) & _ARM_SERVICES)
        elif name in ("CPU implementer", "CPU part", "cpu", "isa"):  # outside x86 the model implies instructions
            flags.instructions.add(f"{name}={value}")
    return flags


def sysctl(name: str) -> bytes:
    """A value of the macOS kernel, which is empty if there is none of that name."""
    import ctypes

    value = ctypes.create_string_buffer(4096)
    size = ctypes.c_size_t(len(value))
    failed = ctypes.CDLL(None).sysctlbyname(name.encode(), value, ctypes.byref(size), None, ctypes.c_size_t(0))
    return b"" if failed else value.raw[: size.value]


def _macos_flags() -> Flags:
    def text(key: str) -> str:
        return sysctl(f"machdep.cpu.{key}").rstrip(b"\0").decode(errors="replace").lower()

    model = text("brand_string")
    flags = Flags({f"cpu={model}"} if model else set(), set())
    flags.add_x86(name for key in _MACOS_KEYS for name in text(key).split())
    return flags


def _flags() -> Flags:
    if os.uname().sysname == "Darwin":
        return _macos_flags()
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
            return flags_in_cpuinfo(lines)
    except OSError:
        return Flags(set(), set())


@cache
def cpu_features() -> frozenset[str]:
    """System, architecture and instruction sets. A library built here runs where the set is at least as large."""
    system = os.uname()
    # A processor that cannot be identified is trusted to be the same only on the same host.
    features = _flags().instructions or {f"host={system.nodename}"}
    return frozenset(features) | {f"system={system.sysname}", f"arch={system.machine}"}


def lacking_features(needed: Iterable[str]) -> list[str]:
    """Those that this machine does not have. Older packages also list flags that are no instructions."""
    lacking = set(needed) - cpu_features()
    return sorted(lacking - _flags().others) if lacking else []


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
