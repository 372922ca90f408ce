from flockopt_core.allocation.sweep import Question
from flockopt_core.support.arrays import Floats

class Agents:
    stiffnesses: Floats
    def __init__(
        self,
        coupling: Floats,
        demand: Floats,
        lower: Floats,
        upper: Floats,
        dust: float,
        exact: bool,
    ) -> None: ...
    def survey(
        self, H: Floats, gradient: Floats, point: Floats, x: Floats, asked: Question
    ) -> Floats: ...
    def answer(
        self, H: Floats, gradient: Floats, point: Floats, centre: Floats, x: Floats, asked: Question
    ) -> Floats: ...
