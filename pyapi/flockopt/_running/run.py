"""The loop behind every one-call function: step, test, record, stop."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter
from typing import NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt._loading.extras import require
from flockopt._result import History, Result, Status
from flockopt._running.group import ALONE, Group
from flockopt._running.stepper import DivergenceError, Stepper
from flockopt_core.support.arrays import Floats

_REDRAW_SECONDS = 0.5
_NO_BAR = nullcontext(lambda nit, text: None)


class Judgement(NamedTuple):
    """What a stopping test makes of the agents' estimates."""

    residual: float
    x: Floats | None = None  # The answer, if it is not their mean.
    acceptable: bool = True  # False rules out success, whatever the residual.
    halt: tuple[Status, str] | None = None
    measured: bool = True  # If not, an infinite residual means "cannot tell", not a blow-up.
    fun: float | None = None  # The objective at `x`, if the test knows it.


class _Test(NamedTuple):
    nit: int
    time: float
    residual: float
    x: Floats
    traffic: tuple[int, int] | None


class Run:
    """The options that all one-call functions share, checked; the clock starts here."""

    def __init__(
        self, tol: float, max_iter: int, max_time: float | None, history: bool, progress: bool
    ) -> None:
        self.tol = checks.number("tol", tol, at_least=0)
        self.max_iter = checks.count("max_iter", max_iter)
        self.history = checks.flag("history", history)
        self.progress = checks.flag("progress", progress)
        self.began = perf_counter()
        unlimited = max_time is None or (isinstance(max_time, float) and max_time == math.inf)
        limit = math.inf if unlimited else checks.positive("max_time", max_time)
        self.deadline, self._clock = self.began + limit, perf_counter

    def to_the_end(
        self,
        stepper: Stepper,
        judge: Callable[[Floats], Judgement],
        *,
        advice: Callable[[], str],
        min_interval: int | None,
        method: str | None = None,
        objective: Callable[[Floats], float] | None = None,
        origin: Floats | float = 0.0,
    ) -> Result:
        """Step until `judge(x_agents)` meets the tolerance, or a limit is reached.

        Tests are `min_interval` rounds apart at first and an eighth of the run later, so they
        take little time and the run overshoots by little. With None, the stepper itself pauses
        when a test is due. `origin` is added to the estimates.
        Rounds that the stepper has done already are not counted.
        """
        records: list[_Test] = []
        diverged, first, earlier = None, stepper.nit, stepper._traffic()
        # A stepper that pauses by itself must do so at every test, if they are to be recorded.
        patience = 0.0 if self.history and min_interval is None else _REDRAW_SECONDS
        self._follow(group := stepper._group)
        with self.bar() as show, np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            while True:
                nit, x_agents = stepper.nit - first, stepper._for_a_test()
                residual, x, acceptable, halt, measured, fun = diverged or judge(x_agents)
                status = halt[0] if halt else self._verdict(nit, residual, acceptable, measured)
                if self.history or status is not None:
                    x = group.mean(x_agents) + origin if x is None else x
                    now = stepper._traffic()
                    sent = now and earlier and (now[0] - earlier[0], now[1] - earlier[1])
                    records.append(_Test(nit, self._clock() - self.began, residual, x, sent))
                if status is not None:
                    break
                wait = self.max_iter if min_interval is None else max(min_interval, nit // 8)
                target = first + min(nit + wait, self.max_iter)
                try:
                    while stepper.nit < target and self._clock() < self.deadline:
                        pause = min(self.deadline, self._clock() + patience)
                        stepper._advance(target - stepper.nit, pause)
                        if self.progress:
                            show(stepper.nit - first, f"residual {residual:.1e}, tol {self.tol:g}")
                        target = stepper.nit if min_interval is None else target
                except DivergenceError as error:
                    diverged = Judgement(math.inf, halt=(Status.DIVERGED, str(error)))
            return Result(
                success=status == Status.CONVERGED,
                status=status,
                message=halt[1] if halt else self._message(status, nit, residual, advice),
                x=(answer := records[-1].x),
                fun=objective(answer) if objective and fun is None else fun,
                nit=nit,
                residual=residual,
                x_agents=x_agents + origin,
                n_messages=sent and sent[0],
                n_bytes=sent and sent[1],
                method=method,
                history=_history(records, objective) if self.history else None,
            )

    def _follow(self, group: Group) -> None:
        """Take the time from a clock on which all the processes agree."""
        if group is ALONE:
            return
        elapsed, limit = group.greatest([perf_counter() - self.began, self.deadline - self.began])
        self._clock, self.began = group.clock, group.clock() - elapsed
        self.deadline = self.began + limit

    def _verdict(
        self, nit: int, residual: float, acceptable: bool, measured: bool
    ) -> Status | None:
        if acceptable and residual <= self.tol:
            return Status.CONVERGED
        if measured and not math.isfinite(residual):
            return Status.DIVERGED
        return self.limit_reached(nit)[0] if self.is_over(nit) else None

    def is_over(self, nit: int) -> bool:
        return nit >= self.max_iter or self._clock() >= self.deadline

    def limit_reached(self, nit: int) -> tuple[Status, str]:
        """Which limit ended a run that is over."""
        if nit >= self.max_iter:
            return Status.ITERATION_LIMIT, "max_iter"
        return Status.TIME_LIMIT, "max_time"

    def _message(self, status: Status, nit: int, residual: float, advise: Callable[[], str]) -> str:
        if status == Status.CONVERGED:
            return f"Converged in {nit} rounds: residual {residual:.1e} meets tol={self.tol:g}."
        advice = advise()
        if status == Status.DIVERGED:
            return f"Diverged by round {nit}: the residual is not finite. {advice}"
        limit = self.limit_reached(nit)[1]
        if residual == math.inf:
            return (
                f"Reached {limit} after {nit} rounds, and cannot tell how far the answer is. "
                f"Raise {limit}. {advice}"
            )
        return (
            f"Reached {limit} after {nit} rounds with residual {residual:.1e} and "
            f"tol={self.tol:g}. Raise {limit} or tol. {advice}"
        )

    def bar(self) -> AbstractContextManager[Callable[[int, str], None]]:
        return self._shown_bar() if self.progress else _NO_BAR

    @contextmanager
    def _shown_bar(self) -> Iterator[Callable[[int, str], None]]:
        with require("tqdm.auto", "progress").tqdm(total=self.max_iter, unit="round") as bar:

            def show(nit: int, text: str) -> None:
                bar.set_postfix_str(text, refresh=False)
                bar.update(nit - bar.n)

            yield show
            bar.total = bar.n
            bar.set_postfix_str("")


def _history(records: list[_Test], objective: Callable[[Floats], float] | None) -> History:
    nit, time, residual, x, traffic = map(np.array, zip(*records, strict=True))
    n_bytes = traffic[:, 1] if records[0].traffic else None
    fun = np.array([objective(point) for point in x]) if objective else None
    return History(nit=nit, time=time, residual=residual, x=x, fun=fun, n_bytes=n_bytes)
