"""What a first-order method declares, and the named tuples that its halves are given."""

import keyword
from collections import namedtuple
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from flockopt._input import checks
from flockopt.costs._cost import Cost
from flockopt.network._links import Links, Mail
from flockopt.network._network import AnyNetwork, mixing_of
from flockopt.network._wiring import Wiring
from flockopt_core.support.arrays import Floats

_TAKEN = "step", "link_starts", "nit", "context", "gradient", "prox"


class Names(NamedTuple):
    """The names of a method's arrays and parameters; `FirstOrderMethod` explains each kind."""

    state: tuple[str, ...]
    sent: tuple[str, ...]
    constants: tuple[str, ...]
    scratch: tuple[str, ...]
    per_link: tuple[str, ...]
    pulled: tuple[str, ...]
    parameters: tuple[str, ...]

    @property
    def arrays(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.state + self.sent + self.constants + self.scratch))

    @property
    def mailboxes(self) -> bool:
        """Whether each neighbour gets a message of its own."""
        return self.sent[0] in self.per_link


class Declaration:
    """What a `FirstOrderMethod` declares, checked, with the values of its parameters."""

    def __init__(self, method: Any, given: Mapping[str, float]) -> None:
        kind: Any = type(method)
        self.title, self.weights = kind.__name__, method.weights
        self.halves = kind.send, kind.receive
        checks.function(f"{self.title}.receive", kind.receive)
        if kind.send is not None:
            checks.function(f"{self.title}.send", kind.send)
        self.names = _names_of(kind)
        if unknown := sorted(set(given) - set(self.names.parameters)):
            raise TypeError(f"{self.title} got an unexpected keyword argument {unknown[0]!r}")
        values = {**method.parameters, **given}
        self.parameters = {name: checks.number(name, value) for name, value in values.items()}

    def wire(
        self,
        network: AnyNetwork,
        cost: Cost,
        links: Links | None = None,
        since: int = 0,
        earlier: Wiring | None = None,
    ) -> Wiring:
        """A `Wiring` for this method's messages, if the network suits it and the arrays fit."""
        mixing, names = mixing_of(network, cost.n_agents, "cost", split=True), self.names
        mixing.require(self.title, self.weights, "Use method='push_pull'.")
        n_rows = cost.n_agents + 2 * (links is not None or names.mailboxes) * mixing.weights.nnz
        planes = 3 * len(names.arrays) + 6  # With a review's copies.
        checks.fits_in_memory(8 * planes * n_rows * cost.dim, f"solving {cost}")
        own = names.mailboxes
        mail = Mail(cost.dim, cost.dim, len(names.sent), hold=own, mailboxes=own)
        return Wiring(network, links, mail, since, earlier)


@cache
def _names_of(kind: type) -> Names:
    title, declared = kind.__name__, {}
    for field in Names._fields:
        given = checks.instance(
            f"{title}.{field}",
            getattr(kind, field),
            tuple | list | dict,  # type: ignore[arg-type]
            "a tuple of names",
        )
        declared[field] = tuple(given)
        for name in given:
            usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not usable or name in _TAKEN or name.startswith("_"):
                raise ValueError(f"{title}.{field} cannot use the name {name!r}")
    declared["state"] = tuple(dict.fromkeys(("x", *declared["state"])))
    declared["constants"] += ("step",)
    names = Names(**declared)
    apart = names.state + names.constants + names.scratch + names.parameters
    linked = set(names.sent) & set(names.per_link)
    for broken, rule in [
        (not names.sent, "sent must name at least one array"),
        (len(set(names.sent)) < len(names.sent), "sent must not repeat a name"),
        (len(set(apart)) < len(apart), "state, constants, scratch and parameters must not overlap"),
        (set(names.sent) & set(names.parameters), "sent must not name a parameter"),
        (set(names.per_link) - set(names.arrays[1:]), "per_link must name declared arrays but x"),
        (set(names.pulled) - set(names.sent), "pulled must name sent arrays"),
        (linked and linked != set(names.sent), "sent must be per_link wholly or not at all"),
        (linked & set(apart), "sent arrays that are per_link must be declared nowhere else"),
        (names.per_link and not linked, "per_link needs the sent arrays to be among them"),
    ]:
        if broken:
            raise ValueError(f"{title}.{rule}")
    return names


@cache
def tuple_types(names: Names) -> tuple[Any, Any]:
    """The types of `now` and `new`, and of `heard`."""
    fields = *names.arrays, *names.parameters, "link_starts", "nit", "context"

    class Agents(namedtuple("Agents", fields)):  # type: ignore[misc]
        __slots__ = ()

        def gradient(self: Any, at: Floats, out: Floats) -> None:
            self.context.gradient(_plain("at", at, self.x), _writable("out", out, self.x))

        def prox(self: Any, x: Floats, steps: Floats) -> None:
            self.context.prox(_writable("x", x, self.x), _plain("steps", steps, self.x))

    return Agents, namedtuple("Heard", names.sent)


def _plain(name: str, value: Any, like: Floats) -> Floats:
    array = checks.real_array(name, value)
    if array.shape not in (like.shape, like.shape[1:], ()):
        raise ValueError(f"{name} must have shape {like.shape}, got {array.shape}")
    return np.full(like.shape, array, np.float64)


def _writable(name: str, value: Any, like: Floats) -> Floats:
    plain = type(value) is np.ndarray and value.dtype == np.float64 and value.flags.carray
    if not plain or value.shape != like.shape:
        raise ValueError(
            f"{name} must be a writable, C-ordered float64 array of shape {like.shape}, "
            f"got {checks.describe(value)}"
        )
    return value
