"""hybridc cache."""

from __future__ import annotations

import argparse
from collections import Counter
from contextlib import suppress

from hybridc.cli.options import Commands, add_command, print_facts
from hybridc_runtime.native import cache


def _usage() -> tuple[Counter[str], str]:
    """The number of entries of each kind, and their size."""
    folders, size = cache.entries(), 0
    for folder in folders:
        with suppress(FileNotFoundError):  # a build is going on
            size += sum(path.stat().st_size for path in folder.iterdir() if path.is_file())
    return Counter(folder.parent.name for folder in folders), f"{size / 1e6:.1f} MB"


def manage_cache(arguments: argparse.Namespace) -> None:
    """Show or clear the build cache.

    The cache is in HYBRIDC_CACHE_DIR, else in XDG_CACHE_HOME/hybridc or ~/.cache/hybridc.
    Whatever is cleared is built again when it is needed.
    """
    counts, size = _usage()
    if arguments.action == "clear":
        cache.clear()
        print(f"Removed {counts.total()} entries, {size}, from {cache.cache_directory()}.")
        return
    numbers = [(kind, counts[kind]) for kind in ("forms", "libraries")]
    print_facts([("folder", cache.cache_directory()), *numbers, ("size", size)])


def register(commands: Commands) -> None:
    parser = add_command(commands, "cache", manage_cache)
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show", help="default: show")
