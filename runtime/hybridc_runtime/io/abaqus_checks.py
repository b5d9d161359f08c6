"""meshio misreads some Abaqus files without a word. Refuse those, or put their element sets right."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from hybridc_runtime.errors import MeshError, warn
from hybridc_runtime.io.text import plain_text, read_bytes


class AbaqusKeywords:
    """The keyword lines of a file, checked for what meshio would turn into the wrong cells."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = plain_text(read_bytes(path)).decode(errors="replace")
        if len(self.lines("node")) > 1 or len(self.lines("instance")) > 1:
            raise MeshError("meshio keeps only one *NODE block or instance; export the model as one flat part")
        if re.search(r"(?im)^\*instance\b.*\n\s*[-+.\d]", self.text):
            raise MeshError("meshio ignores the placement of an instance; export the model as one flat part")
        if any(self.lines(keyword) for keyword in ("include", "ngen", "nfill", "ncopy", "elgen", "elcopy")):
            raise MeshError("meshio misreads included files and generated nodes or elements; export one flat part")

    def lines(self, keyword: str) -> list[str]:
        return re.findall(rf"(?im)^\*{keyword}[ \t]*(?:,.*)?$", self.text)

    def correct_sets(self, mesh: Any) -> None:
        """meshio puts sets named on *ELEMENT lines in the wrong blocks, and loses parts of nested or repeated sets."""
        headings = [_set_name(line) for line in self.lines("element")]
        listed = [_set_name(line) for line in self.lines("elset")]
        nested = [_set_name(line) for line in re.findall(r"(?im)^(\*elset\b.*)\n\s*[^-+*\d\s]", self.text)]
        if len(headings) != len(mesh.cells):
            raise MeshError(f"there are {len(headings)} *ELEMENT blocks, but meshio read {len(mesh.cells)}")
        sets = {name: blocks for name, blocks in mesh.cell_sets.items() if name in listed}
        for name in filter(None, headings):
            sets[name] = [np.arange(len(block) * (heading == name)) for block, heading in zip(mesh.cells, headings)]
        doubtful = sorted({name for name in listed if name in nested or name in headings or listed.count(name) > 1})
        mesh.cell_sets = {name: blocks for name, blocks in sets.items() if name not in doubtful}
        if doubtful:
            warn(f"{self.path}: meshio misreads the nested or repeated sets {doubtful}, so they are not tags")


def _set_name(line: str) -> str:
    match = re.search(r"(?i),\s*elset\s*=([^,]*)", line)
    return match[1].strip() if match else ""
