"""What kernels are built from, on Numba's private parts and on its public ones; and the cache."""

import errno
import os
import re
import runpy
import shutil
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numba import types
from numba.extending import overload_method
from numpy.testing import assert_allclose, assert_array_equal

import flockopt as fo
from flockopt_core import jit
from flockopt_core.jit import choice, elementary, simd
from flockopt_core.jit.arguments import pack, unpacker
from flockopt_core.jit.memory import caller, floats_at
from tests.support import ROOT, THOROUGH, run_python

with_a_cache = pytest.mark.skipif(bool(choice.FALLING_BACK), reason="the fallback has no cache")
thorough = pytest.mark.skipif(not THOROUGH, reason="it takes minutes; see make test-thorough")
AS_INSTALLED = {name: value for name, value in os.environ.items() if name != "FLOCKOPT_NUMBA"}


def finished(script, **variables):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=AS_INSTALLED | variables, capture_output=True, text=True)


def test_only_one_subpackage_touches_numbas_private_parts():
    private = r"numba\.(core|np|cpython)\b|import core\b|llvmlite|intrinsic|lower_builtin|\b_nrt\b"
    sources = [path for folder in ("core", "pyapi") for path in (ROOT / folder).rglob("*.py")]
    touching = {path for path in sources if re.search(private, path.read_text())}
    assert {path.parent for path in touching} == {ROOT / "core/flockopt_core/jit/private"}


# The parts. These tests run on the fallback too, under `make test-thorough`.

WIDTH = (0,) * 12  # Not a power of two.


@jit.kernel()
def with_vectors(x, out):
    simd.use_wide_vectors()
    simd.prefetch(WIDTH, x, 1)
    a, b = simd.load(WIDTH, x, 0), simd.load(WIDTH, x, 1)
    first = second = simd.full(WIDTH, 2.0)
    first += a
    simd.store(out, 0, first * b - 1.0 / second)
    simd.store(out, 1, simd.at_least(simd.at_most(a, b), -1.0))
    simd.store(out, 2, elementary.exp(a))
    return simd.total(b)


@given(
    arrays(float, 12, elements=st.floats(-800, 800) | st.just(np.nan)),
    arrays(float, 12, elements=st.floats(-9, 9)),
)
def test_part_vectors_equal_numpy(a, b):
    out = np.full((4, 12), 7.0)
    assert with_vectors(np.array([a, b]), out) == pytest.approx(b.sum(), abs=1e-13)
    assert_allclose(out[0], (2 + a) * b - 0.5, atol=1e-12)
    assert_array_equal(out[1], np.maximum(np.minimum(a, b), -1))
    assert_allclose(out[2], np.exp(a.clip(-708, 709)), rtol=1e-15)
    assert (out[3] == 7).all()


