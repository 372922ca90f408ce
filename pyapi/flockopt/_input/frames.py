"""Data frames of any library. Those that are not pandas's are read through Narwhals.

They have names for their columns, and none for their rows.
"""

import sys
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, cast

_LIBRARIES = "pandas", "polars", "pyarrow", "narwhals"
_PROTOCOLS = "__arrow_c_stream__", "__dataframe__", "__narwhals_dataframe__"


def may_exist() -> bool:
    """A frame implies that its library is loaded."""
    return any(map(sys.modules.__contains__, _LIBRARIES))


def pandas_types() -> tuple[type, ...]:
    pandas = sys.modules.get("pandas")
    return (pandas.Series, pandas.DataFrame) if pandas else ()


def _is_foreign(kind: type) -> bool:
    """Whether it is the type of a frame, but not pandas's."""
    is_frame = hasattr(kind, "columns") and any(hasattr(kind, name) for name in _PROTOCOLS)
    return is_frame and not issubclass(kind, pandas_types())


is_foreign: Callable[[type], bool] = cache(_is_foreign)


def _opened(frame: Any) -> Any:
    import narwhals.stable.v2 as nw

    opened = nw.from_native(frame)
    return opened.collect() if isinstance(opened, nw.LazyFrame) else opened


def names(frame: Any) -> tuple[str, ...]:
    return tuple(_opened(frame).columns)


def in_order(frame: Any, places: list[int]) -> Any:
    return _opened(frame)[:, places]


def columns(value: Any) -> list[tuple[Hashable, Any]]:
    """Each column of a frame of any library, with its name. Anything else has none."""
    if isinstance(value, pandas_types()[1:]):
        return list(cast(Any, value).items())
    if not is_foreign(type(value)):
        return []
    import narwhals.stable.v2 as nw

    return [
        (it.name, (it.cast(nw.Float64) if it.dtype == nw.Decimal else it).to_numpy())
        for it in _opened(value).iter_columns()
    ]
