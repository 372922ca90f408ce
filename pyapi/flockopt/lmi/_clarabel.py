"""Solve a working set with Clarabel, and believe only what our own checks confirm."""

import math
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import groupby
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt._result import Status
from flockopt.lmi._cones import EXPONENTIAL, POWER, ZERO
from flockopt.lmi._constraints import CONE
from flockopt.lmi._program import NEAR_ZERO, ROUNDING, Accuracy, Program, work_of
from flockopt_core.arrays import Floats

# The error that is sought in a certificate, and the most that is accepted, whatever `tol` is.
_SHARP, CERTAIN = 1e-8, 1e-6
_ZOOM = 1e-3  # Magnifying the surroundings of a solution gains about these digits.
_SPARE = 0.5  # Clarabel measures errors in its own way, so it aims at this share of ours.
_RESIDUAL = 0.02  # Residuals get this share of that again, since they add to our gap.
_CAREFUL = 0.01  # And a second attempt gets this share.
_LEAST_MARGIN = 1e-4  # Of `tol`.
_SLACK = 100.0  # The largest slack that a recentred program keeps.
_OUT_OF_REACH = 1e-14  # Clarabel's own stopping test gets this, and so leaves the matter to ours.
_BYTES_PER_PAIR = 40  # Clarabel keeps several dense matrices with a row for each row of a block.
_LARGE_BLOCK = 12  # Splitting a sparse block pays above this size. It can spoil the duals.
_LONG_RUN = 1e9  # With so many instructions, Ctrl-C should not wait for an iteration to end.
_FINE = 1e-10  # Clarabel's regularisation and its test for certificates; its defaults are coarser.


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
        scale = answer.accuracy.scale(self.tol, self.atol, largest_terms=1.0)
        return answer.inside and answer.accuracy.residual(scale) <= self.tol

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
        elif best.accuracy is not None and best.accuracy.primal < 1:
            w, outside = best.x / program.units, "tightened" in stage and not best.inside
            zoom = program.length(w) * (_ZOOM if "magnified" in stage else 1.0)
            margin = max(3 * best.accuracy.primal, _LEAST_MARGIN * goal.tol) * outside
            attempt = _Attempt(w, zoom, margin, split=stage == "tightened")
        elif stage == "tightened":
            attempt = _Attempt(zero)
        else:
            continue
        yield (best := goal.better(best, _solve(program, goal, attempt)))


def _solve(program: Program, goal: Goal, attempt: _Attempt) -> Answer:
    status, v, z, s = _call(program, goal, attempt)
    start, w = attempt.origin * program.units, attempt.origin + v
    if not (checks.is_finite(w) and checks.is_finite(z)):
        return Answer(Status.CONVERGED, math.inf, start, np.zeros(len(z)))
    # A run that breaks down may have been on its way to a certificate.
    stuck = status in ("NumericalError", "InsufficientProgress", "MaxIterations")
    if status.endswith("PrimalInfeasible") or (stuck and program.infeasibility_error(z) <= CERTAIN):
        z = z / (program.worth * abs(program.b @ z) or 1.0)
        return Answer(Status.INFEASIBLE, program.infeasibility_error(z), start, program.duals(z))
    if status.endswith("DualInfeasible") or (stuck and program.ray_error(v, s) <= CERTAIN):
        ray = v * program.units / (program.worth * abs(program.c @ v) or 1.0)
        return Answer(Status.UNBOUNDED, program.ray_error(v, s), ray, 0 * z)

    x, z = w * program.units, z * program.has_objective

    def judged(point: Floats, inside: bool) -> Answer:
        accuracy = program.accuracy(point / program.units, z, s)
        residual = accuracy.residual(accuracy.scale(goal.tol, goal.atol))
        return Answer(Status.CONVERGED, residual, point, program.duals(z), accuracy, inside)

    polished = goal.polish(x) if goal.polish else None
    if polished is None:
        return judged(x, not goal.strict)
    answer = judged(polished, True)
    return answer if goal.accepts(answer) else goal.better(answer, judged(x, not goal.strict))


def _call(program: Program, goal: Goal, attempt: _Attempt) -> tuple[str, Floats, Floats, Floats]:
    """Clarabel's status, its move from the origin, its duals and its slack, in our units."""
    import clarabel

    origin, zoom, margin, *_, as_given = attempt
    by_row, by_column, worth = np.full(len(program.b), 1 / zoom), np.full(len(origin), zoom), zoom
    if as_given:
        by_row, by_column, worth = 1 / program.balance, 1 / program.units, 1 / program.worth
    b, c, value = program.b - program.times(origin), program.c, program.c @ origin + program.offset
    if margin:
        b = b - margin * program.margins(origin)
    if origin.any():  # A constraint with a huge slack must not set the scale of the errors.
        by_row = 1 / np.maximum(zoom, program.largest(abs(b)) / _SLACK).repeat(program.rows)
    P = _zeros(program.width)
    if program.P is not None:
        c, value = c + program.P @ origin, value + origin @ (program.P @ origin) / 2
        P = sparse.triu(program.P * by_column * by_column[:, None] / worth, format="csc")
    values = program.values * by_row[program.row] * by_column[program.column]
    indptr = program.column.searchsorted(np.arange(program.width + 1))
    solver = clarabel.DefaultSolver(
        P,
        (c * by_column / worth).tolist(),
        sparse.csc_array((values, program.row, indptr), (len(b), program.width)),
        (b * by_row).tolist(),
        _cones(clarabel, program),
        _settings(clarabel, program, goal, attempt),
    )

    share = _SPARE * (_CAREFUL if attempt.careful else 1.0)
    unit, start, tol = program.worth * worth, program.worth * float(value), share * goal.tol
    least_gap = _SPARE * (
        tol * min(1, NEAR_ZERO * program.worth) if goal.atol is None else share * goal.atol
    )

    def is_done(info: Any) -> bool:
        if as_given or max(info.res_primal, info.res_dual) > _RESIDUAL * tol or info.ktratio >= 1:
            return False
        allowed = max(tol * abs(start + unit * info.cost_primal), least_gap)
        return not program.has_objective or unit * info.gap_abs <= allowed

    work = work_of(program.kinds, program.rows, len(values) / max(len(b), 1)).sum()
    found = _run(solver, is_done, in_a_thread=work > _LONG_RUN)
    if found is None:
        return "", origin + math.nan, 0 * b, 0 * b
    return str(found.status), by_column * found.x, worth * by_row * found.z, found.s / by_row


def _run(solver: Any, is_done: Callable[[Any], bool], in_a_thread: bool) -> Any:
    """Its solution, or None if it breaks down. Clarabel would swallow a callback's exception."""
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
    solver.set_termination_callback(callback.send)
    try:
        if in_a_thread:
            pool = ThreadPoolExecutor(1)
            pending = pool.submit(solver.solve)
            pool.shutdown(wait=False)
        found = pending.result() if in_a_thread else solver.solve()
    except BaseException as error:
        if type(error).__name__ == "PanicException":
            return None
        raised.append(error)
    if raised:
        raise raised[0]
    return found


@lru_cache(maxsize=4)
def _zeros(width: int) -> Any:
    return sparse.csc_array((width, width))


def _settings(clarabel: Any, program: Program, goal: Goal, attempt: _Attempt) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.time_limit = max(goal.deadline - perf_counter(), 0.0)
    if not attempt.as_given:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _OUT_OF_REACH
        settings.tol_infeas_rel = _FINE
        if not attempt.careful:  # No refinement will make up for it.
            settings.static_regularization_constant = _FINE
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
