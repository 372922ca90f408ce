"""The rules for bad input, over every argument of the public entry points.

In each good call, any one argument in another container must give the same answer, and any one
argument replaced by nonsense must give an answer or a clear error. Masks and missing values must be
refused, labels matched, and float32 taken at its word in any units.
"""

import copy
import dataclasses
import inspect
import traceback
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import flockopt as fo
from docs import build_api
from flockopt._input import labels
from flockopt.network._network import labels_of
from tests.bad_input.calls import CALLS, COST, NET, ROWS, XY
from tests.support import THOROUGH, some

each_call = pytest.mark.parametrize(
    ("function", "arguments", "read"), CALLS, ids=[call[0].__qualname__ for call in CALLS]
)


def test_every_entry_point_has_a_call():
    def code(function):
        function = getattr(function, "tested", function)
        return getattr(function, "__func__", function)

    listed = {}
    list(build_api.describe_module("flockopt", fo, listed))
    # The estimators have the checks of scikit-learn.
    listed = [each for each in listed if "sklearn" not in getattr(each, "__module__", "")]
    entries = [each for each in listed if callable(each) and build_api.is_called(each)]
    for kind in filter(inspect.isclass, listed):
        own = inspect.getmembers(kind, lambda it: "flockopt" in str(getattr(it, "__module__", "")))
        entries += [it for name, it in own if inspect.isroutine(it) and not name.startswith("_")]
    tested = {code(function) for function, _, _ in CALLS} | {fo.sensing.Plan}  # It is a result.
    entries = [each for each in entries if not getattr(each, "__isabstractmethod__", False)]
    with_arguments = [each for each in entries if build_api.signature(each) != "()"]
    missing = [each.__qualname__ for each in with_arguments if code(each) not in tested]
    hooks = "start", "tuned_step", "send", "receive"  # A method's own, which we call.
    missing = [name for name in missing if name.split(".")[-1] not in hooks or "Node" in name]
    assert [name for name in missing if not name.startswith("CvxpySolver.")] == []  # CVXPY's.


def fresh(value):
    """What is slow to make, or is used up, is given as a function that makes it."""
    return value() if isinstance(value, partial) else value


def answer(function, arguments, read):
    result = function(**{name: fresh(value) for name, value in arguments.items()})
    return read(result) if read else result.x if dataclasses.is_dataclass(result) else result


