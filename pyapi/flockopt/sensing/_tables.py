"""How a filter's beliefs are stored: as matrices (n, m, p, p) and vectors (n, m, p)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt._stored import Computed, Filled, Table
from flockopt_core.support.arrays import Floats


def _beliefs(plane_of: Callable[[Any], Floats]) -> Table:
    """Those of a kernel's own agents, in one of its planes."""

    def packed(kernel: Any) -> Floats:
        return plane_of(kernel)[: kernel.n].reshape(kernel.n, kernel.m, -1)

    def matrices(kernel: Any) -> Floats:
        p, (rows, columns) = kernel.p, np.tril_indices(kernel.p)
        whole = np.empty((kernel.n, kernel.m, p, p))
        whole[..., rows, columns] = whole[..., columns, rows] = packed(kernel)[..., :-p]
        return whole

    def put_matrices(kernel: Any, whole: Floats) -> None:
        rows, columns = np.tril_indices(kernel.p)
        packed(kernel)[..., : -kernel.p] = whole[..., rows, columns]

    return Table(
        matrices=Computed(matrices, put_matrices),
        vectors=Filled(lambda kernel: packed(kernel)[..., -kernel.p :]),
    )


SHARES = Table(nit="nit") | _beliefs(lambda kernel: kernel.shares)

# What a conservative filter keeps apart from the shares, and the weight of each agent's part in it.
NEWS = _beliefs(lambda kernel: kernel.mixed[1]) | Table(
    since="news_since", weights=Filled(lambda kernel: kernel.mixed[2][: kernel.n])
)

# What a plain filter keeps apart from the shares on a network that may split.
UNSETTLED = Table(
    fresh=_beliefs(lambda kernel: kernel.fresh),
    withheld=_beliefs(lambda kernel: kernel.withheld),
    holds="holds",
    reach=Filled("reach"),
    n_predictions="n_predictions",
)

# What was too sharp to stay in the shares.
SURPLUS = _beliefs(lambda kernel: kernel.surplus) | Table(is_there="has_surplus")
