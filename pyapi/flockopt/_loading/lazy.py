"""Names that load on first use, so that a program pays only for the libraries that it needs."""

import gc
import importlib
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from flockopt._loading.extras import require

T = TypeVar("T")


class cached(Generic[T]):
    """`functools.cached_property` without the lock that slows it before Python 3.12."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name = compute, compute.__name__

    if TYPE_CHECKING:

        def __set__(self, instance: Any, value: T) -> None: ...

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self._name, self._compute(instance))


def _import(name: str) -> Any:
    """Import with garbage collection paused, which saves a tenth of SciPy's and Numba's time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if collecting:
            gc.enable()


def on_first_use(
    package: str, homes: dict[str, list[str]], extra: str | None = None
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`.

    `homes` lists the names in each of its modules. Those under "" are modules themselves.
    `extra` is a package that they all need, from the extra of the same name.
    """
    home_of = {name: home for home, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if extra:
            require(extra, extra)
        module = _import(f"{package}.{home_of[name] or name}")
        found = getattr(module, name) if home_of[name] else module
        setattr(sys.modules[package], name, found)
        return found

    def names() -> list[str]:
        # A module outside `__all__` is left out, since tools load whatever is listed.
        return sorted({*sys.modules[package].__all__, *filter(home_of.get, home_of)})

    return load, names