def containers(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    yield from (array.tolist(), array.astype(">f8"), frozen, np.repeat(array, 2, axis=0)[::2])
    yield from (np.asfortranarray(array), array.astype(np.float32))
    if not (array % 1).any():
        yield array.astype(np.int16)
    if array.ndim < 3:
        table = (pd.Series, pd.DataFrame)[array.ndim - 1](array)
        yield from (table, table.astype("Float64"), table.rename(lambda k: f"a stranger {k}"))
    if array.ndim == 1:
        yield from (pl.Series(array), pa.array(array))
    if array.ndim == 2:
        yield pl.DataFrame(array, orient="row")
    yield list(np.ma.masked_array(array, False))


@each_call
def test_any_container_gives_the_same_answer_and_is_left_alone(function, arguments, read):
    expected = answer(function, arguments, read)
    for name, array in arguments.items():
        forms = list(containers(array)) if isinstance(array, np.ndarray) else []
        for form in some(forms, 5 if "animate" in function.__qualname__ else 1):  # It is slow.
            found = answer(function, arguments | {name: form}, read)
            assert_array_equal(np.array(form, float), array)
            if getattr(form, "dtype", None) == np.float32:  # Its rounding may be allowed for.
                np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
            else:
                assert_array_equal(found, expected)


def arrays_in(arguments):
    return {name: value for name, value in arguments.items() if isinstance(value, np.ndarray)}


def with_a_gap(array):
    """Its last entry is absent, in each of the ways that NumPy and pandas have."""
    masked = np.ma.masked_array(array, np.arange(array.size).reshape(array.shape) == array.size - 1)

    def as_lists(part):
        return [as_lists(item) for item in part] if np.ndim(part) else part

    yield from ((form, "masked") for form in (masked, list(masked), as_lists(masked)))
    if array.ndim < 3:
        table = (pd.Series, pd.DataFrame)[array.ndim - 1](masked.astype(float).filled(np.nan))
        yield table.convert_dtypes(), "missing|nan"


@each_call
def test_masked_and_missing_entries_are_refused_as_such(function, arguments, read):
    forms = [(name, *gap) for name, it in arrays_in(arguments).items() for gap in with_a_gap(it)]
    numbers = [name for name, value in arguments.items() if type(value) in (int, float)]
    forms += [(name, np.ma.masked_array(arguments[name], True), "masked") for name in numbers]
    for name, form, word in forms:
        with pytest.raises(ValueError, match=word):
            answer(function, arguments | {name: form}, read)


AGENTS, COLUMNS = ["a", "b", "c"], ["u", "v"]
# The arguments whose axes of length 3 are the agents', and those whose axes of length 2 are named.
PER_AGENT = {"values", "x0", "x", "positions", "measurements", "graph", "c", "b", "y", "weights"}
PER_AGENT |= {"A", "X", "H", "readings", "demand", "offset", "trials"}
PER_COLUMN = PER_AGENT | {"lower", "upper", "center", "a", "l1", "l2", "weight", "step_size"}
PER_COLUMN |= {"gradient", "point", "points", "targets", "landmarks", "estimates", "information"}


def labelled(array, axes):
    """A Series, a data frame, or a Series of those."""
    if array.ndim > 2:
        return pd.Series({k: labelled(part, axes[1:]) for k, part in enumerate(array)}).set_axis(
            axes[0] or range(len(array))
        )
    return (pd.Series, pd.DataFrame)[array.ndim - 1](array, *axes)


def axes_of(name, array):
    known = {3: AGENTS if name in PER_AGENT else None, 2: COLUMNS if name in PER_COLUMN else None}
    return [known.get(length) for length in array.shape]


def turned(array, axes, names):
    """The same labelled numbers, listed backwards along each axis that has these names."""
    steps = [-1 if own is names else 1 for own in axes]
    backwards = [own and own[::step] for own, step in zip(axes, steps, strict=True)]
    return array[tuple(slice(None, None, step) for step in steps)], backwards


def knows(subject, names):
    """Whether an object that is at hand already has these labels, and so decides their order."""
    if names is AGENTS:
        networks = subject, getattr(subject, "network", None), getattr(subject, "_network", None)
        return any(labels_of(each) is not None for each in networks)
    parts = [subject, getattr(subject, "cost", None), *(subject if type(subject) is list else ())]
    return any(labels.columns_of(part) is not None for part in parts)


@each_call
@pytest.mark.parametrize("names", [AGENTS, COLUMNS], ids=["agents", "columns"])
def test_an_argument_with_its_labels_in_another_order_is_matched(function, arguments, read, names):
    given = {name: (it, axes_of(name, it)) for name, it in arrays_in(arguments).items()}
    given = {name: it for name, it in given.items() if names in it[1]}
    owner = getattr(getattr(function, "tested", function), "__self__", None)
    if not given or "add_agents" in function.__qualname__:
        return
    allowed = [answer(function, arguments, read)]
    if not any(knows(each, names) for each in (owner, *arguments.values())):
        # Then the one that is turned may set the order, and the others must follow it.
        others = {name: turned(*it, names)[0] for name, it in given.items()}
        allowed.append(answer(function, arguments | others, read))
    tables = {name: labelled(*it) for name, it in given.items()}
    for name, it in given.items():
        found = answer(function, arguments | tables | {name: labelled(*turned(*it, names))}, read)
        assert any(np.array_equal(found, each) or close(found, each) for each in allowed), name


@each_call
@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table], ids=["polars", "pyarrow"])
def test_other_frames_are_read_as_those_of_pandas(function, arguments, read, frame):
    def backwards(array, make):
        if array.ndim > 2:
            return [backwards(part, make) for part in array]
        return make({"v": array[:, 1].copy(), "u": array[:, 0].copy()})

    def outcome(name, array, make):
        try:
            return answer(function, arguments | {name: backwards(array, make)}, read)
        except ValueError as error:
            return str(error)

    for name, array in arrays_in(arguments).items():
        if array.ndim > 1 and array.shape[-1] == 2 and "animate" not in function.__qualname__:
            assert_array_equal(
                outcome(name, array, frame), outcome(name, array, pd.DataFrame), name
            )


