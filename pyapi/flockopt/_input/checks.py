"""Turn what users pass into clean values, or say what is wrong with it."""

import math
import numbers
import os
import sys
from collections.abc import Callable, Collection, Sequence, Set
from typing import Any, TypeVar, cast

import numpy as np

from flockopt._input import frames, labels, nested
from flockopt_core.linalg.scan import is_within
from flockopt_core.support.arrays import Floats, Ints

T = TypeVar("T")
Flags = np.ndarray[Any, np.dtype[np.bool_]]

# Within this, and above its inverse for lengths, no square that a kernel takes can overflow.
LARGEST = 1e100


class _Unchanged:
    def __repr__(self) -> str:
        return "unchanged"


# The default of an argument for which None has a meaning of its own.
UNCHANGED: Any = _Unchanged()

# An int is a required length. A str names a length that is free, but not zero.
Shape = tuple[int | str, ...]


def describe(value: object) -> str:
    """A short account of a value, for an error message."""
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if value is None or isinstance(value, numbers.Number | str):
        return f"{value!r:.60}"
    return f"a value of type {type(value).__name__}"


def unmasked(name: str, value: Any) -> None:
    if nested.any_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")


def _is_missing(value: object) -> bool:
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def _is_single_frame(value: Any) -> bool:
    """If its columns are nullable, NumPy would give doubles, and the rounding would count."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(value, pandas.DataFrame):
        return False
    return {getattr(kind, "numpy_dtype", kind) for kind in value.dtypes} == {np.dtype(np.float32)}


def _real_columns(name: str, frame: Any) -> list[np.ndarray]:
    return [real_array(f"the column {key!r} of {name}", it) for key, it in frames.columns(frame)]


def _array(name: str, value: Any) -> np.ndarray:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value
    if frames.is_foreign(type(value)):
        columns = _real_columns(name, value)
        return np.column_stack(columns) if columns else np.empty((0, 0))
    if _is_single_frame(value):
        return value.to_numpy(np.float32, na_value=np.nan)
    if nested.is_list(held := nested.held(value)) and nested.depth(held) > 1:
        value = list(held)
    unmasked(name, value)
    if isinstance(value, nested.LISTS) and (axes := labels.of(value)):
        # Its items may name the same things in different orders.
        items = enumerate(labels.matched(name, value, axes))
        value = [_array(f"{name}[{k}]", item) for k, item in items]
    try:
        return np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ") from None


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Numbers, as nullable columns give them, with NaN for missing ones. Other things stay."""
    items = array.ravel().tolist()
    unmasked(name, items)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return array.astype(np.bool_)
    if array.ndim:
        items = [math.nan if _is_missing(item) else item for item in items]
    if not all(isinstance(item, numbers.Real | np.bool_) for item in items):
        return array
    try:
        return np.array(items, np.float64).reshape(array.shape)
    except OverflowError:
        raise ValueError(f"{name} holds an integer too large for a float") from None


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as an array of some real type, without a copy where possible."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    array = _array(name, value)
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind not in "fiub":
        # If there are frames, these say which column is at fault.
        _real_columns(name, value)
        if isinstance(value, nested.LISTS):
            for k, part in enumerate(value):
                _real_columns(f"{name}[{k}]", part)
        raise TypeError(f"{name} must be a dense array of real numbers, got {describe(value)}")
    return array


def has_shape(name: str, array: np.ndarray, shape: Shape) -> None:
    if array.shape == shape:
        return
    good = array.ndim == len(shape)
    for size, wanted in zip(array.shape, shape, strict=False):
        good = good and (size > 0 if type(wanted) is str else size == wanted)
    if not good:
        expected = str(shape).replace("'", "")
        raise ValueError(f"{name} must have shape {expected}, got {array.shape}")


def is_finite(array: Floats) -> bool:
    """Of a C-ordered float64 array."""
    return is_within(array, sys.float_info.max)


def all_finite(name: str, array: np.ndarray, given: Any = None) -> None:
    """`given` is what the array was made from, and may have names for its columns."""
    if is_finite(array):
        return
    good = np.isfinite(array)
    if not good.all():
        index = np.unravel_index(good.argmin(), array.shape)
        where = f" at index {[int(k) for k in index]}" if index else ""
        if array.ndim > 1 and (columns := labels.of(given).columns) is not None:
            where += f", in the column {list(columns)[index[-1]]!r}"
        hint = "; fill or remove missing values" if np.isnan(array[index]) and index else ""
        raise ValueError(f"{name} must be finite, got {array[index]}{where}{hint}")


