"""Build the Cython extensions. Everything else is declared in pyproject.toml.

FLOCKOPT_BUILD picks the kind of build, and each kind has its own folder under build/:

portable  The default, for any processor of the platform.
host      For this processor alone. It runs as fast, and compiles sooner.
checked   With bounds checks.
none      No extensions, to register a clone in which they are built in place.
"""

import gc
import os
import sys
from pathlib import Path

from setuptools import Extension, setup

KIND = os.environ.get("FLOCKOPT_BUILD", "portable")
if KIND not in ("portable", "host", "checked", "none"):
    sys.exit(f"FLOCKOPT_BUILD must be portable, host, checked or none, got {KIND!r}")
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()

# No -march=native, so that wheels are portable, and no -ffast-math, which deletes NaN checks.
# Without errno and traps, which nothing reads, loops with roots and choices become vector code.
GNU_FLAGS = ["-O3", "-g0", "-w", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
# On aarch64, compilers would fuse multiplications and additions, here and not there, so that two
# copies of one formula would round differently.
GNU_FLAGS.append("-ffp-contract=off")
# A short loop that happens to straddle two cache lines can run at half its speed.
GNU_FLAGS.append("-falign-loops=64")
FLAGS = ["/O2"] if sys.platform == "win32" else GNU_FLAGS

# Cython's memoryview code is most of each extension, so they share one copy of it.
SHARED = "flockopt_core._shared"


def has_avx2():
    processors = Path("/proc/cpuinfo")
    return processors.exists() and "avx2" in processors.read_text().split()


def extensions():
    from Cython.Build import cythonize

    macros = [("FLOCKOPT_ONLY_AVX2", None)] if KIND == "host" and has_avx2() else []
    sources = {
        ".".join(path.relative_to("core").with_suffix("").parts): path.as_posix()
        for path in sorted(Path("core").rglob("*.pyx"))
    }
    sources[SHARED] = "core/flockopt_core/_shared.c"
    gc.set_threshold(100_000)  # Cython makes millions of objects, and hardly any garbage.
    translated = cythonize(
        [
            Extension(name, [source], extra_compile_args=FLAGS, define_macros=macros)
            for name, source in sources.items()
        ],
        build_dir=f"build/{KIND}",
        include_path=["core"],
        shared_utility_qualified_name=SHARED,
        nthreads=CORES if sys.platform == "linux" else 0,  # Elsewhere, workers rerun this file.
        quiet=True,
        compiler_directives={
            "language_level": 3,
            "boundscheck": KIND == "checked",
            "initializedcheck": KIND == "checked",
            "wraparound": False,
            "cdivision": True,
            # Kernels are neither pickled nor inspected, and the code for that is slow to compile.
            "auto_pickle": False,
            "binding": False,
        },
    )
    # The longest first, so that no core waits for another at the end.
    return sorted(translated, key=lambda extension: -os.path.getsize(extension.sources[0]))


setup(
    ext_modules=[] if KIND == "none" else extensions(),
    options={"build": {"build_base": f"build/{KIND}"}, "build_ext": {"parallel": CORES}},
)