class State(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    factor: float


class Swapped(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    factor: float


@overload_method(types.NamedTuple, "scale_x")
def _scale_x(state):
    def scale(state):
        state.x[1] *= state.factor

    return scale


unpack = None


def scale_x(table, out):
    state = unpack(table)
    state.scale_x()
    floats_at(out, 1)[0] = state.y[0]
    return 7


def test_part_a_cached_c_function_unpacks_named_tuples_by_their_fields():
    signature = types.int64(types.int64, types.int64)
    call = caller(signature)
    relay = numba.njit(lambda address, table, out: call(address, (table, out)))
    for kind in State, Swapped:
        state, out = kind(x=np.array([1.0, 2.0]), y=np.array([3.0, 4.0]), factor=5.0), np.zeros(1)
        table = np.array([*pack(state, _owners := [])])
        function = jit.specialised(scale_x, unpack=unpacker(numba.typeof(state)))
        address = jit.c_function(function, signature).address
        assert relay(address, table.ctypes.data, out.ctypes.data) == 7
        assert [*state.x, *state.y, *out] == [1, 10, 3, 4, 3]


def test_part_arguments_keep_their_values_and_types():
    grid = np.arange(24.0).reshape(4, 6)
    frozen = np.broadcast_to(np.arange(3, dtype=np.int32), (2, 3))
    arguments = grid, grid.T, grid[::-2, 1::2], frozen, np.array(2.5), (True, np.float32(3), ()), 9
    table, read = np.array([*pack(arguments, _owners := [])]), unpacker(numba.typeof(arguments))
    function = numba.njit(lambda address: read(address))
    np.testing.assert_equal(function(table.ctypes.data), arguments)
    assert function.nopython_signatures[0].return_type == numba.typeof(arguments)


# The fallback.

ON_A_NEWER_NUMBA = """
import sys, numba, numpy as np, flockopt as fo
X, y, x = np.sin(np.arange(12.0)).reshape(2, 3, 2), np.array([[1, -1, 1]] * 2), np.array([1.0, 2.0])
expected = np.einsum("nk,nkd->nd", -y / (1 + np.exp(y * (X @ x))), X)
cost = fo.costs.Logistic(X, y)
print(abs(cost.gradient(x) - expected).max() < 1e-14)
print([name for name in sys.modules if "jit.private" in name])
"""


def test_an_untested_numba_warns_once_and_gives_the_right_answer(tmp_path):
    script = f"import numba; numba.__version__ = '0.999.0'{ON_A_NEWER_NUMBA}"
    done = finished(script, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout == "True\n[]\n", done.stderr
    assert done.stderr.count("has not been tested with Numba 0.999.0") == 1
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize(
    ("owner", "name"),
    [("numba.core.ccallback", "CFunc"), ("numba.core.cgutils", "alloca_once")],
)
def test_a_missing_private_part_means_the_fallback(owner, name, monkeypatch):
    with monkeypatch.context() as patch:
        for module in [module for module in sys.modules if "jit.private" in module]:
            patch.delitem(sys.modules, module)
        patch.setattr(jit, "private", None, raising=False)  # So that it is put back afterwards.
        patch.delattr(f"{owner}.{name}")
        with pytest.warns(UserWarning, match=f"misses a part of Numba.*{name}"):
            assert choice._falling_back("private") == set(choice.PARTS)


def test_the_parts_can_be_chosen():
    assert choice._falling_back("public") == set(choice.PARTS)
    assert choice._falling_back("hints") == {"hints", "compiler"}
    with pytest.raises(ValueError, match=r"FLOCKOPT_NUMBA must be.*got 'yes'"):
        choice._falling_back("yes")


def test_without_jit_cython_works_and_the_rest_says_why_not():
    script = "import flockopt as fo; print(fo.sets.Ball(0, 1).project([2])); fo.costs.Linear([[1]])"
    done = finished(script, NUMBA_DISABLE_JIT="1")
    assert done.stdout == "[1.]\n"
    assert re.match("RuntimeError: .*NUMBA_DISABLE_JIT=1: unset it", done.stderr.splitlines()[-1])


def run_tests(*arguments, **variables):
    environment = AS_INSTALLED | {"FLOCKOPT_THOROUGH": "0"} | variables
    assert " passed" in run_python("-m", "pytest", "-qx", *arguments, env=environment, cwd=ROOT)


@thorough
@pytest.mark.parametrize(
    "tests",
    [
        "tests/test_jit.py -k test_part",
        "tests/test_costs.py tests/test_sets.py tests/test_regularizers.py",
        "tests/decentralized/test_rounds.py",
        "tests/online/test_descent.py",
        "tests/test_completion.py",
        "tests/sde --deselect tests/sde/test_dynamics.py::test_the_defaults_converge",  # Too slow.
    ],
)
def test_the_families_pass_their_tests_on_the_fallback(tests):
    run_tests(*tests.split(), FLOCKOPT_NUMBA="public")


@thorough
def test_the_oldest_numba_passes_on_both_interfaces(tmp_path):
    run_python(
        "-m", "pip", "install", "--target", tmp_path, "numba=={}.{}.0".format(*choice.TESTED[0])
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    run_tests("tests/test_jit.py", "tests/test_costs.py", "tests/sde", PYTHONPATH=path)
    run_tests("tests/test_jit.py", "-k", "test_part", PYTHONPATH=path, FLOCKOPT_NUMBA="public")


def test_the_oldest_numba_that_we_allow_is_a_tested_one():
    assert '"numba>={}.{}"'.format(*choice.TESTED[0]) in (ROOT / "pyproject.toml").read_text()


# The cache.

SCALING = """
from flockopt_core.jit import kernel

@kernel()
def scaled(x):
    return {} * x
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would find it, with its cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load(factor):
        (source := tmp_path / "scaling.py").write_text(SCALING.format(factor))
        return runpy.run_path(source, run_name="__main__")["scaled"]

    return load


def result_and_hits(function, x):
    return function(x), sum(function.stats.cache_hits.values())


DAMAGE = {
    "empty": lambda content: b"",
    "cut to a few bytes": lambda content: content[:9],
    "cut in half": lambda content: content[: len(content) // 2],
    "zeroed inside": lambda content: content[:900] + bytes(512) + content[1412:],
}


@with_a_cache
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_file_is_replaced(damage, fresh, tmp_path):
    assert result_and_hits(fresh(2), 3) == (6, 0)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [result_and_hits(fresh(2), 3) for _ in range(2)] == [(6, 0), (6, 1)]


@with_a_cache
def test_a_failed_write_warns_and_leaves_no_stale_code(fresh, tmp_path, monkeypatch):
    def disk_full(source, target):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert fresh(2)(3) == 6
    files = set(tmp_path.rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.replace", disk_full)
        with pytest.warns(UserWarning, match="could not cache.*No space"):
            assert fresh(5)(3) == 15
    assert [result_and_hits(fresh(5), 3) for _ in range(2)] == [(15, 0), (15, 1)]
    assert set(tmp_path.rglob("*")) == files


@with_a_cache
def test_nothing_is_cached_once_the_sources_have_changed_under_a_process(fresh, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("flockopt_core.jit.private.cache._state_of_the_core", lambda: b"edited")
        assert fresh(2)(3) == 6
    assert result_and_hits(fresh(2), 3) == (6, 0)


# Each process waits before every write to the cache until the other is about to write too.
RACING = """
import os, runpy, sys
scaled, replace = runpy.run_path(sys.argv[1], run_name="__main__")["scaled"], os.replace

def together(*paths):
    print("writing", flush=True)
    input()
    replace(*paths)

os.replace = together
print(scaled(3), scaled(0.25)) if sys.argv[2] == "0" else print(*[scaled(0.25), scaled(3)][::-1])
"""


@with_a_cache
def test_two_first_processes_leave_a_sound_cache(fresh, tmp_path):
    later, environment = fresh(2), os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = sys.executable, "-c", RACING, tmp_path / "scaling.py"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with (
        subprocess.Popen([*command, "0"], env=environment, **pipes) as first,
        subprocess.Popen([*command, "1"], env=environment, **pipes) as second,
    ):
        running = [first, second]
        while running:
            said = [(process, process.stdout.readline()) for process in running]
            assert {line for _, line in said} <= {"writing\n", "6 0.5\n"}
            running = [process for process, line in said if line == "writing\n"]
            for process in running:
                process.stdin.write("\n")
    assert [result_and_hits(later, x) for x in (3, 0.25)] == [(6, 1), (0.5, 2)]


SOLVE_WITH_EVERYTHING = f"""
import numpy as np, flockopt as fo
from numba.core import event
A, b, costs = np.ones((3, 1, 5)), np.ones((3, 1)), fo.costs
with event.install_recorder("numba:compile") as compiled:
    cost = costs.Linear(A[:, 0]) + costs.Quadratic(np.eye(5), A[:, 0]) + costs.Huber(A, 1)
    if {THOROUGH}:
        cost += costs.LeastSquares(A, b) + costs.Logistic(A, b) + costs.LogSumExp(A, b)
    cost += costs.Custom(lambda i, x: x, 3, 5)
    for method in "gradient_tracking", "dual_averaging":
        fo.minimize(cost, fo.Network.ring(3), method=method, constraint=fo.sets.Box(0, 1))
print(len(compiled.buffer))
"""


@with_a_cache
def test_a_second_process_compiles_nothing_and_adds_no_cache_file(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        compiled = int(run_python("-c", SOLVE_WITH_EVERYTHING, env=environment))
        return compiled, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}

    (first, files), (second, files_after) = run(), run()
    assert first > 0
    assert files
    assert (second, files_after) == (0, files)


@with_a_cache
def test_the_cache_notices_a_changed_callee_in_another_file(tmp_path):
    core = tmp_path / "flockopt_core"
    shutil.copytree(ROOT / "core" / core.name, core, ignore=shutil.ignore_patterns("__pycache__"))
    script = "import flockopt as fo; print(fo.costs.Linear([[3]]).gradient([0]).item())"
    assert run_python("-c", script, cwd=tmp_path) == "3.0\n"
    callee = core / "costs" / "builtin.py"
    callee.write_text(callee.read_text().replace("scale * c[k]", "-2 * scale * c[k]"))
    assert run_python("-c", script, cwd=tmp_path) == "-6.0\n"


LOAD_EVERY_FAMILY = """
import sys, flockopt as fo
cost, network, x0 = fo.sde.example()
print(fo.minimize(cost, network).x, fo.sde.simulate(cost, network, noise=0.1, t_final=1).x_final)
print(fo.MatrixCompletion().partial_fit([0, 1], [0, 1], [1, 2]).predict(0, 1))
print("numba.np.arraymath" in sys.modules)
"""


@with_a_cache
def test_cached_kernels_run_without_numbas_compiler():
    first, second = (run_python("-c", LOAD_EVERY_FAMILY).splitlines() for _ in range(2))
    assert second == [*first[:-1], "False"]


MAIN_JOB = """
import flockopt as fo
from flockopt_core.costs.compiled import evaluate
result = fo.minimize(fo.costs.Huber([[[1.0]], [[3.0]]], 9), fo.Network.path(2))
print(result.x, evaluate.stats.cache_path)
"""
# Permissions would not stop root, so one process gets the package and its home mounted read-only.
READ_ONLY = """
for folder in "$1" "$HOME"; do
    mount --bind "$folder" "$folder"
    mount -o remount,bind,ro "$folder"
done
shift; exec "$@"
"""


def test_it_works_from_a_read_only_install_with_no_writable_home(tmp_path):
    shell = [
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-ec",
        READ_ONLY,
        "sh",
        fo.get_include(),
    ]
    kept = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    options = {"env": kept | {"HOME": str(tmp_path)}, "capture_output": True, "text": True}
    if not shutil.which("unshare") or subprocess.run([*shell, "true"], **options).returncode:
        pytest.skip("this system gives a process no mounts of its own")
    done = subprocess.run([*shell, sys.executable, "-c", MAIN_JOB], **options)
    assert done.stdout == "[2.] None\n", done.stderr
