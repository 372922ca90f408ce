"""Set-up shared by the tests, the docstring examples and the benchmarks."""

import gc
import os
import signal
import sys

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"

# A shell starts background jobs with Ctrl-C ignored, and the tests of it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

examples = 50 if os.environ.get("FLOCKOPT_THOROUGH") == "1" else 25
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=examples, database=None
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    group = parser.getgroup("flockopt's benchmarks")
    group.addoption("--headlines", action="store_true", help="run only the README's rows")
    group.addoption("--write-manual", action="store_true", help="put the figures into the docs")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection walks all the libraries and tests that are loaded.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
