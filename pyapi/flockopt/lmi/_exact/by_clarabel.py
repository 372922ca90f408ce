"""Put a conic program to Clarabel."""

import contextlib
import math
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np

from flockopt._result import Status
from flockopt.lmi._exact.accuracy import NEAR_ZERO
from flockopt.lmi._exact.effort import SPLIT_ABOVE
from flockopt.lmi._exact.goal import Answer, Goal
from flockopt.lmi._exact.program import Entries, Program
from flockopt_core.lmi.cones import EXPONENTIAL, POWER, SECOND_ORDER, ZERO

_SPARE = 0.2  # Clarabel measures errors in its own way, so it aims at this share of ours.
_RESIDUAL = 0.05  # Residuals get this share of that again, since they add to our gap.
_CAREFUL = 0.025  # A careful attempt gets this share of both.
_OWN_SHARE = 0.1  # Clarabel's default tolerances, as a share of our default.
_OUT_OF_REACH = 1e-14  # Clarabel's own stopping test gets this, and so leaves the matter to ours.
_SHARP_CERTIFICATE = 1e-12
_SHORT_STEP = 0.95  # Longer steps cost the last digits of a matrix's duals.
_FEW_ENTRIES = 10**6  # More would take much memory as lists.
_LONG_RUN = 0.1  # In seconds. Then Ctrl-C should not wait for an iteration to end.


def solve(program: Program, goal: Goal, seconds: float, *, careful: bool, split: bool) -> Answer:
    """Its answer, unchecked. `seconds` is how long it may be expected to take.

    If `careful`, it refines each step, and goes on for two more digits. If `split`, it splits large
    sparse matrices into cliques, which can spoil the duals.
    """
    import clarabel

    def make_solver() -> Any:
        P = Entries.zeros(program.width) if program.P is None else program.P.upper
        c, A, b = program.c.tolist(), program.A, program.b.tolist()
        rest = _cones(clarabel, program), _settings(clarabel, program, goal, careful, split)
        if len(P.values) + len(A.values) <= _FEW_ENTRIES:
            with contextlib.suppress(AttributeError, TypeError):  # Only SciPy's are documented.
                return clarabel.DefaultSolver(_as_lists(P), c, _as_lists(A), b, *rest)
        return clarabel.DefaultSolver(P.to_scipy(), c, A.to_scipy(), b, *rest)

    share, for_residuals = _SPARE * (_CAREFUL if careful else 1.0), _RESIDUAL
    if EXPONENTIAL in program.kinds and not careful:
        # On this cone, a further step can lower the gap but worsen x. So stop where Clarabel would.
        share, for_residuals = _OWN_SHARE, 1.0
    tol = share * goal.tol
    least_gap = NEAR_ZERO * tol if goal.atol is None else share * goal.atol

    def is_done(info: Any) -> bool:
        if max(info.res_primal, info.res_dual) > for_residuals * tol or info.ktratio >= 1:
            return False
        allowed = max(tol * abs(info.cost_primal + program.offset), least_gap)
        return not program.has_objective or info.gap_abs <= allowed

    found = _run(make_solver, is_done, in_a_thread=seconds > _LONG_RUN)
    if found is None:
        return Answer(Status.CONVERGED, program.c * math.nan, 0 * program.b, 0 * program.b)
    status, claim = str(found.status), Status.CONVERGED
    if status.endswith("PrimalInfeasible"):
        claim = Status.INFEASIBLE
    elif status.endswith("DualInfeasible"):
        claim = Status.UNBOUNDED
    return Answer(claim, np.array(found.x), np.array(found.z), np.array(found.s))


def _run(make_solver: Callable[[], Any], is_done: Callable[[Any], bool], in_a_thread: bool) -> Any:
    """Its solution, or None if it panics. Clarabel would swallow a callback's exception."""
    raised: list[BaseException] = []

    # Ctrl-C strikes as soon as Python code resumes. Only in a generator is that inside a `try`.
    def verdicts() -> Generator[bool, Any, None]:
        info = None
        try:
            while not raised:
                info = yield info is not None and is_done(info)
        except GeneratorExit:
            return
        except BaseException as error:
            raised.append(error)
        yield True

    next(callback := verdicts())
    try:
        solver = make_solver()
        solver.set_termination_callback(callback.send)
        if in_a_thread:
            pool = ThreadPoolExecutor(1)
            pending = pool.submit(solver.solve)
            pool.shutdown(wait=False)
        found = pending.result() if in_a_thread else solver.solve()
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # It cannot be imported, and is no Exception.
            return None
        raised.append(error)
    if raised:
        raise raised[0]
    return found


def _as_lists(matrix: Entries) -> SimpleNamespace:
    """What Clarabel reads of a SciPy matrix. It reads lists several times as fast as arrays."""
    return SimpleNamespace(
        data=matrix.values.tolist(),
        indices=matrix.row.tolist(),
        indptr=matrix.column_starts().tolist(),
        shape=matrix.shape,
        has_canonical_format=True,
    )


def _settings(clarabel: Any, program: Program, goal: Goal, careful: bool, split: bool) -> Any:
    settings, largest = clarabel.DefaultSettings(), program.kinds.max(initial=0)
    settings.verbose = goal.verbose
    settings.time_limit = max(goal.deadline - perf_counter(), 0.0)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _OUT_OF_REACH
    settings.tol_infeas_rel = _SHARP_CERTIFICATE
    has_rare_cones = program.kinds.min(initial=0) < ZERO  # Unrefined steps often fail on those.
    settings.iterative_refinement_enable = bool(careful or has_rare_cones)
    settings.chordal_decomposition_enable = bool(split and largest > SPLIT_ABOVE)
    if largest > 1 and careful:
        settings.max_step_fraction = _SHORT_STEP
    for name, value in goal.settings.items():
        setattr(settings, name, value)
    return settings


def _cones(clarabel: Any, program: Program) -> list[Any]:
    """One cone of Clarabel's takes a whole run of equalities, or of scalar inequalities."""
    kinds, rows, used = program.kinds, program.rows, 0
    changes = ((kinds[1:] != kinds[:-1]) | (rows[1:] != rows[:-1])).nonzero()[0] + 1
    edges = [0, *changes.tolist(), len(kinds)] if len(kinds) else []
    cones = []
    for first, end in pairwise(edges):
        kind, n_rows, count = int(kinds[first]), int(rows[first]), end - first
        if kind == ZERO:
            cones.append(clarabel.ZeroConeT(count))
        elif n_rows == 1:
            cones.append(clarabel.NonnegativeConeT(count))
        elif kind == SECOND_ORDER:
            cones += [clarabel.SecondOrderConeT(n_rows)] * count
        elif kind == EXPONENTIAL:
            cones += [clarabel.ExponentialConeT()] * count
        elif kind == POWER:
            run = program.exponents[used : used + count * (n_rows - 1)]
            used += len(run)
            for exponents in run.reshape(count, -1).tolist():
                if n_rows == 3:
                    cones.append(clarabel.PowerConeT(exponents[0]))
                else:
                    cones.append(clarabel.GenPowerConeT(exponents, 1))
        else:
            cones += [clarabel.PSDTriangleConeT(kind)] * count
    return cones
