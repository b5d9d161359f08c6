"""PETSc's options: a solver's own, over those of the process, over our defaults."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError, LibraryFailure
from hybridc_runtime.parallel.libraries import petsc

_lock = threading.RLock()  # PETSc serves one thread at a time
# With one of these, the user has chosen the method, or when it stops.
METHOD_OPTIONS = frozenset({"ksp_type", "pc_type", "ksp_max_it"})
TOLERANCE_OPTIONS = frozenset({"ksp_rtol", "ksp_atol"})


def checked_options(options: Any) -> dict[str, Any]:
    if not isinstance(options, Mapping | None):
        raise DataError(f"petsc_options must be a dictionary, such as {{'ksp_rtol': 1e-8}}, not {options!r}.")
    for name, value in (options or {}).items():
        is_name = isinstance(name, str) and name.lstrip("-")[:1].isalpha() and len(name.split()) == 1
        if not is_name or not isinstance(value, str | Real | None):
            raise DataError(f"petsc_options maps names to text, numbers or None, not {name!r} to {value!r}.")
    return {name.lstrip("-"): value for name, value in (options or {}).items()}


def options_in_effect(own: Mapping[str, Any]) -> dict[str, Any]:
    """A solver's own options, over those of the process."""
    with using_petsc():
        return {**petsc().Options().getAll(), **own}


@contextmanager
def using_petsc() -> Iterator[None]:
    with _lock, np.errstate(all="ignore"):  # a failed preconditioner returns infinities, and KSP reports that
        try:
            yield
        except petsc().Error as error:
            raise LibraryFailure(f"PETSc failed; check its options. It reports: {error}") from None


@contextmanager
def in_force(options: Mapping[str, Any]) -> Iterator[None]:
    """Add to the options database for a while, so that one solver's options never reach another."""
    database = petsc().Options()
    before = {name: database.getString(name) for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value or None
