"""What this machine's processor can run, found without starting a process."""

import os
import re
from collections.abc import Iterable
from functools import cache

# Linux lists these beside the instruction sets. They differ between kernels and virtual machines on one processor, and
# no compiler uses them. Flags that are not listed count, so an unknown one costs a rebuild at worst.
_NOT_INSTRUCTIONS = re.compile(
    r"""vme|de|pse|pse36|msr|pae|mce|mca|\w*apic\w*|sep|mtrr|pge|pat|dts|acpi|ss|ht|tm2?|pbe|nx|pdpe1gb|\w*tsc(_\w+)?
    |art|arch_\w+|pebs|bts|rep_good|\w*topo\w*|cpuid\w*|aperfmperf|dtes64|ds_cpl|[vs]mx|svm\w*|est|sdbg|xtpr|pdcm
    |\w*pcid\w*|dca|hypervisor|epb|c[ad][tp]_l\d|cqm\w*|mba|rdt_a|\w*ssbd|ibrs\w*|\w*ibpb\w*|stibp|pti|sm[ae]p|umip
    |tpr_shadow|vnmi|flexpriority|ept\w*|vpid|npt|nrip_save|vmmcall|intel_\w+|dtherm|ida|arat|pln|pts|hwp\w*|md_clear
    |flush_l1d|perfctr_\w+|cmp_legacy|cr8_legacy|osvw|\w+_lock_detect|evtstrm""",
    re.VERBOSE,
)
_MACOS_KEYS = ("brand_string", "features", "leaf7_features", "extfeatures")


def features_in_cpuinfo(lines: Iterable[str]) -> set[str]:
    """The instruction sets of the first processor in Linux's /proc/cpuinfo."""
    features: set[str] = set()
    for line in lines:
        name, _, value = (part.strip() for part in line.partition(":"))
        if not name and features:
            break
        if name in ("flags", "Features"):
            features.update(flag for flag in value.split() if not _NOT_INSTRUCTIONS.fullmatch(flag))
        elif name in ("CPU implementer", "CPU part", "cpu", "isa"):  # outside x86 the model implies instructions
            features.add(f"{name}={value}")
    return features


def _linux_features() -> set[str]:
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
            return features_in_cpuinfo(lines)
    except OSError:
        return set()


def _macos_features() -> set[str]:
    import ctypes

    features: set[str] = set()
    for key in _MACOS_KEYS:
        text = ctypes.create_string_buffer(4096)
        size = ctypes.c_size_t(len(text) - 1)
        name = f"machdep.cpu.{key}".encode()
        if ctypes.CDLL(None).sysctlbyname(name, text, ctypes.byref(size), None, ctypes.c_size_t(0)) == 0:
            value = text.value.decode(errors="replace").lower()
            features.update([f"cpu={value}"] if key == "brand_string" else value.split())
    return features


@cache
def cpu_features() -> frozenset[str]:
    """System, architecture and instruction sets. A library built here runs where the set is at least as large."""
    system = os.uname()
    features = _macos_features() if system.sysname == "Darwin" else _linux_features()
    # A processor that cannot be identified is trusted to be the same only on the same host.
    return frozenset(features or {f"host={system.nodename}"}) | {f"system={system.sysname}", f"arch={system.machine}"}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
