"""What a generated package needs at run time. `hybridc` has all these names too."""

from importlib import import_module
from typing import Any

# Each is loaded on first use, to keep imports short.
_MODULE_OF = {
    **dict.fromkeys(
        ("HybridcError", "HybridcWarning", "FormError", "CompileError", "MeshError", "DataError", "SolveError"),
        "errors",
    ),
    **dict.fromkeys(("Mesh", "Polygon", "Polyhedron"), "mesh"),
    "Patches": "patches",
    "PatchSolver": "problems.patch_solver",
    "Solver": "problems",
    "meshes": "mesh.meshes",
    "read_mesh": "reading",
    "load": "fields.loading",
    "Series": "fields.series",
}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULE_OF[name]}")
    return module if name == "meshes" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