def close(found, expected):
    return np.allclose(found, expected, rtol=1e-5, atol=1e-9, equal_nan=True)


@each_call
def test_the_rows_of_a_list_are_matched_by_label_or_refused(function, arguments, read):
    def rows(array, last):
        if array.ndim > 1:
            return [
                rows(part, last if k == len(array) - 1 else None) for k, part in enumerate(array)
            ]
        row = pd.Series(array, [f"entry {k}" for k in range(len(array))])
        return last(row) if last else row

    for name, array in arrays_in(arguments).items():
        if array.ndim < 2 or array.size == array.shape[-1] or name in OWN_ROWS.get(function, ()):
            continue
        found = answer(function, arguments | {name: rows(array, lambda row: row[::-1])}, read)
        assert_array_equal(found, answer(function, arguments, read))
        clashing = rows(array, lambda row: row[::-1].rename({"entry 0": "another"}))
        with pytest.raises(ValueError, match="matched by label"):
            answer(function, arguments | {name: clashing}, read)


# Each agent's samples are its own, so that their labels have nothing to do with another's.
OWN_ROWS = dict.fromkeys(
    [
        fo.costs.LeastSquares,
        fo.costs.Logistic,
        fo.costs.Poisson,
        fo.costs.LogSumExp,
        fo.costs.HuberRegression,
    ],
    ("b", "y", "weights", "offset", "trials"),
)


@each_call
def test_float32_matrices_in_mixed_units_are_read_like_float64(function, arguments, read):
    def outcome(name, matrices):
        try:
            return answer(function, arguments | {name: matrices}, read)
        except ValueError as error:
            return str(error)[:20]

    units = np.array([2.0**13, 1.0])
    for name, array in arrays_in(arguments).items():
        if array.shape[-2:] != (2, 2) or not np.array_equal(array, array.swapaxes(-1, -2)):
            continue
        for matrices in array, array - np.diag([0, 64]):  # The second is far from semidefinite.
            single = (matrices * units * units[:, None]).astype(np.float32)
            found, expected = outcome(name, single), outcome(name, single.astype(float))
            refused = isinstance(found, str) or isinstance(expected, str)
            assert str(found) == str(expected) if refused else close(found, expected), name


def anything(*arguments):
    return "text"


NOT_FINITE = [np.nan, np.full(2, np.inf), np.where(XY, XY, np.nan), np.full_like(ROWS, np.nan)]
NONSENSE = [
    *NOT_FINITE,
    *(None, "", "text", b"x", 1j, object(), {}, {1: 2}, [], [[]], [[1], [1, 2]], [None], anything),
    *(-1, 0, 0.5, True, 10**13, 10**400, -np.inf, np.zeros(()), np.zeros((0, 2)), np.ones(7)),
    *(
        np.ones((3, 2, 2, 2, 2)),
        np.array(["a", "b"]),
        XY * 1j,
        np.ma.masked_equal(XY, 0),
        NET,
        COST,
    ),
]
# A large count of these is a long run, and not a mistake.
EFFORT = {"max_iter", "rounds", "t_final", "local_steps"}


@each_call
@settings(max_examples=400 if THOROUGH else 6)
@given(data=st.data())
def test_nonsense_gives_an_answer_or_a_clear_error(function, arguments, read, data):
    parameters = inspect.signature(function).parameters.values()
    name = data.draw(st.sampled_from([p.name for p in parameters if p.kind != p.VAR_KEYWORD]))
    index = data.draw(st.integers(0, len(NONSENSE) - 1))
    if name in EFFORT and type(NONSENSE[index]) is int and NONSENSE[index] > 0:
        return
    if (function, name) == (fo.feasibility.sensor_study, "tol") and index >= len(NOT_FINITE):
        return  # So is a tolerance of zero, with no `max_iter` to stop it.
    try:
        answer(function, arguments | {name: copy.copy(NONSENSE[index])}, read)
    except (TypeError, ValueError, MemoryError) as error:
        raised_in = traceback.extract_tb(error.__traceback__)[-1]
        assert "flockopt" in raised_in.filename, (name, error)  # noqa: PT017
        assert raised_in.line.startswith("raise"), (name, error)  # noqa: PT017
    else:
        assert index >= len(NOT_FINITE) or name in ("lower", "upper", "user", "users", "out"), name