def floats(name: str, value: Any, shape: Shape | None = None, *, finite: bool = True) -> Floats:
    """A C-ordered float64 copy of `value`, which the caller owns."""
    if type(value) is np.ndarray and shape is None and finite and is_within(value, LARGEST):
        return value.copy()  # As most input is.
    array = real_array(name, value)
    if shape is not None:
        has_shape(name, array, shape)
    fits_in_memory(8 * array.size, name)
    array = np.array(array, np.float64, order="C")
    if finite:
        all_finite(name, array, value)
    return array


def number_or_vector(name: str, value: Any, *, finite: bool = True) -> Floats:
    array = floats(name, value, finite=finite)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or have shape (dim,), got shape {array.shape}")
    return array


def points(
    name: str, value: Any, shape: tuple[int, ...], axes: Sequence[labels.Labels] = ()
) -> Floats:
    """One point for each agent, from that or from one point for all. `axes` label `shape`."""
    array = floats(name, labels.matched_from_end(name, value, axes) if axes else value)
    if array.shape not in (shape, shape[1:]) and (array.shape, shape[1]) != ((), 1):
        raise ValueError(f"{name} must have shape {shape[1:]} or {shape}, got {array.shape}")
    return np.full(shape, array)


def coordinates(
    name: str, value: Any, shape: Shape, present: Flags | None = None, mask_name: str = ""
) -> Floats:
    """Points that are finite and in range, apart from those that `present` switches off."""
    if type(value) is np.ndarray and value.size and is_within(value, LARGEST):  # As most input is.
        has_shape(name, value, shape)
        return value.copy()
    array = real_array(name, value)
    if array.shape == (0,) and shape[0] == 0:
        return np.empty([size for size in shape if isinstance(size, int)])
    result = floats(name, array, shape, finite=False)
    good = abs(result) <= LARGEST
    if present is not None:
        good |= ~present[..., None]
    if np.count_nonzero(good) < good.size:
        index = np.unravel_index(good.argmin(), good.shape)
        hint = f"; mark absent ones in `{mask_name}`" if mask_name else ""
        raise ValueError(
            f"{name} must be finite and within {LARGEST:g}, "
            f"got {result[index]} at index {[int(k) for k in index]}{hint}"
        )
    return result


def flags(name: str, value: Any, shape: tuple[int, ...]) -> Flags:
    array = real_array(name, value)
    has_shape(name, array, shape)
    if array.dtype != np.bool_ and (other := (array != 0) & (array != 1)).any():
        raise ValueError(f"{name} must hold True or False, got {array[other][0]}")
    return np.ascontiguousarray(array, np.bool_)


def whole_numbers(name: str, value: Any, shape: Shape, below: int) -> Ints:
    """Indices from 0 to below - 1."""
    given = floats(name, value)
    if given.size == 0 and shape and isinstance(shape[0], str):
        return np.empty([0, *(size for size in shape[1:] if isinstance(size, int))], np.int64)
    has_shape(name, given, shape)
    bad = (given % 1 != 0) | (given < 0) | (given >= below)
    if bad.any():
        raise ValueError(
            f"{name} must be whole numbers from 0 to {below - 1}, got {given[bad][0]:g}"
        )
    return given.astype(np.int64)


def indices(
    name: str, value: Any, n: int, *, at_least: int = 0, names: labels.Labels = None
) -> Ints:
    """Distinct members of range(n), from one, a collection of them, or a mask over `names`."""
    array = np.atleast_1d(real_array(name, sorted(value) if isinstance(value, Set) else value))
    if array.dtype == np.bool_:
        mask = labels.matched(name, value, [names]) if labels.of(value) else array
        result = np.flatnonzero(flags(name, mask, (n,)))
    else:
        result = whole_numbers(name, array, ("k",), n)
    if len(result) < at_least:
        raise ValueError(f"{name} must name at least {at_least}, got {len(result)}")
    if len(result) and (counts := np.bincount(result)).max() > 1:
        raise ValueError(f"{name} must not repeat, got {counts.argmax()} more than once")
    return result


