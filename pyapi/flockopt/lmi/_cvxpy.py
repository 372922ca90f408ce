"""The solver as a CVXPY back end."""

import contextlib
import math
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from flockopt._input import checks
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt.lmi._active_set import Solution, is_small
from flockopt.lmi._cones import EXPONENTIAL, POWER, ZERO, Cones
from flockopt.lmi._constraints import CONE, Constraints, trace_weights
from flockopt.lmi._exact import EXACT_TOL, run_exactly
from flockopt.lmi._judge import ROUGH_TOL, run_randomly
from flockopt.lmi._polyak import check_relaxation
from flockopt.lmi._program import Problem
from flockopt.lmi._random_projections import RandomProjections
from flockopt.lmi._result import LMIResult
from flockopt.lmi._solve import METHODS
from flockopt.sets import Affine
from flockopt_core.arrays import Floats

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
_INACCURATE = 1e-3  # The largest error of an answer that is returned with a warning.
_SMALL_PLANE = 10**5  # Projecting onto equalities with so many coefficients takes no time.
_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT
_NAMES = {
    Status.CONVERGED: "Solved",
    Status.INFEASIBLE: "PrimalInfeasible",
    Status.UNBOUNDED: "DualInfeasible",
}


class _Outcome(NamedTuple):
    """A result under the names of Clarabel's, which CVXPY knows how to read."""

    status: str
    x: Floats
    z: Floats
    obj_val: float
    iterations: int
    solve_time: float
    result: LMIResult


