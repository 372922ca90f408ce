from typing import Any

from flockopt_core.support.arrays import Floats

class Line:
    start: Floats
    target: Floats
    gradient: Floats
    value: float
    slope: float
    t: float
    def __init__(self, **fields: Any) -> None: ...
