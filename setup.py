"""Build the Cython extensions. Everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

BOUNDSCHECK = os.environ.get("FLOCKOPT_BOUNDSCHECK") == "1"

# No -march=native, so that wheels are portable, and no -ffast-math, which deletes NaN checks.
# Without errno and traps, which nothing reads, loops with roots and choices become vector code.
GNU_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
FLAGS = ["/O2"] if sys.platform == "win32" else GNU_FLAGS

extensions = [
    Extension(
        ".".join(source.relative_to("core").with_suffix("").parts),
        [source.as_posix()],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("core").rglob("*.pyx"))
]

# Cython's memoryview code is most of each extension, so they share one copy of it.
SHARED = "flockopt_core._shared"
extensions.append(Extension(SHARED, ["core/flockopt_core/_shared.c"], extra_compile_args=FLAGS))

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if BOUNDSCHECK else "build/fast",
        include_path=["core"],
        shared_utility_qualified_name=SHARED,
        nthreads=2 if sys.platform == "linux" else 0,  # Elsewhere, workers would rerun this file.
        compiler_directives={
            "language_level": 3,
            "boundscheck": BOUNDSCHECK,
            "initializedcheck": BOUNDSCHECK,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
