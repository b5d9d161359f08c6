"""Drive compiled kernels over a mesh: assembly, condensation, recovery and outputs."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hybridc_runtime.problems import bind_solver
else:

    def __getattr__(name: str) -> object:
        """Generated packages of format 1 import `bind_solver` from here: the one import that runs upwards."""
        if name != "bind_solver":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from hybridc_runtime.problems import bind_solver

        return bind_solver


__all__ = ["bind_solver"]
