"""A pytest plugin that runs CVXPY's own tests with one solver in place of the general ones.

``--swap`` names the solver. The names of the tests that pass are written to ``--passed``.
"""

import inspect
from pathlib import Path

import cvxpy as cp

import flockopt as fo

GENERAL = None, "CLARABEL", "SCS", "ECOS", "OSQP"
READ_BY_CVXPY = {*inspect.signature(cp.Problem._solve).parameters, "use_quad_obj", "low", "high"}
passed = []


def pytest_addoption(parser):
    parser.addoption("--swap", choices=["clarabel", "flockopt"])
    parser.addoption("--passed", type=Path)


def pytest_configure(config):
    swapped = fo.lmi.CvxpySolver() if config.getoption("swap") == "flockopt" else "CLARABEL"
    original = cp.Problem._solve

    def solve(problem, solver=None, *arguments, **options):
        is_special = problem.is_mixed_integer() or options.get("requires_grad") or "nlp" in options
        if solver in GENERAL and not is_special:
            if solver != "CLARABEL":
                options = {name: options[name] for name in options.keys() & READ_BY_CVXPY}
            solver = swapped
        return original(problem, solver, *arguments, **options)

    cp.Problem._solve = solve


def pytest_runtest_logreport(report):
    if report.when == "call" and report.passed:
        passed.append(report.nodeid.rpartition("/")[2])


def pytest_unconfigure(config):
    config.getoption("passed").write_text("\n".join(passed))