def classes(name: str, value: Any) -> np.ndarray:
    """Numbers, text or any other values that name classes, with none missing."""
    array = _array(name, value)
    if array.dtype.kind == "U" and not isinstance(value, np.ndarray):
        array = np.array(value, object)  # NumPy would turn any numbers among text into text.
    if array.dtype.kind == "f":
        all_finite(name, array)
    elif array.dtype == object:
        for item in array.flat:
            if not isinstance(item, str | bytes | numbers.Real | np.bool_) or item != item:
                raise ValueError(
                    f"{name} must hold numbers or text, none missing, got {item!r:.60}"
                )
    elif array.dtype.kind not in "iubUST":
        raise TypeError(f"{name} must hold real numbers or text, got {describe(array)}")
    return array


def sparse_floats(name: str, value: Any) -> Any:
    """A canonical float64 CSR copy of a SciPy sparse matrix."""
    from scipy import sparse

    if value.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    if hasattr(value, "check_format"):  # SciPy does not check indices that it is handed.
        value = value.copy()
        value.check_format()
    matrix = sparse.csr_array(value, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, got {matrix.data[~np.isfinite(matrix.data)][0]}")
    return matrix


def output(out: Any, shape: tuple[int, ...]) -> Floats:
    """The caller's `out` array, checked, or a new one."""
    if out is None:
        return np.empty(shape)
    if not isinstance(out, np.ndarray) or out.dtype != np.float64:
        raise TypeError(f"out must be an array of float64, got {describe(out)}")
    if out.shape != shape:
        raise ValueError(f"out must have shape {shape}, got {out.shape}")
    if not out.flags.writeable:
        raise ValueError("out must be writable, got a read-only array")
    return out


def number(name: str, value: Any, *, at_least: float = -math.inf) -> float:
    """A finite float."""
    if type(value) is float and at_least <= value and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        unmasked(name, value)
        value = value.item()
    if value is not None and _is_missing(value):
        raise ValueError(f"{name} must be a real number, got a missing value")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {describe(value)}")
    result = float(floats(name, value))
    if result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {result:g}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, got {result:g}")
    return result


def between(name: str, value: Any, low: float, high: float) -> float:
    if type(value) is float and low <= value <= high < math.inf:
        return value
    result = positive(name, value) if low > 0 else number(name, value, at_least=0)
    if not low <= result <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {result:g}")
    return result


def length(name: str, value: Any) -> float:
    return between(name, value, 1 / LARGEST, LARGEST)


def count(name: str, value: Any, *, at_least: int = 0) -> int:
    """An int; a whole float such as 1e6 will do."""
    if type(value) is not int:
        if not number(name, value).is_integer():
            raise ValueError(f"{name} must be a whole number, got {describe(value)}")
        value = int(value)
    if not at_least <= value < 2**62:
        limit = f"at least {at_least}" if value < at_least else "below 2**62"
        raise ValueError(f"{name} must be {limit}, got {value}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")
    return bool(value)


def option(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {describe(value)}")
    return value


def instance(name: str, value: object, kind: Callable[..., T], expected: str) -> T:
    if not isinstance(value, kind):  # type: ignore[arg-type]  # type[T] would refuse a base class.
        raise TypeError(f"{name} must be {expected}, got {describe(value)}")
    return cast(T, value)


def function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {describe(value)}")


def items(name: str, value: Any, expected: str) -> list[Any]:
    try:
        each = iter(value)
    except TypeError:
        raise TypeError(f"{name} must be {expected}, got {describe(value)}") from None
    return list(each)


def random_seed(seed: Any) -> "int | np.random.Generator | None":
    """A `seed` argument: an int, a Generator, or None for fresh entropy."""
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int or a numpy.random.Generator, got {describe(seed)}")
    if int(seed) < 0:
        raise ValueError(f"seed must be at least 0, got {seed}")
    return int(seed)


def generator(seed: Any) -> "np.random.Generator":
    return np.random.default_rng(random_seed(seed))


def key(seed: Any) -> int:
    """One random number, from which an object derives all that it draws."""
    return int(generator(seed).integers(2**63))


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf  # Windows, which does not overcommit, so NumPy's own error is prompt.


_MEMORY = _physical_memory()


def fits_in_memory(n_bytes: float, what: str) -> None:
    if n_bytes > _MEMORY:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.0f} GB, "
            f"and this machine has {_MEMORY / 1e9:,.0f} GB"
        )
