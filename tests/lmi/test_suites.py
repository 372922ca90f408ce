"""Problems and tests that others wrote: Maros-Meszaros, SDPLIB, and CVXPY's own."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import flockopt as fo
from tests.lmi.suites import QUADRATIC, SEMIDEFINITE, maros_meszaros, read_sdpa, sdplib
from tests.support import THOROUGH

SPELLINGS = {
    "as published": {},
    "with dust": {"dust": True},
    "with bounds of 1e9": {"infinity": 1e9},
    "with bounds of 1e20": {"infinity": 1e20},
}


@pytest.mark.parametrize("linear", [False, True], ids=["QP", "LP"])
@pytest.mark.parametrize("name", QUADRATIC)
def test_maros_meszaros(name, linear, data):
    """The reference is Clarabel at its tightest, on the problem as it was published."""
    path = data("maros_meszaros") / f"{name}.mat"
    reference = maros_meszaros(path, linear=linear)
    reference.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    for spelling, options in SPELLINGS.items():
        if reference.status == "unbounded" and "infinity" in options:
            continue
        problem = maros_meszaros(path, linear=linear, **options)
        value = problem.solve(solver=fo.lmi.CvxpySolver())
        assert problem.status == reference.status, spelling
        assert value == pytest.approx(reference.value, rel=1e-6, abs=1e-6), spelling


# The optimum of these is not attained, and interior-point methods get five digits of it.
ILL_POSED = "hinf1", "qap6"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("name", "published"), SEMIDEFINITE.items())
def test_sdplib(name, published, data):
    path = data("sdplib") / f"{name}.dat-s"
    result, problem = fo.lmi.solve(*read_sdpa(path)), sdplib(path)
    value = problem.solve(solver=fo.lmi.CvxpySolver())
    if isinstance(published, str):
        assert result.status.name.lower() == problem.status == published
    elif name in ILL_POSED:
        assert [result.fun, value] == pytest.approx([published] * 2, rel=1e-4)
        assert "meets tol" not in result.message
    else:
        assert (result.success, problem.status) == (True, "optimal")
        assert [result.fun, value] == pytest.approx([published] * 2, rel=1e-6)


EXCUSED = {
    # It expects the solver to fail.
    "test_dqcp.py::TestDqcp::test_multiply_solver_failure_during_bisection",
    # It expects the same one of many solutions as from a call of Clarabel that is not swapped.
    "test_linear_cone.py::TestLinearCone::test_matrix_lp",
}


@pytest.mark.skipif(not THOROUGH, reason="it takes two minutes; see make test-thorough")
def test_we_pass_those_of_cvxpys_own_tests_that_clarabel_passes(tmp_path):
    tests, root = Path(cp.__file__).parent / "tests", Path(__file__).parents[2]
    if not tests.exists():
        pytest.skip("this CVXPY was installed without its tests")
    (tmp_path / "pytest.ini").touch()  # So that none of our settings apply.

    def passed_with(solver):
        command = [sys.executable, "-m", "pytest", tests, "-c", "pytest.ini", "--rootdir", tests]
        command += ["-o", f"pythonpath={root}", "-p", "tests.lmi.swapping", "-pno:cacheprovider"]
        command += ["--continue-on-collection-errors", "--swap", solver, f"--passed={solver}"]
        subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        return set((tmp_path / solver).read_text().splitlines())

    theirs = passed_with("clarabel")
    assert len(theirs) > 500
    assert theirs - passed_with("flockopt") - EXCUSED == set()
