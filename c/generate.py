"""Write the C library into a folder: ``python c/generate.py build/c``, once the package is built.

Cython has already turned the core's ticks into C that uses nothing of Python. This keeps what the
functions of `library.pyx` reach, and joins it into one file. A Cython module sets its constants and
its pointers to other modules' functions when it is imported. Here the constants become `const`, and
the functions are called directly. If anything else is reached, this stops and names it.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent
PRELUDE = """\
/* Generated from flockopt's Cython sources by `make c-library`. Do not edit. */
#include <float.h>
#include <limits.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "flockopt.h"

#ifndef M_PI
#define M_PI 3.14159265358979323846
#endif
#define FLOCKOPT_WIDE
#define flockopt_wide_void void
#define PY_LONG_LONG long long
#define CYTHON_INLINE inline
#define CYTHON_UNUSED __attribute__((unused))
#define CYTHON_FALLTHROUGH __attribute__((fallthrough))
#define likely(x) (x)
#define unlikely(x) (x)
#define __Pyx_sst_abs(x) ((x) < 0 ? -(x) : (x))
typedef ptrdiff_t Py_ssize_t;
"""
NAME = r"(?:__pyx_|__Pyx_|flockopt_)\w+"
ITEM = re.compile(r"^(?:[^\n#{}]*\{\s*$.*?^\}[^\n]*|\w[^\n#{}]*;)", re.S | re.M)
PYTHON = re.compile(r"\b(?:Py(?!_ssize_t)\w+|__pyx_mstate\w*)")
NUMBER = r"[-+*/() \d.eA-Z_]+"  # Or a macro.
ROOMS = "collisions consensus linalg network online regularizers sensing sets support tracking"
VERBATIM = "linalg/packs.pxd", "linalg/pivoted.pxd", "sensing/limits.pxd", "support/prefetch.pxd"


class Program:
    """The top-level items of some translated modules, by the names that they define."""

    def __init__(self) -> None:
        self.types: dict[str, None] = {}  # In the order of their first appearance.
        self.items: dict[str, list[str]] = {}
        self.functions: dict[str, str] = {}

    def read(self, path: Path) -> None:
        text = path.read_text("utf-8")
        parts = re.split(r"/\* #### Code section: (\w+) ### \*/", text)
        sections = dict(zip(parts[1::2], map(without_comments, parts[2::2]), strict=True))
        for item in ITEM.findall(sections["type_declarations"]):
            for name in names_of_a_type(item):
                if item not in self.items.setdefault(name, []):
                    self.items[name].append(item)
            self.types[item] = None
        for item in ITEM.findall(sections["module_code"] + sections["utility_code_def"]):
            if item.rstrip().endswith("}") and (name := re.search(rf"({NAME})\(", item)):
                self.functions.setdefault(name[1], item)
        for declared, name in re.findall(
            r"^static ([\w ]+) (__pyx_v_\w+);", sections["module_declarations"], re.M
        ):
            if value := re.search(rf"^  {name} = ({NUMBER});", sections["init_module"], re.M):
                self.items[name] = [f"static const {declared} {name} = {value[1]};"]

    def reached(self) -> list[str]:
        """The names that the public functions need, and they themselves."""
        found = {name: None for name in self.functions if name.startswith("flockopt_")}
        waiting = list(found)
        while waiting:
            name = waiting.pop()
            text = self.functions.get(name) or " ".join(self.items[name])
            if python := PYTHON.search(text):
                raise SystemExit(f"{name} needs Python, for {python[0]}")
            for other in re.findall(NAME, text):
                if other in found:
                    continue
                if other in self.functions or other in self.items:
                    found[other] = None
                    waiting.append(other)
                elif re.match(r"__pyx_(f_|fuse_|v_\d+flockopt_core)", other):
                    raise SystemExit(f"{name} needs {other}, which is set up by an import")
        return list(found)

    def source(self) -> str:
        names = self.reached()
        items = {item: None for name in names for item in self.items.get(name, ())}
        types = [item for item in self.types if item in items]
        constants = [item for item in items if item not in self.types]
        bodies = [self.functions[name] for name in names if name in self.functions]
        heads = [body[: body.index("{")].rstrip() + ";" for body in bodies]
        text = "\n".join([*verbatim_c(), *types, *constants, *heads, *bodies])
        return PRELUDE + re.sub(r"\n\s*\n+", "\n", text) + "\n"


def without_comments(text: str) -> str:
    return re.sub(r"/\*.*?\*/", "", text, flags=re.S)


def names_of_a_type(item: str) -> list[str]:
    """A struct's or an enum's tag, a typedef's name, and an enum's members."""
    if item.startswith("enum"):
        return re.findall(NAME, item)
    if item.startswith("typedef"):
        return (re.findall(rf"\(\*({NAME})\)", item) or re.findall(NAME, item)[-1:])[:1]
    return re.findall(NAME, item.partition("\n")[0])[:1]


def verbatim_c() -> Iterator[str]:
    """The C that the ticks' `.pxd` files give in `cdef extern from *`."""
    for name in VERBATIM:
        text = (ROOT / "core" / "flockopt_core" / name).read_text("utf-8")
        yield from re.findall(r'cdef extern from \*[^\n]*:\n\s*"""(.*?)"""', text, re.S)


def generate(folder: Path) -> None:
    built = max((ROOT / "build").glob("*/core/flockopt_core"), key=last_change)
    program = Program()
    with tempfile.TemporaryDirectory() as scratch:
        glue = Path(scratch) / "library.c"
        options = "-3", "-X", "cdivision=True", "-I", ROOT / "core", "-o", glue
        subprocess.run([sys.executable, "-m", "cython", *options, HERE / "library.pyx"], check=True)
        program.read(glue)
    for room in ROOMS.split():
        for source in sorted((ROOT / "core" / "flockopt_core" / room).glob("*.pyx")):
            program.read(built / room / f"{source.stem}.c")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "flockopt.c").write_text(program.source(), "utf-8")
    for name in "flockopt.h", "CMakeLists.txt":
        shutil.copy(HERE / name, folder)


def last_change(folder: Path) -> float:
    return max(path.stat().st_mtime for path in folder.rglob("*.c"))


if __name__ == "__main__":
    generate(Path(sys.argv[1]))
