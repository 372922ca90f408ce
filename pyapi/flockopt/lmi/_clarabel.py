"""Put a conic program to Clarabel."""

import math
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from itertools import groupby
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt.lmi._cones import EXPONENTIAL, POWER, ZERO
from flockopt.lmi._constraints import CONE
from flockopt.lmi._goal import Goal
from flockopt.lmi._program import NEAR_ZERO, Program
from flockopt_core.arrays import Floats

_SPARE = 0.5  # Clarabel measures errors in its own way, so it aims at this share of ours.
_RESIDUAL = 0.02  # Residuals get this share of that again, since they add to our gap.
_CAREFUL = 0.01  # And a second attempt gets this share.
_SLACK = 100.0  # The largest slack that a recentred program keeps.
_OUT_OF_REACH = 1e-14  # Clarabel's own stopping test gets this, and so leaves the matter to ours.
_LARGE_BLOCK = 12  # Splitting a sparse block pays above this size. It can spoil the duals.
_LONG_RUN = 1e9  # With so many instructions, Ctrl-C should not wait for an iteration to end.
_FINE = 1e-10  # Clarabel's regularisation and its test for certificates; its defaults are coarser.


class Attempt(NamedTuple):
    """One way to put a program to Clarabel: in the variables v of ``w = origin + zoom * v``."""

    origin: Floats
    zoom: float = 1.0
    margin: float = 0.0  # Inequalities are tightened by this share of their size.
    careful: bool = True  # With iterative refinement, and to two more digits.
    split: bool = True  # With large sparse blocks split into cliques.
    as_given: bool = False  # In the problem's own units, and with Clarabel's own settings.


def call(program: Program, goal: Goal, attempt: Attempt) -> tuple[str, Floats, Floats, Floats]:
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

    found = _run(solver, is_done, in_a_thread=program.work() > _LONG_RUN)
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


def _settings(clarabel: Any, program: Program, goal: Goal, attempt: Attempt) -> Any:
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
