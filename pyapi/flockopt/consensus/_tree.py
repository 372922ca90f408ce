"""The average by one sweep up a spanning tree and one down."""

import numpy as np

from flockopt.network._network import AnyNetwork
from flockopt.network._sweeps import Progress, SweepStepper
from flockopt.network._tree import spanning_tree
from flockopt_core.support.arrays import Floats


class TreeAverage(SweepStepper):
    """The root knows nothing, and then the mean. Until that reaches an agent, it has its input."""

    def __init__(self, inputs: Floats, network: AnyNetwork) -> None:
        self._tree = spanning_tree(network._mixing, "method='tree'", "'push_sum'")
        self._network, self._shape, self._progress = network, inputs.shape, Progress(None, inputs)

    def _sweep(self, root: Floats | None) -> tuple[Floats, int, int, Floats]:
        inputs = self._progress.held
        if root is not None:
            return root, root.size, 0, root
        mean = self._group.total((inputs / self._network._mixing.n_total).sum(axis=0))
        return inputs, 0, mean.size + 1, np.asarray(mean)  # A sum, and how many are in it.
