"""Work on all MPI ranks, of which none may be left waiting by another's error."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from dpme.errors import DPMEError

_T = TypeVar("_T")


def together(comm: Any, work: Callable[[], _T]) -> _T:
    """Do some work on each rank. If it fails on any, raise that error on all."""
    mine = attempt(work)
    for failure in comm.allgather(portable(mine) if isinstance(mine, BaseException) else None):
        if failure is not None:
            raise mine if isinstance(mine, BaseException) else failure
    return mine  # type: ignore[no-any-return]


def own_span(comm: Any, count: int) -> slice:
    """This rank's part of so many things."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except BaseException as error:
        return error


def portable(answer: Any) -> Any:
    """An error that cannot be sent would leave the other ranks waiting."""
    if isinstance(answer, BaseException):
        try:
            pickle.loads(pickle.dumps(answer))
        except Exception:
            return DPMEError(f"{type(answer).__name__}: {answer}")
    return answer
