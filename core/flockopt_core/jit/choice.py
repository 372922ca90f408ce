"""Whether each part stands on Numba's private interface, or falls back to its public one.

The private parts are used only on the versions of Numba that they were tested with. The variable
FLOCKOPT_NUMBA overrides that: "private" tries them on any version, "public" uses none, and a list
such as "memory,vectors" names the parts that fall back, which is how each is benchmarked.
"""

import os
import re
import warnings
from importlib import import_module
from types import ModuleType

import numba

TESTED = (0, 62), (0, 68)  # The oldest and the newest.
PARTS = "compiler", "memory", "vectors", "hints"

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "flockopt's costs and solvers exist only as compiled code, so they cannot run under "
        "NUMBA_DISABLE_JIT=1: unset it, and debug a function of your own by passing it unjitted."
    )


def _obstacle(any_version: bool) -> str:
    """Why the private parts cannot be used, or nothing."""
    version = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
    if not (any_version or TESTED[0] <= version <= TESTED[1]):
        return f"has not been tested with Numba {numba.__version__}"
    try:
        for name in PARTS:
            import_module(f"{__package__}.private.{name}")
    except (ImportError, AttributeError, TypeError) as error:
        return f"misses a part of Numba {numba.__version__} ({error})"
    return ""


def _falling_back(setting: str) -> set[str]:
    if setting in ("", "private"):
        if not (obstacle := _obstacle(any_version=bool(setting))):
            return set()
        warnings.warn(
            f"flockopt {obstacle}, so it compiles afresh in every process and runs more slowly. "
            f"Upgrade flockopt, or install Numba {TESTED[1][0]}.{TESTED[1][1]}. "
            "FLOCKOPT_NUMBA=public silences this warning.",
            stacklevel=2,
        )
        return set(PARTS)
    named = set(PARTS if setting == "public" else setting.split(","))
    if not named <= set(PARTS):
        raise ValueError(
            f"FLOCKOPT_NUMBA must be 'public', 'private' or some of {','.join(PARTS)}, "
            f"got {setting!r}"
        )
    return named | {"compiler"}  # The other fallbacks allocate, and cannot be cached.


FALLING_BACK = _falling_back(os.environ.get("FLOCKOPT_NUMBA", ""))


def part(name: str) -> ModuleType:
    """The module that implements one of `PARTS`."""
    return import_module(f"{__package__}.{'public' if name in FALLING_BACK else 'private'}.{name}")
