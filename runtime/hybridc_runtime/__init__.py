"""What a generated package needs at run time. `hybridc` has all these names too."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

if sys.platform == "win32":
    raise ImportError(
        "hybridc runs on Linux and macOS. On Windows, install it inside the Windows Subsystem for Linux (WSL): "
        "run `wsl --install`, and then follow hybridc's README there."
    )

if TYPE_CHECKING:
    from hybridc_runtime.errors import CompileError as CompileError
    from hybridc_runtime.errors import DataError as DataError
    from hybridc_runtime.errors import FormError as FormError
    from hybridc_runtime.errors import HybridcError as HybridcError
    from hybridc_runtime.errors import HybridcWarning as HybridcWarning
    from hybridc_runtime.errors import MeshError as MeshError
    from hybridc_runtime.errors import SolveError as SolveError
    from hybridc_runtime.fields import Field as Field
    from hybridc_runtime.fields import Solution as Solution
    from hybridc_runtime.fields.series import Series as Series
    from hybridc_runtime.mesh import Mesh as Mesh
    from hybridc_runtime.mesh import Polygon as Polygon
    from hybridc_runtime.mesh import Polyhedron as Polyhedron
    from hybridc_runtime.mesh import meshes as meshes
    from hybridc_runtime.patches import Patches as Patches
    from hybridc_runtime.problems import Solver as Solver
    from hybridc_runtime.problems.patch_solver import PatchSolver as PatchSolver
    from hybridc_runtime.problems.time import schemes as schemes
    from hybridc_runtime.reading import load as load
    from hybridc_runtime.reading import read_mesh as read_mesh

# Each is loaded on first use, to keep imports short.
_MODULE_OF = {
    **dict.fromkeys(
        ("HybridcError", "HybridcWarning", "FormError", "CompileError", "MeshError", "DataError", "SolveError"),
        "errors",
    ),
    **dict.fromkeys(("Mesh", "Polygon", "Polyhedron"), "mesh"),
    **dict.fromkeys(("Field", "Solution"), "fields"),
    "Patches": "patches",
    "PatchSolver": "problems.patch_solver",
    "Solver": "problems",
    "meshes": "mesh.meshes",
    "schemes": "problems.time.schemes",
    "read_mesh": "reading",
    "load": "reading",
    "Series": "fields.series",
}
__all__ = list(_MODULE_OF)


def _load(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULE_OF[name]}")
    return module if name in ("meshes", "schemes") else getattr(module, name)


if not TYPE_CHECKING:  # which would let every name pass
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
