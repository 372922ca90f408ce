"""Steppers that a user's Numba function can take as arguments. This half loads no Numba."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from flockopt_core.support.loans import Loan


class NumbaType:
    """Numba asks an argument for its `_numba_type_`, which is `KIND` in the named module.

    That may be a dict, by the number of axes of the stepper's values.
    """

    def __init__(self, module: str) -> None:
        self._module = module
        self._kind: Any = None

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if self._kind is None:
            self._kind = import_module(self._module).KIND
        if type(self._kind) is dict:
            return self._kind[min(len(instance._shape), len(self._kind))]
        return self._kind


def refuse_if(condition: object, what: str) -> None:
    if condition:
        raise TypeError(f"{what} needs the interpreter, so this stepper cannot run inside Numba")


def under_lock(lock: Any, lend: Callable[[], Loan], then: Callable[[], object] = bool) -> Loan:
    """For a stepper whose calls take turns by a lock: other threads wait until the loan ends."""
    if not lock.acquire(blocking=False):
        raise RuntimeError("this stepper is in the middle of a step; use it from one thread")

    def end() -> None:
        try:
            then()
        finally:
            lock.release()

    try:
        loan = lend()
    except BaseException:
        lock.release()
        raise
    loan.at_the_end = end
    return loan
