"""The packages of the extra `mpi`, imported when first needed."""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from hybridc_runtime.errors import DataError

_OPTION_PREFIXES = ("-ksp_", "-pc_", "-mg_", "-fieldsplit_", "-sub_", "-mat_", "-log_", "-options_")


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
        # PETSc complains of the script's own options, so it sees the command line only if some of it is for PETSc.
        has_options = any(word.startswith(_OPTION_PREFIXES) for word in sys.argv)
        _load("petsc4py", "Solving with PETSc").init(sys.argv if has_options else sys.argv[:1])
    library = _load("petsc4py.PETSc", "Solving with PETSc")
    if (scalars := np.dtype(library.ScalarType)) != np.float64:
        raise DataError(
            f"This PETSc was built for {scalars} scalars. hybridc needs one for real double precision, also for "
            "complex forms: build it with --with-scalar-type=real --with-precision=double, or set PETSC_ARCH to one."
        )
    return library


def metis() -> Any:
    return _load("pymetis", "Partitioning a mesh")
