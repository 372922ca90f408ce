"""Which agents of a filter are cut off from which, now and over time."""

import numpy as np
from scipy import sparse

from flockopt._stored import Table
from flockopt.network._mixing import Mixing, components
from flockopt_core.sensing.estimator import Estimator
from flockopt_core.support.arrays import Ints


class Parts:
    """It sets a kernel's `reach`, and releases what that withholds once all agents have met."""

    TABLE = Table(met="met", since="since")

    def __init__(self) -> None:
        self.met: Ints | None = None  # Each agent's part, in the union of the networks of late,
        self.since = 0  # which is since so many predictions.

    def follow(self, kernel: Estimator, earlier: Mixing | None, mixing: Mixing) -> None:
        """The network changes from the `earlier` one."""
        assert kernel.reach is not None
        count, part = components(mixing.weights)
        kernel.reach[:] = np.bincount(part)[part] / len(part)
        met = part
        if count > 1 and earlier is not None and kernel.holds[1]:
            if self.met is None or self.since != kernel.n_predictions:
                self.met = components(earlier.weights)[1]
            count, met = _joined(self.met, part)
        if count == 1:
            kernel.release()
            met = part
        self.met, self.since = met.astype(np.int64), kernel.n_predictions


def _joined(first: Ints, second: Ints) -> tuple[int, Ints]:
    """The parts, if agents that are together in either are together."""
    n = len(first)
    bridges = sparse.csr_array((np.ones(n), (first, n + second)), shape=(2 * n, 2 * n))
    labels = components(sparse.csr_array(bridges + bridges.T))[1][first]
    distinct, parts = np.unique(labels, return_inverse=True)
    return len(distinct), parts
