from flockopt_core.arrays import Floats
from flockopt_core.network import Block
from flockopt_core.sensing.filter import Filter

class Estimator(Filter):
    busy: bool
    news_since: int
    conservative: bool
    mixed: list[Floats]
    def __init__(
        self, block: Block, n_total: int, m: int, p: int, conservative: bool, first: int
    ) -> None: ...
    def predict(self, transition: object, process_noise: object) -> bool: ...
    def observe(
        self, measurements: object, seen: object, information: object, matrix: object
    ) -> bool: ...
    def forget(self, states: object) -> bool: ...
    def step(self, rounds: object, out: object) -> Floats | None: ...
