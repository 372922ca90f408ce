"""The generated C library gives the bits of the Python package, and is clean C."""

import ctypes
import shutil
import subprocess
from ctypes import c_double, c_size_t, c_void_p

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import flockopt as fo
from examples.embedded.in_numba import control_loop, steppers
from tests.support import ROOT, run_python

FLAGS = "-ffp-contract=off", "-fno-strict-aliasing", "-Wall", "-Wextra", "-Werror"
EXAMPLE, RING = ROOT / "examples" / "embedded" / "in_c.c", fo.Network.ring(4)
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run_python(ROOT / "c" / "generate.py", folder := tmp_path_factory.mktemp("c"))
    return folder


class Library:
    """Calls its functions with arrays and numbers, and keeps the objects' memory alive."""

    def __init__(self, path):
        self.functions, self.memory = ctypes.CDLL(path), []

    def __call__(self, name, *arguments, gives=ctypes.c_int):
        function = getattr(self.functions, f"flockopt_{name}")
        function.restype = gives
        return function(*map(self.converted, arguments))

    def converted(self, value):
        if isinstance(value, np.ndarray):
            return c_void_p(value.ctypes.data)
        return c_double(value) if isinstance(value, float) else value

    def new(self, kind, counts, *settings):
        size = self(f"{kind}_size", *counts, gives=c_size_t)
        self.memory.append(memory := np.full(size + 9, 255, np.uint8))
        arguments = memory[1:], c_size_t(size), *counts, *settings
        return c_void_p(self(f"{kind}_init", *arguments, gives=c_void_p))

    def round(self, kind, agents, width, out):
        """On the ring."""
        sent = [self(f"{kind}_message", agent, gives=c_void_p) for agent in agents]
        sent = [np.frombuffer(ctypes.string_at(address, 8 * width)) for address in sent]
        for i, agent in enumerate(agents):
            weights = RING.neighborhood(i).weights
            heard = np.array([sent[j].ctypes.data for j in weights], np.uintp)
            assert not self(f"{kind}_step", agent, 3, np.array([*weights.values()]), heard, out[i])


@pytest.fixture(scope="module")
def c(folder):
    path = folder / "flockopt.so"
    run("cc", "-std=c99", "-O2", *FLAGS, "-shared", "-fPIC", folder / "flockopt.c", "-o", path)
    yield (library := Library(path))
    assert all((memory[-8:] == 255).all() and memory[0] == 255 for memory in library.memory)


def test_one_loop_in_python_numba_and_cpp_under_the_sanitisers(folder):
    checks, program = ("-fsanitize=address,undefined", "-fno-sanitize-recover"), folder / "loop"
    run("cc", "-std=c99", *FLAGS, *checks, "-c", folder / "flockopt.c", "-o", folder / "library.o")
    run("c++", *FLAGS, *checks, "-I", folder, folder / "library.o", "-xc++", EXAMPLE, "-o", program)
    expected = control_loop(*steppers(), 200)
    assert_array_equal(np.loadtxt(run(program).splitlines()), expected)
    assert_array_equal(numba.njit(control_loop)(*steppers(), 200), expected)


def test_a_crowd_beside_a_box(c, rng):
    box, here = (np.zeros(3), np.ones(3)), rng.uniform(-3, 4, (30, 3))
    guard = fo.CollisionFilter(30, 3, separation=0.5, max_step=0.2, obstacles=[fo.sets.Box(*box)])
    twin, out, goals = c.new("collision_filter", (30, 3, 1), 0.5, 0.2), np.empty((30, 3)), 1 - here
    assert [c("collision_filter_add_box", twin, *box) for _ in range(2)] == [0, 1]
    assert c("collision_filter_step", twin, here * np.nan, here, out) == 1
    for _ in range(60):
        assert not c("collision_filter_step", twin, here, goals - here, out)
        assert_array_equal(out, guard.step(here, goals - here))
        here = here + out


def test_a_learner(c, rng):
    x, ball = np.full(3, 2.0), fo.sets.Ball(np.zeros(3), 1)
    learner = fo.OnlineGradientDescent(x, step_size=0.3, prediction=0.5, constraint=ball)
    twin = c.new("learner", [3], x, 0.3, 0.5)
    assert not c("learner_keep_in_ball", twin, np.zeros(3), 1.0)
    assert c("learner_step", twin, np.full(3, np.inf), x) == 5
    for gradient in rng.normal(size=(30, 3)) + 1:
        assert not c("learner_step", twin, gradient, x)
        assert_array_equal(x, learner.step(gradient))


def test_consensus(c, rng):
    values, out = rng.normal(size=(9, 4, 2)), np.empty((4, 2))
    team, agents = fo.Consensus(values[0], RING), [c.new("consensus", (2, 2), v) for v in values[0]]
    for now in values:
        team.update(values=now)
        assert not any(c("consensus_update", *pair) for pair in zip(agents, now, strict=True))
        c.round("consensus", agents, 2, out)
        assert_array_equal(out, team.step())


def test_a_kalman_filter(c, rng):
    model, H, R = fo.sensing.constant_velocity(0.1, 1.0), np.eye(2, 4), 4 * np.eye(2)
    fusion, out = fo.sensing.InformationFilter(3, 4, RING), np.empty((4, 3, 4))
    agents = [c.new("kalman", (3, 4, 2), 4) for _ in range(4)]
    for z, seen in zip(rng.normal(size=(12, 4, 3, 2)), rng.random((12, 4, 3)) < 0.5, strict=True):
        fusion.predict(*model)
        fusion.observe(z, seen, information=R, matrix=H)
        for i, agent in enumerate(agents):
            assert not c("kalman_predict", agent, *model, None)
            assert not c("kalman_observe", agent, 2, z[i], seen[i], R, H)
        c.round("kalman", agents, 3 * 14, out)
        assert_array_equal(out, fusion.step())
    assert np.isfinite(out).all()


def test_bad_settings_give_null(c):
    start = np.zeros((2, 2))
    assert c.new("tracker", (2, 1, 2), start, 0.1, 1.0, 0.0)
    assert not c.new("tracker", (2, 1, 2), start, -0.1, 1.0, 0.0)
    assert not c.new("tracker", (0, 1, 2), start, 0.1, 1.0, 0.0)
    assert not c.new("collision_filter", (2, 4, 0), 0.5, 0.1)
