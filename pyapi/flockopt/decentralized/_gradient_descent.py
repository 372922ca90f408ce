"""Decentralized gradient descent."""

from typing import ClassVar

from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.costs._cost import Cost
from flockopt.decentralized._first_order import FirstOrderMethod
from flockopt.decentralized._tuner import Review
from flockopt.network._links import Links
from flockopt.network._network import AnyNetwork
from flockopt.regularizers import Regularizer
from flockopt.sets import ConvexSet
from flockopt_core.decentralized import gradient_descent


class GradientDescent(FirstOrderMethod):
    """Each agent steps along its own gradient, and mixes with its neighbours: DGD.

    It needs only subgradients, and keeps nothing but the estimate. A constant step leaves an error
    in proportion to it, so the steps shrink. Each round, an agent sends one vector.

    Parameters
    ----------
    cost, network, constraint, regularizer, x0, links
        As for `GradientTracking`, but the cost may have kinks.
    step_size : float or array_like, shape (dim,), optional
        Round k uses ``step_size / k**decay``. By default it is revised now and then.
    decay : float, default 0.5
        From 0, for a constant step, to 1.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> fo.GradientDescent(cost, fo.Network.path(3)).step(5000).round(1).ravel()
    array([3., 3., 3.])
    """

    sent = ("proposal",)
    scratch = ("a",)
    parameters: ClassVar = {"decay": 0.5}
    send = staticmethod(gradient_descent.send)
    receive = staticmethod(gradient_descent.receive)

    _default_tol = 5e-3
    _usual_advice = (
        "Gradient descent needs 10 to 100 times the rounds for each further digit; "
        "for a smooth cost use the default method."
    )
    _nonsmooth = True

    def __init__(
        self,
        cost: Cost,
        network: AnyNetwork,
        *,
        constraint: ConvexSet | None = None,
        regularizer: Regularizer | None = None,
        x0: ArrayLike | None = None,
        step_size: ArrayLike | None = None,
        links: Links | None = None,
        decay: float = 0.5,
    ) -> None:
        super().__init__(
            cost,
            network,
            constraint=constraint,
            regularizer=regularizer,
            x0=x0,
            step_size=step_size,
            links=links,
            decay=checks.between("decay", decay, 0, 1),
        )

    def tuned_step(self, review: Review) -> float:
        decayed = (self.nit + 1) ** self._engine.declaration.parameters["decay"]
        stable, present = decayed / review.steepest, float(self.step_size.min())
        if review.age == 0 or review.errors is None:
            return stable
        if review.least:  # Just long enough to forget the start faster than the error falls.
            return min(stable, max(present / 4, 3 * decayed / (review.least * review.age)))
        # The disagreement is in proportion to the step. An error far beyond it is not the step's.
        far = review.errors.distance > 10 * review.errors.disagreement
        return min(stable, present * (1.5 if far else 0.8))
