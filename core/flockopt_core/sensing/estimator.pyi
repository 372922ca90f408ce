from enum import IntEnum

from flockopt_core.network.mixing import Block
from flockopt_core.sensing.filter import Fusion
from flockopt_core.support.arrays import Floats
from flockopt_core.support.loans import Loan

class Action(IntEnum):
    STEP = 0
    PREDICT = 1
    OBSERVE = 2
    FORGET = 3
    NIT = 4
    ESTIMATES = 5
    MATRICES = 6

class Estimator(Fusion):
    def lend(self) -> Loan: ...
    busy: bool
    news_since: int
    conservative: bool
    angles: list[int]
    holds: tuple[bool, bool]
    n_predictions: int
    reach: Floats | None
    has_surplus: bool
    surplus: Floats | None
    fresh: Floats | None
    withheld: Floats | None
    def __init__(
        self,
        block: Block,
        n_total: int,
        m: int,
        p: int,
        conservative: bool,
        first: int,
        may_split: bool,
        angles: list[int],
    ) -> None: ...
    def make_room(self, k: int) -> None: ...
    def settle(self) -> None: ...
    def release(self) -> None: ...
    def absorb_news(self) -> None: ...
    def predict(
        self, transition: object, process_noise: object, control: object = None
    ) -> bool: ...
    def observe(
        self, measurements: object, seen: object, information: object, matrix: object
    ) -> bool: ...
    def forget(self, states: object) -> bool: ...
    def step(self, rounds: object, out: object) -> Floats | None: ...
