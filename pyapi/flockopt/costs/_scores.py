"""What the observations behind a cost say of its noise. A score is one observation's gradient."""

from typing import NamedTuple

from flockopt_core.support.arrays import Floats


class Residuals(NamedTuple):
    """Of a cost that does not know the size of its noise, such as least squares."""

    squares: float  # Their sum, with outliers cut to the threshold.
    inliers: float  # How many are no outliers.


class Scores(NamedTuple):
    counts: Floats  # (n,): how many observations each agent has.
    totals: Floats  # (n, dim): each agent's gradient.
    # If it was asked for, a matrix F with F.T @ F the sum of the scores' outer products.
    factor: Floats | None
