from numpy.typing import ArrayLike

from flockopt_core.support.arrays import Ints

def hops_from(indptr: Ints, indices: Ints, source: int) -> Ints: ...

class Block:
    def __init__(
        self, indptr: ArrayLike, indices: ArrayLike, data: ArrayLike, n_rows: int
    ) -> None: ...
    @property
    def n_own(self) -> int: ...
    @property
    def n_rows(self) -> int: ...
