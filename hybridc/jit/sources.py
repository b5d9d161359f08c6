"""Generated C, kept on disk so that a warm compile neither imports nor runs the compiler's later stages."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from functools import cache as once
from pathlib import Path

import hybridc_templates

import hybridc_runtime
from hybridc.language import Problem
from hybridc.language.location import cited
from hybridc_runtime.errors import CompileError, HybridcError
from hybridc_runtime.manifest import Manifest
from hybridc_runtime.native import cache

TEMPLATES = Path(hybridc_templates.__file__).parent
_CODE_SUFFIXES = (".py", ".c", ".h", ".in", ".json")


@dataclass(frozen=True)
class CachedSources:
    sources: dict[str, str]
    declarations: str
    manifest: Manifest
    folder: Path


@once
def _compiler_fingerprint() -> str:
    """Changes with any file that could change the generated code, so an upgrade or an edit is never served old C."""
    checksums = []
    for root in (Path(__file__).parents[1], Path(hybridc_runtime.__file__).parent, TEMPLATES):
        for folder, _, names in os.walk(root):
            for name in (name for name in names if name.endswith(_CODE_SUFFIXES) and not name.startswith(".")):
                with open(os.path.join(folder, name), "rb", buffering=0) as file:
                    checksums.append((name, cache.checksum(file.read())))
    return cache.digest(sorted(checksums))


def generated_sources(problem: Problem, curved: bool = False) -> CachedSources:
    def generate() -> bytes:
        from hybridc import codegen

        try:
            generated = codegen.generate(problem, curved)
        except (HybridcError, MemoryError, Warning):
            raise
        except Exception as error:
            raise CompileError(
                f"The compiler stopped with {error!r}. This is a fault of hybridc and not of the form. Please report "
                f"it, with the form file.\n  in {problem.location}"
            ) from error
        return json.dumps([generated.sources, generated.declarations, generated.manifest]).encode()

    folder = cache.entry_folder("forms", cache.digest(problem.signature, curved, _compiler_fingerprint()))
    what = f"the C code of the form at {cited([problem.location])}"
    path = cache.obtain(folder, "generated", ".json", generate, what)
    sources, declarations, manifest = json.loads(path.read_bytes())
    return CachedSources(sources, declarations, manifest, folder)
