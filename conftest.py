"""Set-up shared by the tests, the docstring examples and the benchmarks."""

import os
import signal
import sys

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"

# A shell starts background jobs with Ctrl-C ignored, and the tests of it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    group = parser.getgroup("flockopt's benchmarks")
    group.addoption("--headlines", action="store_true", help="run only the README's rows")
    group.addoption("--write-manual", action="store_true", help="put the figures into the docs")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
