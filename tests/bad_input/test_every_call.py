"""The rules for bad input, over every argument of the public entry points.

In each good call, any one argument in another container must give the same answer, and any one
argument replaced by nonsense must give an answer or a clear error.
"""

import copy
import dataclasses
import inspect
import traceback
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import flockopt as fo
from docs import build_api
from tests.bad_input.calls import CALLS, COST, NET, ROWS, XY
from tests.support import THOROUGH

each_call = pytest.mark.parametrize(
    ("function", "arguments", "read"), CALLS, ids=[call[0].__qualname__ for call in CALLS]
)


def test_every_entry_point_has_a_call():
    def code(function):
        function = getattr(function, "tested", function)
        return getattr(function, "__func__", function)

    listed = {}
    list(build_api.describe_module("flockopt", fo, listed))
    entries = [each for each in listed if callable(each) and build_api.is_called(each)]
    for kind in filter(inspect.isclass, listed):
        own = inspect.getmembers(kind, lambda it: "flockopt" in str(getattr(it, "__module__", "")))
        entries += [it for name, it in own if inspect.isroutine(it) and not name.startswith("_")]
    tested = {code(function) for function, _, _ in CALLS} | {fo.sensing.Plan}  # It is a result.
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
        yield (pd.Series, pd.DataFrame)[array.ndim - 1](array)


@each_call
def test_any_container_gives_the_same_answer_and_is_left_alone(function, arguments, read):
    expected = answer(function, arguments, read)
    for name, array in arguments.items():
        for form in containers(array) if isinstance(array, np.ndarray) else ():
            found = answer(function, arguments | {name: form}, read)
            assert_array_equal(form, array)
            if getattr(form, "dtype", None) == np.float32:  # Its rounding may be allowed for.
                np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
            else:
                assert_array_equal(found, expected)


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
@settings(max_examples=400 if THOROUGH else 30)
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