# CVXPY's interface to Clarabel lays out the cones, and reads the duals back. How it does so changes
# from one release to the next, so it is inherited.
class CvxpySolver(CLARABEL):
    """Solves any CVXPY problem that Clarabel can, by the active-set method, with dual values.

    "optimal", "infeasible" and "unbounded" rest on flockopt's own check of the evidence. If that
    narrowly fails, the status ends in "_inaccurate". ``solver_stats.extra_stats`` is the
    `LMIResult`.

    Parameters
    ----------
    **options
        `method`, `tol`, `atol`, `max_violation`, `max_iter`, `max_time`, `relaxation` and `seed`,
        as for `solve`. All but `method` may also be passed to ``problem.solve``. Without
        `max_violation`, constraints hold to within `tol` of their size.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import flockopt as fo
    >>> X = cp.Variable((2, 2), symmetric=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X >> 0, X[0, 1] == 1])
    >>> round(float(problem.solve(solver=fo.lmi.CvxpySolver())), 6), problem.status
    (2.0, 'optimal')
    >>> round(float(problem.constraints[1].dual_value), 6)
    -2.0
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options
        _read(options)  # So that a bad value is refused now.

    def name(self) -> str:
        return "FLOCKOPT"

    def supports_quad_obj(self) -> bool:
        return not _read(self._options).projections

    def cite(self, data: Any) -> str:
        return "@misc{flockopt, title = {flockopt: fast multi-agent and online optimisation}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], Any]:
        data, inverse_data = super().apply(problem)
        data[settings.OFFSET] = inverse_data[settings.OFFSET]  # The gap is relative to the total.
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Outcome:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options, problem = _read(self._options | given), _problem(data, data[self.DIMS])
        cache = {} if solver_cache is None else solver_cache
        previous: Any = cache.get(self.name()) if warm_start else None
        fits = np.shape(previous) == problem.c.shape
        result, found = _solve(problem, options, previous if fits else None)
        if verbose:
            print(result.message)
        if result.feasible:
            cache[self.name()] = result.x
        elif result.status in _LIMITS and (found is None or not problem.has_objective):
            raise SolverError(f"No feasible point was found in time. {result.message}")

        status = _NAMES.get(result.status, "MaxIterations")
        if result.status == Status.PRECISION_LIMIT:
            if found is None or not found.error <= _INACCURATE:
                raise SolverError(result.message)
            status = "Almost" + _NAMES[found.claim]
        z = np.zeros(len(data[settings.B])) if found is None else _duals(problem, found.duals)
        value = problem.value(result.x) - problem.offset
        seconds = perf_counter() - options.run.began
        return _Outcome(status, result.x, z, value, result.nit, seconds, result)

    def invert(self, solution: _Outcome, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr[settings.EXTRA_STATS] = solution.result
        return inverted


class _Options(NamedTuple):
    run: Run
    method: str | None
    projections: bool  # Whether random projections were asked for.
    atol: float | None
    max_violation: float | None
    relaxation: float | None
    seed: Any


def _read(options: dict[str, Any]) -> _Options:
    for name in options:
        checks.option("an option of CvxpySolver", name, _DEFAULTS)
    options = _DEFAULTS | options
    method, tol, relaxation = options["method"], options["tol"], options["relaxation"]
    if method is not None:
        checks.option("method", method, METHODS)
    if relaxation is not None and method == "active_set":
        raise ValueError("method 'active_set' cannot take relaxation: use method='adaptive'")
    projections = method not in (None, "active_set") or relaxation is not None
    tol = (ROUGH_TOL if projections else EXACT_TOL) if tol is None else tol
    atol, max_violation = (
        None if options[name] is None else checks.number(name, options[name], at_least=0)
        for name in ("atol", "max_violation")
    )
    return _Options(
        Run(tol, options["max_iter"], options["max_time"], False, False),
        method,
        projections,
        atol,
        max_violation,
        None if relaxation is None else check_relaxation(relaxation),
        checks.random_seed(options["seed"]),
    )


def _solve(
    problem: Problem, options: _Options, warm: Floats | None
) -> tuple[LMIResult, Solution | None]:
    run, cones, atol = options.run, problem.cones, options.atol
    flat = cones is None or (cones.kinds == ZERO).all()
    if options.projections and options.method and not (flat and problem.quadratic is None):
        raise SolverError(
            f"method {options.method!r} takes no exponential or power cone, and a quadratic "
            "objective only with use_quad_obj=False"
        )
    plane = None
    if cones and flat and (options.projections or math.prod(cones.matrix.shape) <= _SMALL_PLANE):
        with contextlib.suppress(ValueError):  # If they conflict, there will be a certificate.
            plane = Affine(cones.matrix.toarray(), -cones.constant)
    x0 = np.zeros(len(problem.c)) if warm is None else warm
    exactly = partial(run_exactly, problem, run, x0, atol, options.max_violation, plane)

    search = not (options.method or cones or problem.has_objective)
    search = search and (warm is not None or not is_small(problem))
    if (
        not (options.projections or search)
        or problem.quadratic is not None
        or (cones and not plane)
    ):
        return exactly()
    solver = RandomProjections(
        problem.constraints,
        None,
        problem.c if problem.has_objective else None,
        constraint=plane,
        x0=x0,
        method=options.method or "adaptive",
        relaxation=options.relaxation,
        seed=options.seed,
    )
    allowed, offset = options.max_violation or 0.0, problem.offset
    result, _ = run_randomly(solver, run, atol, allowed, hand_over=search, offset=offset)
    if not result.feasible:  # CVXPY wants the evidence in terms of its own equalities.
        return (result, None) if result.status in _LIMITS else exactly()
    return result, exactly()[1] if problem.has_objective else None


def _problem(data: dict[str, Any], dims: Any) -> Problem:
    """CVXPY asks that b - A x lie in cones: zero, non-negative, second-order, PSD, the rest."""
    A, b = checks.sparse_floats("the data", data[settings.A]), data[settings.B].copy()
    vacuous = dims.zero + np.flatnonzero(b[dims.zero : dims.zero + dims.nonneg] == math.inf)
    if len(vacuous):  # x <= inf becomes 0 <= 1.
        b[vacuous] = 1.0
        A.data[np.isin(np.arange(len(b)), vacuous).repeat(np.diff(A.indptr))] = 0.0
    checks.all_finite("the data", b)

    sizes = np.array([1] * dims.nonneg + [CONE] * len(dims.soc) + dims.psd, np.int64)
    rows = sizes * (sizes + 1) // 2
    rows[sizes == CONE] = dims.soc
    first, end = dims.zero, dims.zero + int(rows.sum())
    weights, matrix = trace_weights(sizes, rows), A[first:end] if end - first < len(b) else A
    matrix.data = matrix.data / weights.repeat(np.diff(matrix.indptr))
    constraints = Constraints(-b[first:end] / weights, matrix, sizes, rows)

    cones = None
    if end - first < len(b):
        powers = [np.array([alpha, 1 - alpha]) for alpha in dims.p3d]
        powers += [np.array(alphas, float) for alphas in getattr(dims, "pnd", [])]
        kinds = [ZERO] * dims.zero + [EXPONENTIAL] * dims.exp + [POWER] * len(powers)
        counts = [1] * dims.zero + [3] * dims.exp + [len(alphas) + 1 for alphas in powers]
        rest = np.r_[:first, end : len(b)]
        cones = Cones(-b[rest], A[rest], np.array(kinds), np.array(counts), powers)
    P = checks.sparse_floats("the data", data[settings.P]) if settings.P in data else None
    if P is not None:  # Only the upper triangle counts.
        P = sparse.csr_array(sparse.triu(P) + sparse.triu(P, 1).T) if P.nnz else None
    c, offset = checks.floats("the data", data[settings.C]), data[settings.OFFSET]
    return Problem(constraints, c, cones, P, float(checks.floats("the data", offset).item()))


def _duals(problem: Problem, duals: Floats) -> Floats:
    """In CVXPY's order and scale."""
    cones, constraints = problem.cones, problem.constraints
    n_zero = 0 if cones is None else np.count_nonzero(cones.kinds == ZERO)
    zero, rare, screened = np.split(duals, [n_zero, len(duals) - len(constraints.constant)])
    return np.concatenate(
        [zero, screened * trace_weights(constraints.sizes, constraints.rows), rare]
    )
