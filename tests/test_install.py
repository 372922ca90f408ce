"""Each way of installing, into a clean environment outside the checkout and with no extras."""

import os
import subprocess
import sys
import venv

import pytest

from tests.support import ROOT, THOROUGH

pytestmark = pytest.mark.skipif(not THOROUGH, reason="each takes minutes; see make test-thorough")

MAIN_JOB = """
import importlib.util, sys
from flockopt import *
import flockopt
assert flockopt.__file__.startswith(sys.prefix) and not importlib.util.find_spec("matplotlib")
print(minimize(costs.Huber([[[1.0]], [[3.0]]], delta=9), Network.path(2)).x)
"""


def run(*command, cwd, path=None):
    environment = {name: it for name, it in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": str(path)} if path else {}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def source(kind, folder):
    """What to hand to pip. It is built from the last commit."""
    run("git", "clone", "-q", ROOT, "clone", cwd=folder)
    if kind == "git":
        return f"git+{(folder / 'clone').as_uri()}"
    script = f"from setuptools.build_meta import build_{kind} as build; build('..')"
    run(sys.executable, "-c", script, cwd=folder / "clone")
    (built,) = folder.glob("flockopt-*")
    return built


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_it_installs_and_runs(kind, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    scripts = tmp_path / "env" / "bin"
    without_a_compiler = {"cwd": tmp_path, "path": scripts}
    installing = without_a_compiler if kind == "wheel" else {"cwd": tmp_path}
    run(scripts / "pip", "install", "-q", source(kind, tmp_path), **installing)
    assert run(scripts / "python", "-I", "-c", MAIN_JOB, **without_a_compiler) == "[2.]\n"
    families = () if kind == "wheel" else ("consensus", "tracking")
    assert "No pictures" in run(scripts / "flockopt", "demo", *families, **without_a_compiler)
