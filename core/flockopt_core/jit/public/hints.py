"""The public interface has no such hints, so these do nothing."""

from typing import Any

from flockopt_core.jit.public import generic


@generic
def prefetch(tag: Any, array: Any, row: Any) -> Any:
    return lambda tag, array, row: None


@generic
def use_wide_vectors() -> Any:
    return lambda: None
