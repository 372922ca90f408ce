from collections.abc import Callable
from typing import Any

from flockopt_core.costs.sums import Order, Sums
from flockopt_core.decentralized.line_search import Line
from flockopt_core.problem.hessian import Hessian
from flockopt_core.problem.model import Model
from flockopt_core.support.arrays import Floats

class Root:
    point: Floats
    line: Line | None
    searched: Any
    curvature: Any
    sample: Any
    damping: float
    model: Model | None
    accepted: bool
    stuck: bool
    overflowed: bool
    outward: tuple[int, float]
    def __init__(self, point: Floats, **fields: Any) -> None: ...
    def copy(self) -> Root: ...

class Answer:
    sums: Sums
    searched: Sums
    has_values: bool
    def __init__(
        self, sums: Sums, searched: Sums, has_values: bool, terms: float | None = None
    ) -> None: ...

class ConvergenceTest:
    tol: float
    start: Floats
    bar: float
    has_minimiser: bool
    refines: bool
    residual: float
    met: bool
    stalled: bool
    runs_away: bool
    def __init__(self, tol: float, start: Floats, patience: int = 4, **state: Any) -> None: ...
    def judge(self, root: Root) -> bool: ...

class Descent:
    def order(self, problem: Any, root: Root) -> Order: ...
    def model(self, problem: Any, root: Root, answer: Answer) -> Model: ...
    def answer(self, problem: Any, root: Root) -> Answer: ...
    def conclude(self, problem: Any, root: Root, answer: Answer) -> Root: ...
    def sweeps(
        self,
        problem: Any,
        root: Root,
        test: ConvergenceTest | None,
        most: int,
        clock: Callable[[], float],
        deadline: float,
    ) -> tuple[Floats, Root | None, list[int]]: ...

class Newton(Descent):
    def keep(self, root: Root, hessian: Hessian, sums: Sums) -> None: ...
