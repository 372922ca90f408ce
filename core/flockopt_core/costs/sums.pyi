from enum import IntEnum

from flockopt_core.support.arrays import Floats

class Order(IntEnum):
    GRADIENT = 0
    DIAGONAL = 1
    GRAM = 2
    FACTOR = 3

def merged_factor(factors: list[Floats]) -> Floats: ...

class Sums:
    dim: int
    stride: int
    order: Order
    numbers: Floats
    factor: Floats | None
    value: float
    misfit: float
    first_order: Floats
    gradient: Floats
    scatter: Floats
    secant: Floats
    curvature: Floats
    hessian: Floats
    def __init__(self, dim: int, order: Order, stride: int = 1) -> None: ...
    def is_finite(self) -> bool: ...
    def message_size(self) -> int: ...
    def add_value(self, value: float, *, misfit: float = 0.0) -> None: ...
    def add_diagonal(self, diagonal: Floats | float) -> None: ...
    def add_hessian(self, hessian: Floats) -> None: ...
    def add_gram(self, rows: Floats) -> None: ...
    def add_ridge(self, weights: Floats, x: Floats) -> None: ...
    def add_leading(self, other: Sums) -> None: ...
