"""The stored form of a generated package: its record, and loading or rebuilding its library."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridc_runtime.errors import CompileError, HybridcWarning
from hybridc_runtime.log import logger
from hybridc_runtime.manifest import Manifest
from hybridc_runtime.native import cache
from hybridc_runtime.native.build import build_library, check_file_names
from hybridc_runtime.native.cpu import cpu_features, lacking_features
from hybridc_runtime.native.library import Library, open_library
from hybridc_runtime.version import VERSION

FORMAT = 3
RECORD = "hybridc.json"
_REMEDY = "Run `hybridc compile` on its form file again"
# The first packages' lanes.h calls a builtin that clang 22 lacks. Their files stay as they are.
_PORTABLE_ROOT = "__builtin_ia32_sqrtpd256(a)", "(vec){" + ", ".join(f"__builtin_sqrt(a[{i}])" for i in range(4)) + "}"

Record = dict[str, Any]


class NewerFormat(CompileError):
    """A later release of hybridc wrote the package."""


@dataclass(frozen=True)
class Package:
    """Generated packages read these attributes, so their names are part of the format."""

    manifest: Manifest
    library: Library
    parameters: dict[str, Any]
    source_dir: Path


def _library_entry(content: bytes) -> Record:
    name = f"library-{cache.checksum(content)}.so"
    return {"file": name, "hybridc_version": VERSION, "cpu_features": sorted(cpu_features())}


def _text_checksum(text: str) -> str:
    return cache.checksum(text.replace("\r\n", "\n").encode())  # version control may change the line ends


def _record_checksum(record: Record) -> str:
    return cache.digest(record["sources"], record["declarations"], record["manifest"])


def _encode(record: Record) -> bytes:
    return json.dumps(record, indent=1).encode() + b"\n"


def package_files(
    sources: Mapping[str, str], declarations: str, manifest: Manifest, origin: Record, readable: Mapping[str, str]
) -> dict[str, bytes]:
    """The C, the library and, last, the record. `origin` says what they were made from.

    The `readable` C, which is the one stored, differs from the `sources` in its comments alone.
    """
    library, sources = build_library(sources).read_bytes(), readable
    record: Record = {
        "format": FORMAT,
        "hybridc_version": VERSION,
        "made_from": origin,
        "library": _library_entry(library),
        "sources": {name: _text_checksum(text) for name, text in sources.items()},
        "declarations": declarations,
        "manifest": manifest,
    }
    record["checksum"] = _record_checksum(record)
    files = {name: text.encode() for name, text in sources.items()}
    return {**files, record["library"]["file"]: library, RECORD: _encode(record)}


def read_record(folder: Path) -> Record:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        if record["format"] > FORMAT:
            raise NewerFormat(
                f"The package {folder} has format {record['format']}, from hybridc {record.get('hybridc_version')}, "
                f"and hybridc {VERSION} reads formats up to {FORMAT}. Upgrade hybridc, or compile its form file into "
                "another folder."
            )
        if record["checksum"] != _record_checksum(record):
            raise ValueError("its checksum is wrong")
        check_file_names([*record["sources"], record["library"]["file"]])
        record["library"]["cpu_features"] = sorted(map(str, record["library"]["cpu_features"]))
        record["made_from"]["parameters"] = dict(record["made_from"]["parameters"])
    except NewerFormat:
        raise
    except (OSError, ValueError, KeyError, TypeError, CompileError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise CompileError(f"The package's record {folder / RECORD} is damaged ({cause}). {_REMEDY}.") from None
    return record


def _intact_sources(folder: Path, record: Record) -> dict[str, str]:
    sources = {}
    for name, checksum in record["sources"].items():
        with suppress(OSError, UnicodeError):
            text = (folder / name).read_text(encoding="utf-8")
            if _text_checksum(text) == checksum:
                sources[name] = text.replace(*_PORTABLE_ROOT)
    return sources


def _obstacle(folder: Path, library: Record) -> str | None:
    """Why the package's own library must not be loaded here."""
    if lacking := lacking_features(library["cpu_features"]):
        return f"it was built for another processor (this one lacks {', '.join(lacking[:6])})"
    if library.get("hybridc_version") != VERSION:
        return f"it was built by hybridc {library.get('hybridc_version')}"
    return None if cache.is_intact(folder / library["file"]) else "its library is missing or damaged"


def _store_library(folder: Path, record: Record, built: Path) -> None:
    """Keep a rebuilt library in the package, if the folder takes it, so that it needs no compiler or cache again."""
    with suppress(OSError, CompileError), cache.locked(folder.parent):
        if read_record(folder) != record:  # another process has renewed it
            return
        content = built.read_bytes()
        entry = _library_entry(content)
        cache.write_atomically(folder / entry["file"], content)
        cache.write_atomically(folder / RECORD, _encode({**record, "library": entry}))
        if entry["file"] != record["library"]["file"]:
            (folder / record["library"]["file"]).unlink(missing_ok=True)


def _load_or_rebuild(folder: Path, record: Record) -> Library:
    sources = _intact_sources(folder, record)
    changed = ", ".join(name for name in record["sources"] if name not in sources)
    obstacle = _obstacle(folder, record["library"])
    if obstacle is None:
        if changed:
            message = f"In {folder}, {changed} is missing or was changed. The library built from the original is used."
            warnings.warn(message, HybridcWarning, stacklevel=3)
        try:
            library = open_library(folder / record["library"]["file"], sources, record["declarations"])
            logger.info("Found the library of the package: %s", library.path)
            return library
        except CompileError:  # an older C library, or a folder mounted noexec
            obstacle = "its library does not load here"
    need = f"The package {folder} must be rebuilt, because {obstacle}."
    if changed:
        raise CompileError(f"{need} But {changed} is missing or was changed. {_REMEDY}.")
    logger.info("%s", need)
    try:
        built = build_library(sources)
        library = open_library(built, sources, record["declarations"])
    except CompileError as error:
        raise CompileError(f"{need}\n{error}") from None
    _store_library(folder, record, built)
    return library


def _warn_if_stale(folder: Path, origin: Record) -> None:
    """The package hides a form file of its name beside it, whose later changes would go unnoticed."""
    form_file = folder.with_name(f"{folder.name}.py")
    with suppress(OSError, UnicodeError):
        if form_file.read_text(encoding="utf-8-sig").split() != origin["source"].split():
            message = f"{form_file} has changed since the package {folder} was made from it. Run hybridc compile again."
            warnings.warn(message, HybridcWarning, stacklevel=3)


def load_package(init_file: str) -> Package:
    """Load the generated package whose __init__.py is given."""
    folder = Path(init_file).resolve().parent
    record = read_record(folder)
    _warn_if_stale(folder, record["made_from"])
    return Package(record["manifest"], _load_or_rebuild(folder, record), record["made_from"]["parameters"], folder)
