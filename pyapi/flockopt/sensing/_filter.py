"""The information consensus filter."""

import math
from threading import RLock
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.labels import Axes
from flockopt._running.exclusive import exclusive
from flockopt._running.lending import NumbaType, under_lock
from flockopt._running.stepper import NetworkStepper
from flockopt._stored import Given, Part, Table
from flockopt.network._mixing import Mixing
from flockopt.network._network import Network, in_order, labels_of, mixing_of
from flockopt.sensing._inputs import (
    known_input,
    motion,
    motion_by_label,
    partial_by_label,
    partial_observation,
)
from flockopt.sensing._parts import Parts
from flockopt.sensing._tables import NEWS, SHARES, SURPLUS, UNSETTLED
from flockopt_core.sensing.estimator import Estimator
from flockopt_core.support.arrays import Floats
from flockopt_core.support.loans import Loan


class InformationFilter(NetworkStepper):
    """A Kalman filter for fixed or moving states, whose agents talk only to their neighbours.

    A tick is `predict`, `observe` and `step`. Each agent adds its own measurements to its share of
    the information, and rounds average the shares. With enough rounds in a tick, every agent has
    the estimate of a centralised Kalman filter. Without `predict`, and unless `conservative`, the
    sum of the shares is what that filter would hold however few the rounds are. No prior is needed;
    to use one, let one agent `observe` it.

    Parameters
    ----------
    n_states : int
        The number m of states, such as landmarks, or the most targets at one time.
    dim : int
        The dimension of each.
    network : Network
        It must be connected and balanced.
    conservative : bool, default False
        Never be overconfident, however few the rounds or poor the network. The price is a somewhat
        larger error, and messages of twice the size plus a number for each agent.
    allow_disconnected : bool, default False
        Accept networks that connect the agents only over time. A measurement then counts once
        among the agents that are connected to the one that made it.
    angles : int or array_like of int, optional
        The components of a state that are angles, in radians. Their estimates lie from -pi to pi.

    Examples
    --------
    >>> import flockopt as fo
    >>> fusion = fo.sensing.InformationFilter(2, 1, fo.Network.path(2))
    >>> seen = [[True, False], [True, False]]
    >>> fusion.observe([[[1.0], [0.0]], [[4.0], [0.0]]], information=[[1.0]], seen=seen)
    >>> fusion.step()[0]  # Agent 0's estimates; nobody has seen state 1.
    array([[2.5],
           [nan]])

    Two positions of a moving target give its velocity too.

    >>> fusion = fo.sensing.InformationFilter(1, 2, fo.Network.complete(2))
    >>> for position in 1.0, 1.5:
    ...     fusion.predict(*fo.sensing.constant_velocity(0.1, 1.0, dim=1))
    ...     fusion.observe([[[position]]] * 2, information=[[100.0]], matrix=[[1, 0]])
    ...     estimates = fusion.step()
    >>> estimates[0].round(9)
    array([[1.5, 5. ]])
    """

    _table = Table(
        n_states=Given("_kernel.m"),
        dim=Given("_kernel.p"),
        network=Given("_network"),
        allow_disconnected=Given("_allow_disconnected"),
        conservative=Given("_kernel.conservative"),
        angles=Given("_kernel.angles"),
        shares=Part("_kernel", SHARES),
        unsettled=Part(
            lambda self: None if self._kernel.reach is None else self._kernel,
            UNSETTLED,
            optional=True,
        ),
        surplus=Part(
            lambda self: None if self._kernel.surplus is None else self._kernel,
            SURPLUS,
            optional=True,
        ),
        parts=Part("_parts", Parts.TABLE, optional=True),
        news=Part(
            lambda self: self._kernel if self._kernel.conservative else None, NEWS, optional=True
        ),
    )

    def __init__(
        self,
        n_states: int,
        dim: int,
        network: Network,
        *,
        conservative: bool = False,
        allow_disconnected: bool = False,
        angles: ArrayLike = (),
    ) -> None:
        m, p = (
            checks.count("n_states", n_states, at_least=1),
            checks.count("dim", dim, at_least=1),
        )
        self._shape = getattr(network, "n_agents", 0), m, p
        self._allow_disconnected = checks.flag("allow_disconnected", allow_disconnected)
        mixing = self._accept(network)
        n, apart = mixing.n_total, checks.flag("conservative", conservative)
        rows, lanes = mixing.block.n_rows, 100  # A chunk's scratch is that of so many beliefs.
        planes = 2 + (apart or self._allow_disconnected)
        n_bytes = 40 * (rows * m * planes + lanes) * p * (p + 1) + 16 * apart * rows * n
        checks.fits_in_memory(n_bytes, "this filter")
        turning = sorted(set(checks.indices("angles", angles, p).tolist()))
        self._kernel = Estimator(
            mixing.block, n, m, p, apart, mixing.ids[0], self._allow_disconnected, turning
        )
        self._network, self._lock = network, RLock()
        # A node sees only its own links, and finds its part through its messages.
        self._parts = None if self._kernel.reach is None or mixing.split else Parts()
        if self._parts:
            self._parts.follow(self._kernel, None, mixing)

    @property
    def nit(self) -> int:
        return self._kernel.nit

    @property
    @exclusive
    def x(self) -> Floats:
        """The estimates from all the shares, shape (m, dim), which the agents' own approach.

        A state is NaN until measurements determine it in every direction.
        """
        return self._kernel.x

    @property
    @exclusive
    def information(self) -> Floats:
        """The information matrices of `x`, shape (m, dim, dim)."""
        return self._kernel.information

    @property
    @exclusive
    def information_agents(self) -> Floats:
        """Each agent's view of `information`, shape (n, m, dim, dim)."""
        return self._kernel.information_agents

    def predict(
        self, transition: ArrayLike, process_noise: ArrayLike, *, control: ArrayLike | None = None
    ) -> None:
        """Let each agent move its view on in time, by ``x = transition @ x + control + noise``.

        What is known of a state that is only partly determined moves on too.

        Parameters
        ----------
        transition : array_like, shape (dim, dim) or (m, dim, dim)
            For all states or for each; see `constant_velocity`.
        process_noise : array_like, shape (dim, dim) or (m, dim, dim)
            The covariance of the noise. Either may be singular, but not both in one direction.
        control : array_like, shape (dim,) or (m, dim), optional
            The effect of a known input, such as ``B @ u``.
        """
        if not self._kernel.predict(transition, process_noise, control):
            F, Q, axes = motion_by_label(transition, process_noise, self._axes)
            shift = known_input(control, self._shape[1:], axes)
            self._when_free("predict", (*motion(F, Q, *self._shape[1:]), shift), axes)

    def observe(
        self,
        measurements: ArrayLike,
        seen: ArrayLike | None = None,
        *,
        information: ArrayLike,
        matrix: ArrayLike | None = None,
    ) -> None:
        """Let each agent add its own measurements. Call `step` to spread them.

        Parameters
        ----------
        measurements : array_like, shape (n, m, k)
            What agent s measured ``matrix @ x[i]`` to be.
        seen : array_like of bool, shape (n, m) or (n, m, k), optional
            Which measurements exist, or which of their components; all by default. The others may
            hold NaN, and so may the matrices of measurements that are missing altogether.
        information : array_like, shape (n, m, k, k) or (k, k)
            The inverse covariance of each measurement. It may be singular.
        matrix : array_like, shape (n, m, k, dim) or (k, dim), optional
            By default the whole state is measured, and k is dim.
        """
        if not self._kernel.observe(measurements, seen, information, matrix):
            agents = labels.of_agents(labels_of(self._network), self._axes.rows)
            known = labels.merged([[agents], self._axes])
            z, mask, R, H, axes = partial_by_label(measurements, seen, information, matrix, known)
            observation = partial_observation(z, mask, R, H, self._shape)
            self._when_free("observe", observation, axes)

    def forget(self, states: ArrayLike) -> None:
        """Let all agents drop what they know of some states, whose rows may then serve new ones.

        Parameters
        ----------
        states : int, array_like of int, or array_like of bool with shape (m,)
        """
        if not self._kernel.forget(states):
            mask = np.zeros(self._shape[1], bool)
            mask[
                checks.indices("states", states, len(mask), names=labels.first(self._axes[1:2]))
            ] = True
            self._when_free("forget", (mask,), self._axes)

    @exclusive
    def _when_free(self, method: str, arguments: tuple[Any, ...], axes: Axes) -> None:
        """Call the kernel, with arguments that are checked, once other threads' rounds are done."""
        if method == "observe":
            self._kernel.make_room(arguments[0].shape[2])
        if not getattr(self._kernel, method)(*arguments):
            raise RuntimeError(f"this filter is in the middle of a step, and cannot {method}")
        self._axes = axes

    def step(self, rounds: int = 1, out: Floats | None = None) -> Floats:
        estimates = self._kernel.step(rounds, out)
        return super().step(rounds, out) if estimates is None else estimates

    step.__doc__ = NetworkStepper.step.__doc__

    @exclusive
    def update(self, *, network: Network) -> None:
        """Replace the network by another of the same agents."""
        network = in_order(network, labels_of(self._network), self._axes.rows)
        mixing = self._accept(network)
        if self._parts:
            self._parts.follow(self._kernel, self._accept(self._network), mixing)
        self._kernel.block, self._network = mixing.block, network

    _numba_type_ = NumbaType("flockopt.sensing._in_numba")

    def _lend(self) -> Loan:
        return under_lock(self._lock, self._kernel.lend)

    def _accept(self, network: Network) -> Mixing:
        mixing = mixing_of(network, self._shape[0], "the filter")
        mixing.require_averaging("InformationFilter", self._allow_disconnected)
        return mixing

    @exclusive
    def _advance(self, rounds: int, deadline: float = math.inf) -> None:
        try:
            self._kernel.busy = True  # Other threads' calls now wait for the lock.
            super()._advance(rounds, deadline)
        finally:
            self._kernel.busy = False

    def _run(self, rounds: int) -> None:
        if rounds:
            self._kernel.settle()
        self._kernel.run(rounds)

    @exclusive
    def _read(self, out: Floats) -> Floats:
        if self._kernel.step(0, out) is None:
            out[...] = self._kernel.x_agents
        return out
