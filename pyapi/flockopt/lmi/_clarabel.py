"""Solve a working set with Clarabel, and believe only what our own checks confirm."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt._result import Status
from flockopt.lmi._cones import EXPONENTIAL, POWER, ZERO
from flockopt.lmi._constraints import CONE
from flockopt.lmi._program import ROUNDING, Accuracy, Program
from flockopt_core.arrays import Floats

# The error that is sought in a certificate, and the most that is accepted, whatever `tol` is.
_SHARP, CERTAIN = 1e-8, 1e-6
_ZOOM = 1e-3  # Magnifying the surroundings of a solution gains about these digits.
_SPARE = 0.3  # Clarabel measures errors in its own way, so it aims at this share of ours.
_OUT_OF_REACH = 1e-14  # Clarabel's own stopping test gets this, and so leaves the matter to ours.
_BYTES_PER_PAIR = 40  # Clarabel keeps several dense matrices with a row for each row of a block.
_LARGE_BLOCK = 12  # Splitting a sparse block pays above this size. It can spoil the duals.
_LONG_RUN = 1e7  # With so much work an iteration, Ctrl-C should not wait for the end.


class Answer(NamedTuple):
    """What a program was found to be: solved, infeasible or unbounded; with the error of that."""

    claim: Status
    error: float
    x: Floats  # A point, or a ray if it is unbounded.
    duals: Floats  # Those of the point, or the certificate if it is infeasible.
    accuracy: Accuracy | None = None
    inside: bool = True  # False if the point was to meet the inequalities exactly, and does not.


class Goal(NamedTuple):
    """`polish` maps a point to a feasible one close by, or to None. If `strict`, one is needed."""

    tol: float
    atol: float | None
    deadline: float
    polish: Callable[[Floats], Floats | None] | None = None
    strict: bool = False

    def accepts(self, answer: Answer) -> bool:
        if answer.accuracy is None:
            return answer.error <= CERTAIN
        return answer.error <= self.tol and (answer.inside or answer.accuracy.primal <= ROUNDING)

    def is_met(self, answer: Answer) -> bool:
        """Whether there is no call to try again. Large terms that cancel are no excuse here."""
        if answer.accuracy is None:
            return answer.error <= _SHARP
        return answer.inside and answer.accuracy.residual(self.tol, self.atol, 1.0) <= self.tol

    def better(self, old: Answer, new: Answer) -> Answer:
        return min(new, old, key=lambda it: (not self.is_met(it), not self.accepts(it), it.error))


class _Attempt(NamedTuple):
    """One way to put a program to Clarabel: in the variables v of ``w = origin + zoom * v``."""

    origin: Floats
    zoom: float = 1.0
    margin: float = 0.0  # Inequalities are tightened by this share of their size.
    careful: bool = True  # With iterative refinement, and to two more digits.
    split: bool = True  # With large sparse blocks split into cliques.
    as_given: bool = False  # In the problem's own units, and with Clarabel's own settings.


def work_of(kinds: Any, rows: Any, width: int) -> Any:
    """About the arithmetic that each constraint adds to an iteration."""
    return np.where(kinds > 0, rows**3 / 3, 0) + rows * (min(width, 50) + 100.0)


def answers(program: Program, goal: Goal) -> Iterator[Answer]:
    """The best answer after each of some ever more laborious attempts, until the goal is met."""
    dense = float((program.rows[program.kinds > 0].astype(float) ** 2).sum())
    checks.fits_in_memory(_BYTES_PER_PAIR * dense, "solving these constraints exactly")
    zero = np.zeros(program.width)
    yield (best := _solve(program, goal, _Attempt(zero, careful=False)))
    for stage in "tightened", "magnified", "as given", "magnified and tightened":
        if goal.is_met(best) or perf_counter() > goal.deadline:
            return
        if stage == "as given":
            attempt = _Attempt(zero, as_given=True)
        elif best.accuracy is not None and best.error < 1:
            w, outside = best.x / program.units, "tightened" in stage and not best.inside
            zoom = program.length(w) * (_ZOOM if "magnified" in stage else 1.0)
            margin = max(3 * best.accuracy.primal, 1e-4 * goal.tol) * outside
            attempt = _Attempt(w, zoom, margin, split=stage == "tightened")
        elif stage == "tightened":
            attempt = _Attempt(zero)
        else:
            continue
        yield (best := goal.better(best, _solve(program, goal, attempt)))


def _solve(program: Program, goal: Goal, attempt: _Attempt) -> Answer:
    import clarabel

    origin, zoom, margin, *_, as_given = attempt
    by_row, by_column, worth = np.ones(len(program.b)), np.full(program.width, zoom), zoom
    if as_given:
        by_row, by_column, worth = 1 / program.balance, 1 / program.units, 1 / program.worth
    else:
        by_row /= zoom
    b, c, value = program.b - program.times(origin), program.c, program.c @ origin + program.offset
    if margin:
        b = b - margin * program.margins(origin)
    P = program.P
    if P is not None:
        c, value = c + P @ origin, value + origin @ (P @ origin) / 2
        P = sparse.triu(P * by_column * by_column[:, None] / worth, format="csc")
    values = program.values * by_row[program.row] * by_column[program.column]
    indptr = program.column.searchsorted(np.arange(program.width + 1))
    solver = clarabel.DefaultSolver(
        sparse.csc_array((program.width,) * 2) if P is None else P,
        (c * by_column / worth).tolist(),
        sparse.csc_array((values, program.row, indptr), (len(b), program.width)),
        (b * by_row).tolist(),
        _cones(clarabel, program),
        _settings(clarabel, program, goal, attempt),
    )

    interrupted = False
    share = _SPARE * (0.01 if attempt.careful else 1.0)
    floor = share * (goal.tol * min(1.0, 0.1 * program.worth) if goal.atol is None else goal.atol)

    def is_done(info: Any) -> bool:
        objective = program.worth * abs(value + worth * info.cost_primal)
        gap = program.worth * worth * info.gap_abs * program.has_objective
        closed = gap <= max(share * goal.tol * objective, 0.1 * floor)
        small = max(info.res_primal, info.res_dual) <= 0.1 * share * goal.tol
        return interrupted or (closed and small and info.ktratio < 1 and not as_given)

    solver.set_termination_callback(is_done)
    try:
        if work_of(program.kinds, program.rows, program.width).sum() < _LONG_RUN:
            found = solver.solve()
        else:
            pool = ThreadPoolExecutor(1)
            pending = pool.submit(solver.solve)
            pool.shutdown(wait=False)
            found = pending.result()
    except BaseException as error:
        interrupted = True
        if type(error).__name__ != "PanicException":  # Clarabel has broken down, and said so.
            raise
        return Answer(Status.CONVERGED, math.inf, origin * program.units, 0 * b)

    v, s = by_column * found.x, np.array(found.s) / by_row
    z, status = worth * by_row * found.z, str(found.status)
    if status.endswith("PrimalInfeasible"):
        z = z / (program.worth * abs(program.b @ z))
        error_of_proof = program.infeasibility_error(z)
        return Answer(Status.INFEASIBLE, error_of_proof, origin * program.units, program.duals(z))
    if status.endswith("DualInfeasible"):
        ray = v * program.units / (program.worth * abs(program.c @ v))
        return Answer(Status.UNBOUNDED, program.ray_error(v, s), ray, 0 * z)
    w, z = origin + v, z * program.has_objective
    if not (checks.is_finite(w) and checks.is_finite(z)):
        return Answer(Status.CONVERGED, math.inf, origin * program.units, 0 * b)
    x, duals = w * program.units, program.duals(z)

    def judged(point: Floats, inside: bool) -> Answer:
        accuracy = program.accuracy(point / program.units, z, s)
        residual = accuracy.residual(goal.tol, goal.atol)
        return Answer(Status.CONVERGED, residual, point, duals, accuracy, inside)

    if (polished := goal.polish and goal.polish(x)) is None:
        return judged(x, not goal.strict)
    answer = judged(polished, True)
    return answer if goal.is_met(answer) else goal.better(answer, judged(x, not goal.strict))


def _settings(clarabel: Any, program: Program, goal: Goal, attempt: _Attempt) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.time_limit = max(goal.deadline - perf_counter(), 0.0)
    if not attempt.as_given:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _OUT_OF_REACH
        settings.tol_infeas_rel = settings.static_regularization_constant = 1e-10
        settings.max_step_fraction = 0.95  # Longer steps cost the last digits of a matrix's duals.
        settings.equilibrate_enable = settings.iterative_refinement_enable = attempt.careful
        large = program.kinds.max(initial=0) > _LARGE_BLOCK
        settings.chordal_decomposition_enable = bool(large and attempt.split)
    return settings


def _cones(clarabel: Any, program: Program) -> list[Any]:
    cones, powers = [], iter(program.powers)
    pairs = zip(program.kinds.tolist(), program.rows.tolist(), strict=True)
    for (kind, rows), run in groupby(pairs):
        count = len(list(run))
        if kind == ZERO:
            cones.append(clarabel.ZeroConeT(count * rows))
        elif rows == 1:
            cones.append(clarabel.NonnegativeConeT(count))
        elif kind == CONE:
            cones += [clarabel.SecondOrderConeT(rows)] * count
        elif kind == EXPONENTIAL:
            cones += [clarabel.ExponentialConeT()] * count
        elif kind == POWER and rows == 3:
            cones += [clarabel.PowerConeT(next(powers)[0]) for _ in range(count)]
        elif kind == POWER:
            cones += [clarabel.GenPowerConeT(next(powers), 1) for _ in range(count)]
        else:
            cones += [clarabel.PSDTriangleConeT(kind)] * count
    return cones
