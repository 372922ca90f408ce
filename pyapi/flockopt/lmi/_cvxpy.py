"""The solver as a CVXPY back end."""

from time import perf_counter
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.constraints import PSD, SOC, NonNeg, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy import sparse

from flockopt._input import checks
from flockopt._result import Status
from flockopt.lmi._constraints import CONE, Constraints, from_squares
from flockopt.lmi._result import LMIResult
from flockopt.lmi._solve import solve
from flockopt.sets import Affine

_OPTIONS = "tol", "atol", "max_violation", "max_iter", "max_time", "relaxation", "seed"


class CvxpySolver(ConicSolver):
    """Solves CVXPY problems with semidefinite, second-order cone and linear constraints.

    The status is "optimal" only if every constraint was checked and the gap is proven within
    `tol`. A feasible point without that proof is "user_limit". Finding no feasible point raises
    ``cvxpy.SolverError``, unless the problem is proven "infeasible". There are no dual values.

    Parameters
    ----------
    **options
        `tol`, `atol`, `max_violation`, `max_iter`, `max_time`, `relaxation` and `seed`, as for
        `solve`. They may also be passed to ``problem.solve``.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import flockopt as fo
    >>> X = cp.Variable((2, 2), symmetric=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X >> 0, X[0, 1] == 1])
    >>> round(float(problem.solve(solver=fo.lmi.CvxpySolver())), 2), problem.status
    (2.0, 'optimal')
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, PSD]  # noqa: RUF012 (CVXPY's convention)

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _known(options)
        solve([[-1.0]], [[[1.0]]], **options)  # So that a bad value is refused now.

    def name(self) -> str:
        return "FLOCKOPT"

    def import_solver(self) -> None:
        """There is nothing more to load."""

    def cite(self, data: Any) -> str:
        return "@misc{flockopt, title = {flockopt: fast multi-agent and online optimisation}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[LMIResult | None, float]:
        began = perf_counter()
        options = self._options | _known(
            {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        )
        A, b, c = (
            checks.sparse_floats("the data", data[settings.A]),
            data[settings.B],
            data[settings.C],
        )
        dims = data[self.DIMS]
        try:
            equalities = Affine(A[: dims.zero].toarray(), b[: dims.zero]) if dims.zero else None
        except ValueError as error:
            if "no solution" not in str(error):
                raise
            return None, perf_counter() - began

        cache = {} if solver_cache is None else solver_cache
        previous: Any = cache.get(self.name()) if warm_start else None
        result = solve(
            _inequalities(A[dims.zero :], b[dims.zero :], dims),
            None,
            c if c.any() else None,
            constraint=equalities,
            x0=previous if np.shape(previous) == c.shape else None,
            **options,
        )
        if verbose:
            print(result.message)
        if result.feasible:
            cache[self.name()] = result.x
        return result, perf_counter() - began

    def invert(self, solution: tuple[LMIResult | None, float], inverse_data: Any) -> Any:
        result, seconds = solution
        attributes = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: 0 if result is None else result.nit,
            settings.EXTRA_STATS: result,
        }
        if result is None or result.status == Status.INFEASIBLE:
            return failure_solution(settings.INFEASIBLE, attributes)
        if not result.feasible:
            raise SolverError(result.message)
        status = settings.OPTIMAL if result.success else settings.USER_LIMIT
        value = (result.fun or 0.0) + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: result.x}, {}, attributes)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    for name in options:
        checks.option("an option of CvxpySolver", name, _OPTIONS)
    return options


def _inequalities(A: Any, b: Any, dims: Any) -> Constraints:
    """CVXPY asks that b - A z be in some cones: non-negative, second-order, semidefinite."""
    b = b.copy()
    unbounded = np.flatnonzero(b[: dims.nonneg] == np.inf)  # x <= inf says nothing.
    A = sparse.csr_array(A * ~np.isin(np.arange(len(b)), unbounded)[:, None])
    b[unbounded] = 1.0
    checks.all_finite("the data", b)

    psd, end = np.array(dims.psd, int), dims.nonneg + sum(dims.soc)
    constant, matrix = -b[:end], A[:end]
    if len(psd):
        triangles = from_squares(-b[end:], A[end:], psd)
        constant, matrix = np.r_[constant, triangles[0]], sparse.vstack([matrix, triangles[1]])
    sizes = np.r_[np.ones(dims.nonneg), np.full(len(dims.soc), CONE), psd].astype(int)
    rows = np.r_[np.ones(dims.nonneg), dims.soc, psd * (psd + 1) // 2].astype(int)
    return Constraints(constant, matrix, sizes, rows)
