"""Read what CVXPY hands to a solver: the conic data, and the options."""

import math
from typing import Any, NamedTuple

import clarabel
import numpy as np
from cvxpy import settings

from flockopt._input import checks
from flockopt._running.run import Run
from flockopt.lmi._cones import Cones
from flockopt.lmi._constraints import Constraints
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.program import Entries, Program, Quadratic
from flockopt.lmi._exact.report import EXACT_TOL
from flockopt.lmi._judge import ROUGH_TOL
from flockopt.lmi._polyak import check_relaxation
from flockopt.lmi._solve import METHODS
from flockopt_core.lmi.cones import EXPONENTIAL, POWER, SECOND_ORDER, ZERO
from flockopt_core.support.arrays import Floats, Ints

_DEFAULTS: dict[str, Any] = {
    "method": None,
    "tol": None,
    "atol": None,
    "max_violation": None,
    "max_iter": 5_000_000,
    "max_time": None,
    "relaxation": None,
    "seed": 0,
}
_RENAMED = {"time_limit": "max_time", "tol_gap_abs": "atol"}  # Clarabel's names, and ours.
_RELATIVE_TOLERANCES = "tol_gap_rel", "tol_feas"  # Clarabel's. Our `tol` stands for both.
_READ_BY_CVXPY = "use_quad_obj", "accept_unknown"


class Options(NamedTuple):
    run: Run
    method: str | None
    projections: bool  # Whether random projections were asked for.
    atol: float | None
    max_violation: float | None
    relaxation: float | None
    seed: Any
    settings: dict[str, Any]  # Those that are passed on to Clarabel.


def read_options(*sources: dict[str, Any]) -> Options:
    """A later source overrides an earlier one."""
    options = dict(_DEFAULTS)
    passed_on: dict[str, Any] = {}
    for source in sources:
        ours, theirs = _in_our_names(source)
        options |= ours
        passed_on |= theirs
    method, tol, relaxation = options["method"], options["tol"], options["relaxation"]
    if method is not None:
        checks.option("method", method, METHODS)
    if relaxation is not None and method == "active_set":
        raise ValueError("method 'active_set' cannot take relaxation: use method='adaptive'")
    projections = method not in (None, "active_set") or relaxation is not None
    if tol is None:
        tol = ROUGH_TOL if projections else EXACT_TOL
    atol, max_violation = (
        None if options[name] is None else checks.number(name, options[name], at_least=0)
        for name in ("atol", "max_violation")
    )
    return Options(
        Run(tol, options["max_iter"], options["max_time"], False, False),
        method,
        projections,
        atol,
        max_violation,
        None if relaxation is None else check_relaxation(relaxation),
        checks.random_seed(options["seed"]),
        passed_on,
    )


def _in_our_names(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Our options, and the settings of Clarabel's for which we have no name. Our names win."""
    ours, passed_on = {}, {}
    for name, value in given.items():
        if name in _DEFAULTS:
            ours[name] = value
        elif name in _RENAMED:
            ours.setdefault(_RENAMED[name], value)
        elif name not in _RELATIVE_TOLERANCES + _READ_BY_CVXPY:
            _check_setting(name, value)
            passed_on[name] = value
    if "tol" not in ours and any(name in given for name in _RELATIVE_TOLERANCES):
        ours["tol"] = min(
            checks.number(name, given.get(name, EXACT_TOL), at_least=0)
            for name in _RELATIVE_TOLERANCES
        )
    return ours, passed_on


def _check_setting(name: str, value: Any) -> None:
    try:
        setattr(clarabel.DefaultSettings(), name, value)
    except AttributeError:
        checks.option("an option of CvxpySolver, unless it is one of Clarabel's,", name, _DEFAULTS)
    except (TypeError, OverflowError) as error:
        raise TypeError(f"Clarabel's option {name} cannot be {checks.describe(value)}") from error


def read_program(data: dict[str, Any], dims: Any) -> Program:
    """CVXPY's data is in the form of a program already. It is neither changed nor reordered."""
    A, b = _entries(data[settings.A]), checks.floats("the data", data[settings.B], finite=False)
    if not checks.is_finite(b):
        is_vacuous = np.zeros(len(b), bool)
        inequalities = slice(dims.zero, dims.zero + dims.nonneg)
        is_vacuous[inequalities] = b[inequalities] == math.inf
        A, b[is_vacuous] = A.take(~is_vacuous[A.row]), 0.0  # x <= inf becomes 0 <= 0.
        checks.all_finite("the data", b)

    P = None
    if settings.P in data:
        entries = _entries(data[settings.P])
        upper = entries.take(entries.row <= entries.column)  # Only that triangle counts.
        P = Quadratic(upper) if len(upper.values) else None
    c = checks.floats("the data", data[settings.C])
    if not len(c):  # Every variable is empty. The solvers need one, though nothing depends on it.
        A, c = A._replace(shape=(len(b), 1)), np.zeros(1)
    offset = float(checks.floats("the data", data[settings.OFFSET]).item())
    return Program(A, b, c, *_cones(dims), P, offset)


def _entries(matrix: Any) -> Entries:
    matrix = matrix.tocsc().astype(float, copy=False)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    checks.all_finite("the data", matrix.data)
    entries = Entries.of(matrix)
    return entries if entries.values.all() else entries.take(entries.values != 0)


def _cones(dims: Any) -> tuple[Ints, Ints, Floats]:
    """The kinds, their numbers of rows, and the exponents."""
    powers = [[alpha, 1 - alpha] for alpha in dims.p3d]
    powers += map(_summing_to_one, getattr(dims, "pnd", []))
    runs = [(ZERO, 1, dims.zero), (1, 1, dims.nonneg)]  # (kind, rows, how many)
    runs += [(SECOND_ORDER, n_rows, n_rows > 0) for n_rows in dims.soc]
    runs += [(p, p * (p + 1) // 2, p > 0) for p in dims.psd]
    runs += [(EXPONENTIAL, 3, dims.exp)]
    runs += [(POWER, len(exponents) + 1, 1) for exponents in powers]
    kinds, rows, counts = np.array(runs, np.int64).T
    exponents = np.array([exponent for each in powers for exponent in each], float)
    return kinds.repeat(counts), rows.repeat(counts), exponents


def _summing_to_one(exponents: Any) -> list[float]:
    """CVXPY allows their sum an error of 1e-6, and Clarabel only one of rounding."""
    exponents = np.ravel(exponents)
    leading = (exponents[:-1] / exponents.sum()).tolist()
    return [*leading, 1 - sum(leading)]


def for_screening(program: Program) -> tuple[Problem, Ints]:
    """The same as a problem, and for each of its rows, which row of the program that is."""
    is_screened = program.kinds >= SECOND_ORDER
    in_screened, weights = is_screened.repeat(program.rows), program.weights
    plain = program.A.with_values(program.A.values / weights[program.A.row])
    constraints = Constraints(
        -(program.b / weights)[in_screened],
        plain.rows(in_screened).to_scipy(),
        program.kinds[is_screened],
        program.rows[is_screened],
    )
    cones = None
    if not is_screened.all():
        cones = Cones(
            -program.b[~in_screened],
            program.A.rows(~in_screened).to_scipy(),
            program.kinds[~is_screened],
            program.rows[~is_screened],
            program.exponents,
        )
    problem = Problem(constraints, program.c, cones, program.P, program.offset)
    return problem, in_screened.argsort(kind="stable")
