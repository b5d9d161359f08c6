"""The errors and warnings that hybridc raises."""

import sys
import warnings


class HybridcError(Exception):
    """Base of every error that hybridc raises on purpose."""


class FormError(HybridcError):
    """The form file does not describe a valid problem."""


class CompileError(HybridcError):
    """The generated C could not be built, written or loaded."""


class MeshError(HybridcError):
    """A mesh is unreadable or invalid."""


class DataError(HybridcError):
    """Run-time data is missing, misnamed or of the wrong kind."""


class SolveError(HybridcError):
    """A local or global system is singular, or an iteration failed."""


class HybridcWarning(UserWarning):
    """The work went on, but the input was changed or the result may be less accurate than expected."""


def warn(message: str) -> None:
    """Give a `HybridcWarning` at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("hybridc", "hybridc_runtime"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, HybridcWarning, stacklevel=level)
