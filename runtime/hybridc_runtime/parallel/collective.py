"""Keep the ranks in step, also when one of them fails."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from hybridc_runtime.errors import DataError, HybridcError, Renumbering, settle_numbers
from hybridc_runtime.parallel.libraries import mpi

Comm = Any  # an mpi4py intracommunicator

working_alone: ContextVar[bool] = ContextVar("working_alone", default=False)


def check_comm(comm: Any) -> Comm:
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
        raise DataError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
    return comm


def unsupported(what: str, instead: str) -> DataError:
    return DataError(f"{what} is not supported under MPI. {instead}")


def on_all(comm: Comm, condition: Any) -> bool:
    return bool(comm.allreduce(bool(condition), mpi().LAND))


@contextmanager
def together(comm: Comm, renumber: Renumbering | None = None) -> Iterator[None]:
    """A block without communication. If it raises on any rank, all raise what the lowest of those did."""
    if working_alone.get():
        raise unsupported(
            "Calling a distributed field or solver from a data function", "Give the field itself as the data."
        )
    token = working_alone.set(True)
    failure = None
    try:
        yield
    except BaseException as error:
        failure = error
        if isinstance(error, HybridcError):
            settle_numbers(error, renumber)
    finally:
        working_alone.reset(token)
    first = comm.allreduce(comm.size if failure is None else comm.rank, mpi().MIN)
    if first == comm.size:
        return
    copies = comm.bcast(_pickles(failure) if failure is not None and comm.rank == first else None, first)
    if failure is not None and comm.rank == first:
        raise failure
    raise _unpickled(copies, first)


def _pickles(error: BaseException) -> list[bytes]:
    """The error itself and then plainer stand-ins, as not every exception survives the journey."""
    copies = []
    with suppress(Exception):
        copies.append(pickle.dumps(error))
    for base in type(error).__mro__:
        with suppress(Exception):
            copies.append(pickle.dumps(base(f"{type(error).__name__}: {error}")))
    return copies


def _unpickled(copies: list[bytes], rank: int) -> BaseException:
    for copy in copies:
        with suppress(Exception):
            error = pickle.loads(copy)
            error.__notes__ = [*getattr(error, "__notes__", []), f"Raised on rank {rank}."]
            return error
    return HybridcError(f"Rank {rank} failed.")
