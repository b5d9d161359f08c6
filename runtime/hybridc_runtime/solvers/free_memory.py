"""How much memory this process could still use."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hybridc_runtime.native.cpu import sysctl

# By version of Linux's control groups: the folder, and the names of the limit and of the use that is not file cache.
_VERSION_1 = "sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"
_VERSION_2 = "sys/fs/cgroup", "memory.max", "anon"
# Pages that macOS hands out without swapping: unused ones, those that programs gave up, and the file cache.
_MACOS_PAGES = "vm.page_free_count", "vm.page_purgeable_count", "vm.page_pageable_external_count"


def available_memory(root: Path = Path("/")) -> float:
    """Bytes that are free within the machine, and within every control group that holds the process."""
    limits = [math.inf, *_room_in_groups(root)]
    with suppress(OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int((root / "proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    if os.uname().sysname == "Darwin" and all(counts := [sysctl(name) for name in _MACOS_PAGES]):
        limits.append(os.sysconf("SC_PAGE_SIZE") * sum(int.from_bytes(count, sys.byteorder) for count in counts))
    return min(limits)


def _room_in_groups(root: Path) -> Iterator[int]:
    """Slurm limits a group above the process's own, and a container shows its group as the root."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for controllers, _, path in (line.partition(":")[2].partition(":") for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_name, use_name = _VERSION_1 if controllers else _VERSION_2
        own = Path(path.lstrip("/"))
        for folder in (root / mount / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError):  # no such group here, or "max"
                limit = int((folder / limit_name).read_text())
                yield limit - (_use(folder, use_name) if limit < 2**60 else 0)


def _use(folder: Path, name: str) -> int:
    try:
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    except (OSError, ValueError, IndexError):
        return 0
