"""Set-up shared by the tests, the docstring examples and the benchmarks."""

import hashlib
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parent

# Numba's cache notices a changed kernel but not a changed callee in another file, so each state
# of the core gets a cache of its own.
_files = sorted(path for path in (ROOT / "core").rglob("*") if path.suffix in (".py", ".pxd"))
_sources = b"".join(path.read_bytes() for path in _files)
_state = hashlib.sha256(_sources + os.environ.get("NUMBA_BOUNDSCHECK", "").encode()).hexdigest()
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / "build" / "numba" / _state[:16])
os.environ["MPLBACKEND"] = "Agg"

# A shell starts background jobs with Ctrl-C ignored, and the tests of it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
