"""Models of what goes wrong on links."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks, labels
from flockopt._input.labels import Axes, Labels
from flockopt._stored import (
    Given,
    Stored,
    Table,
    restored_matrix,
    stored_matrix,
)
from flockopt.network._layout import LinkLayout
from flockopt.network._network import Network, in_order, labels_of
from flockopt_core.network.channel import Channel
from flockopt_core.support.arrays import Floats, Ints


class Mail(NamedTuple):
    """What a method sends; `flockopt_core/network/channel.pxd` describes the fields."""

    width: int
    analog: int
    parts: int = 1
    hold: bool = False
    mailboxes: bool = False
    addressed: bool = False


def _fault(name: str, *conversions: Any) -> Given:
    return Given(lambda links: links._faults[name], *conversions)


class Links(Stored):
    """Simulated faults, for the ``links`` argument of consensus and the decentralized solvers.

    Where nothing arrives, a method that mixes uses the agent's own value in its place. The faults
    are independent, and depend only on `seed` and the round. The object itself never changes.

    Parameters
    ----------
    loss : float or array_like, shape (n, n), default 0
        The probability that a message is lost. The two directions of a link are independent. In a
        matrix, which may be sparse, ``loss[i, j]`` is for the link from i to j.
    delay : int, default 0
        A message takes from 0 to this many rounds more, all equally likely. One that a newer one
        has overtaken is dropped.
    noise : float, default 0
        The standard deviation of normal noise on each number received.
    quantization : float, default 0
        Numbers are rounded to a multiple of this before they are sent.
    sleep : float, default 0
        The probability that an agent sits out a round: it does not send, hear or compute.
    outage : float, default 0
        The probability that a link is down, both ways, for a round.
    schedule : sequence of Network, optional
        Round k has only the links of ``schedule[k % len(schedule)]``. The method's own network
        must hold them all, and supplies the weights.
    seed : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> import flockopt as fo
    >>> links = fo.Links(loss=0.3, delay=5)
    >>> fo.average([1.0, 2.0, 6.0], fo.Network.path(3), links=links).x_agents.round(6)
    array([3., 3., 3.])
    """

    _table = Table(
        loss=_fault("loss", stored_matrix, restored_matrix),
        delay=_fault("delay"),
        noise=_fault("noise"),
        quantization=_fault("quantization"),
        sleep=_fault("sleep"),
        outage=_fault("outage"),
        schedule="_schedule",
        key="_key",
    )

    def __init__(
        self,
        *,
        loss: ArrayLike = 0.0,
        delay: int = 0,
        noise: float = 0.0,
        quantization: float = 0.0,
        sleep: float = 0.0,
        outage: float = 0.0,
        schedule: Sequence[Network] | None = None,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        loss = labels.square("loss", loss)
        self._axes = Axes([labels.first(labels.of(loss))])
        self._faults: dict[str, Any] = {
            "loss": _checked_loss(loss),
            "delay": checks.count("delay", delay),
            "noise": checks.number("noise", noise, at_least=0),
            "quantization": checks.number("quantization", quantization, at_least=0),
            "sleep": checks.between("sleep", sleep, 0, 1),
            "outage": checks.between("outage", outage, 0, 1),
        }
        if schedule is not None and not (isinstance(schedule, Sequence) and len(schedule)):
            raise TypeError(f"schedule must be a list of networks, got {checks.describe(schedule)}")
        self._schedule = [
            checks.instance(f"schedule[{k}]", network, Network, "a flockopt.Network")
            for k, network in enumerate(schedule or ())
        ]
        self._key = checks.key(seed)

    def _construct(self, **faults: Any) -> None:
        self._faults = faults

    def _in_order(self, names: Labels, data: Labels) -> "Links":
        """The same faults, with the agents in the order of a network's labels or of their data."""
        own = labels.first([self._axes.rows, *map(labels_of, self._schedule)])
        if own is None:
            return self
        other, agents = object.__new__(Links), labels.of_agents(names, data)
        vars(other).update(vars(self), _faults=dict(self._faults))
        if order := labels.order("the index of loss", self._axes.rows, agents):
            other._faults["loss"] = self._faults["loss"][order][:, order]
            other._axes = Axes([own := labels.some(own, order)])
        other._schedule = [in_order(it, names, labels.first([data, own])) for it in self._schedule]
        return other

    def _losses(self, n: int, senders: Ints, receivers: Ints) -> Floats:
        """One for each of these links."""
        loss = self._faults["loss"]
        if isinstance(loss, float) or not len(senders):
            return np.full(len(senders), loss if len(senders) else 0.0)
        if loss.shape != (n, n):
            raise ValueError(
                f"loss must have shape {n, n} on this network, got {loss.shape}; "
                "with a matrix, agents cannot join or leave"
            )
        return np.asarray(loss[senders, receivers]).ravel()

    @property
    def _reliability(self) -> float:
        """Roughly the fraction of a perfect link's mixing that is left."""
        f, loss = self._faults, self._faults["loss"]
        if not isinstance(loss, float):  # The worst link that works at all may be the only way.
            loss = loss.data[loss.data < 1].max(initial=0.0)
        share = (1 - loss) * (1 - f["outage"]) * (1 - f["sleep"]) ** 2 / (1 + f["delay"] / 2)
        return max(share / max(len(self._schedule), 1), 1e-3)

    @property
    def _go_both_ways(self) -> bool:
        """Whether a link that the schedule has up is up in the other direction too."""
        return not any(abs(it._adjacency - it._adjacency.T).sum() for it in self._schedule)

    @property
    def _keeps_numbers(self) -> bool:
        """Whether what arrives is what was sent."""
        return not (self._faults["noise"] or self._faults["quantization"])

    def _channel(self, layout: LinkLayout, mail: Mail) -> Channel:
        n, receivers, senders = layout.n_own, layout.receivers, layout.senders
        kept = len(senders) + mail.parts * mail.width * (len(senders) if mail.mailboxes else n)
        checks.fits_in_memory(8 * (self._faults["delay"] + 1) * kept, f"a run on {self}")
        keys, sources = receivers * n + senders, senders
        if mail.mailboxes:  # The message on a link is in the outbox of the opposite link.
            by_key = np.argsort(keys)
            sources = by_key[np.searchsorted(keys, senders * n + receivers, sorter=by_key)]
        up = np.empty((len(self._schedule), len(keys)), np.uint8)
        for k, network in enumerate(self._schedule):
            if network.n_agents != n:
                raise ValueError(
                    f"schedule[{k}] has {network.n_agents} agents, but network has {n}; "
                    "with a schedule, agents cannot join or leave"
                )
            j, i = (ends.astype(np.int64) for ends in network._adjacency.nonzero())
            up[k] = np.isin(keys, i * n + j)
            if up[k].sum() < len(i):
                stray = np.isin(i * n + j, keys).argmin()
                raise ValueError(
                    f"schedule[{k}] has a link from {j[stray]} to {i[stray]}, which network lacks"
                )
        faults = self._faults | {"quantum": self._faults["quantization"], "key": self._key}
        loss = self._losses(n, senders, receivers)
        return Channel(faults, mail._asdict(), n, (receivers, senders, sources), loss, up)

    def __repr__(self) -> str:
        parts = [
            f"{name}={v:g}" if not sparse.issparse(v) else f"{name}=<by link>"
            for name, v in self._faults.items()
            if sparse.issparse(v) or v
        ]
        parts += [f"schedule=<{len(self._schedule)} networks>"] * bool(self._schedule)
        return f"Links({', '.join(parts)})"


def _checked_loss(loss: Any) -> Any:
    if sparse.issparse(loss):
        rates = checks.sparse_floats("loss", loss)
    elif (rates := checks.floats("loss", loss, finite=False)).ndim == 0:
        return checks.between("loss", loss, 0, 1)
    if rates.ndim != 2 or rates.shape[0] != rates.shape[1]:
        raise ValueError(f"loss must be a number or have shape (n, n), got {rates.shape}")
    matrix = sparse.csr_array(rates)
    for extreme in matrix.data.min(initial=0.0), matrix.data.max(initial=0.0):
        checks.between("loss", extreme, 0, 1)
    return matrix


def checked_links(links: object, network: object = None, data: Labels = None) -> Links | None:
    """A `links` argument. With the network, its agents are matched to that or to their `data`."""
    if links is None:
        return None
    given = checks.instance("links", links, Links, "a flockopt.Links")
    return given if network is None else given._in_order(labels_of(network), data)
