"""Check that the floors bite: in a copy of the tree, slow a kernel and expect `make bench` to fail.

Run it with `make bench-slowed`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
KERNEL, CALL = "core/flockopt_core/network/mixing.pyx", "    mix_any(W[0], "


def main():
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "tree")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "build"))
        before, after = (copy / KERNEL).read_text().split(CALL)
        (copy / KERNEL).write_text(f"{before}    for _ in range(5):\n    {CALL}{after}")
        build = sys.executable, "setup.py", "build_ext", "--inplace"
        subprocess.run(build, cwd=copy, check=True, capture_output=True)
        built = "-o", ".venv/built", "-o", ".venv/peers", f"BIN={Path(sys.executable).parent}"
        done = subprocess.run(
            ["make", *built, "bench", "ARGS=--tb=no -k test_round_against_scipy"],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": f"{copy / 'core'}{os.pathsep}{copy / 'pyapi'}"},
            capture_output=True,
            text=True,
        )
    print(done.stdout)
    if not (done.returncode and "BELOW FLOOR" in done.stdout):
        sys.exit(f"{done.stderr}Mixing was five times slower, and no floor was broken.")
    print("Mixing was five times slower, and make bench failed, as it should.")


if __name__ == "__main__":
    main()
