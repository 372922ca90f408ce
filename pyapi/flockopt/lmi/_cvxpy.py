"""The solver as a CVXPY back end."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings
from cvxpy.error import SolverError
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from flockopt._result import Status
from flockopt.lmi._cvxpy_data import Options, for_screening, read_options, read_program
from flockopt.lmi._exact.effort import screening_pays
from flockopt.lmi._exact.problem import Problem
from flockopt.lmi._exact.program import DUST, Program
from flockopt.lmi._exact.report import run_exactly
from flockopt.lmi._exact.search import Solution
from flockopt.lmi._exact.working_set import polished
from flockopt.lmi._judge import run_randomly
from flockopt.lmi._random_projections import RandomProjections
from flockopt.lmi._result import LMIResult
from flockopt.sets import Affine
from flockopt_core.lmi.cones import ZERO
from flockopt_core.support.arrays import Floats

_NAME = "FLOCKOPT"
_INACCURATE = 1e-3  # The largest error of an answer that is returned with a warning.
_UNSEEN = 1e-9  # Equalities never hold exactly, and are left alone if they hold to this.
_SMALL_MATRIX, _TINY_PLANE = 40, 100  # Steps onto larger ones may take as long as the solve.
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

        Clarabel's names work too. `time_limit` is `max_time`, `tol_gap_abs` is `atol`, and `tol` is
        the smaller of `tol_gap_rel` and `tol_feas`. Its other settings are passed on to it.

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
        read_options(options)  # So that a bad value is refused now.

    def name(self) -> str:
        return _NAME

    def supports_quad_obj(self) -> bool:
        return not read_options(self._options).projections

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
        options = read_options(self._options, solver_opts)
        program = read_program(data, data[self.DIMS])
        cache = {} if solver_cache is None else solver_cache
        previous: Any = cache.get(_NAME) if warm_start else None
        fits = np.shape(previous) == program.c.shape
        solve = partial(_solve, options=options, warm=previous if fits else None, verbose=verbose)
        result, found = solve(program)
        if result.status in (Status.UNBOUNDED, Status.PRECISION_LIMIT) and _is_dust(program):
            result, found = solve(program.without_objective())
        if verbose:
            print(result.message)
        if result.feasible:
            cache[_NAME] = result.x
        elif result.status in _LIMITS and (found is None or not program.has_objective):
            raise SolverError(f"No feasible point was found in time. {result.message}")

        status = _NAMES.get(result.status, "MaxIterations")
        if result.status == Status.PRECISION_LIMIT:
            if found is None or not found.error <= _INACCURATE:
                raise SolverError(result.message)
            status = "Almost" + _NAMES[found.claim]
        z = np.zeros(len(program.b)) if found is None else found.duals * program.weights
        value = (program.offset if result.fun is None else result.fun) - program.offset
        seconds = perf_counter() - options.run.began
        x = result.x[: len(data[settings.C])]
        return _Outcome(status, x, z, value, result.nit, seconds, result)

    def invert(self, solution: _Outcome, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        inverted.attr[settings.EXTRA_STATS] = solution.result
        return inverted


# Some atoms, such as `perspective`, look the solver up by its name while they are compiled.
SOLVER_MAP_CONIC[_NAME] = CvxpySolver()


def _is_dust(program: Program) -> bool:
    """Whether the whole objective is no more than rounding errors, where zeros were meant."""
    return program.P is None and 0 < abs(program.c).max() <= DUST


def _solve(
    program: Program, options: Options, warm: Floats | None, verbose: bool
) -> tuple[LMIResult, Solution | None]:
    """The duals are in the order of the program's rows."""
    x0 = np.zeros(program.width) if warm is None else warm
    exactly = partial(
        run_exactly,
        run=options.run,
        x0=x0,
        atol=options.atol,
        max_violation=options.max_violation,
        settings=options.settings,
        verbose=verbose,
    )
    screened = screening_pays(program)
    # Random projections are the quickest way to any feasible point among many constraints. They
    # also keep a warm start that is still feasible.
    only_inequalities = len(program.kinds) > 0 and program.kinds.min() > ZERO
    search = only_inequalities and not (options.method or program.has_objective)
    search = search and (screened or (warm is not None and program.violation(warm) == 0))
    if not (screened or search or options.projections or options.max_violation is not None):
        return exactly(program, polish=partial(_inside, program, options))

    problem, order = for_screening(program)
    plane = _plane(problem, options)
    exactly = partial(exactly, problem, convex_set=plane)
    can_project = problem.P is None and (problem.cones is None or plane is not None)
    if can_project and (options.projections or search):
        result, found = _by_projections(problem, plane, x0, options, exactly, hand_over=search)
    else:
        result, found = exactly()
    return result, found and found._replace(duals=found.duals[order.argsort()])


def _inside(program: Program, options: Options, x: Floats) -> Floats | None:
    """A feasible point near x. It is sought only if x is outside, and the search is quick."""
    kinds = program.kinds
    if kinds.min(initial=0) < ZERO or kinds.max(initial=0) > _SMALL_MATRIX:
        return None
    n_equalities = np.count_nonzero(kinds == ZERO)
    if n_equalities * program.width > _TINY_PLANE:
        return None
    slack = program.slack(x)
    if program.distances(slack, slack).max(initial=0.0) <= (_UNSEEN if n_equalities else 0.0):
        return None
    problem, _ = for_screening(program)
    return polished(problem.constraints, program, _plane(problem, options), 0.0, x)


def _plane(problem: Problem, options: Options) -> Affine | None:
    """The equalities as a set, if they are all the cones, and a projection is wanted or quick."""
    cones = problem.cones
    is_flat = cones is None or (cones.kinds == ZERO).all()
    if options.projections and options.method and not (is_flat and problem.P is None):
        raise SolverError(
            f"method {options.method!r} takes no exponential or power cone, and a quadratic "
            "objective only with use_quad_obj=False"
        )
    if cones and is_flat and (options.projections or math.prod(cones.matrix.shape) <= _SMALL_PLANE):
        with contextlib.suppress(ValueError):  # If they conflict, there will be a certificate.
            return Affine(cones.matrix.toarray(), -cones.constant)
    return None


def _by_projections(
    problem: Problem,
    plane: Affine | None,
    x0: Floats,
    options: Options,
    exactly: Callable[[], tuple[LMIResult, Solution]],
    *,
    hand_over: bool,
) -> tuple[LMIResult, Solution | None]:
    """CVXPY wants duals and certificates in terms of its own rows, so those come from `exactly`."""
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
    allowed = options.max_violation or 0.0
    result, _ = run_randomly(
        solver, options.run, options.atol, allowed, hand_over=hand_over, offset=problem.offset
    )
    if not result.feasible:
        return (result, None) if result.status in _LIMITS else exactly()
    return result, exactly()[1] if problem.has_objective else None
