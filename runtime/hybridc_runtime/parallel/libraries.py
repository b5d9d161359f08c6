"""The packages of the extra `mpi`, imported when first needed."""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from typing import Any

from hybridc_runtime.errors import DataError


def _load(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py raises the second when it finds no MPI library
        raise DataError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            "Install hybridc with the extra `mpi`, as docs/mpi.md describes."
        ) from None


@cache
def mpi() -> Any:
    return _load("mpi4py.MPI", "Solving with MPI or PETSc")


@cache
def petsc() -> Any:
    mpi()  # the library that starts MPI also ends it, and that must come last
    if "petsc4py.PETSc" not in sys.modules:
        _load("petsc4py", "Solving with PETSc").init(sys.argv)
    return _load("petsc4py.PETSc", "Solving with PETSc")


def metis() -> Any:
    return _load("pymetis", "Partitioning a mesh")
