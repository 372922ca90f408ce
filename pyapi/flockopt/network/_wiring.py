"""How a stepper's messages travel: in memory, over simulated links, or between processes."""

import numpy as np

from flockopt._stored import Record
from flockopt.network._layout import LinkLayout
from flockopt.network._links import Links, Mail
from flockopt.network._network import AnyNetwork


class Wiring:
    """A network made ready for one stepper, from the round `since` on."""

    def __init__(
        self,
        network: AnyNetwork,
        links: Links | None,
        mail: Mail,
        since: int = 0,
        earlier: "Wiring | None" = None,
    ) -> None:
        self.network, self.links, self.mixing = network, links, network._mixing
        mixing, self.channel = self.mixing, None
        mixing.group.same("the length of a message", mail.width * mail.parts)
        if mixing.split and links is not None:
            raise ValueError("links are simulated in one process, but the network is split")
        if links is None and not mail.mailboxes:
            self.layout = mixing.layout
        else:
            self.layout = LinkLayout(mixing.weights, mixing.ids, mail.mailboxes)
            if not mixing.split:
                self.channel = (links or Links())._channel(self.layout, mail)
        self.exchange = mixing.exchange(self.layout)
        # Whether what a method conserves can be measured over all agents, and ought to hold.
        self.faultless = links is None and mixing.sees_everyone
        self._per_round = mixing.n_links
        if mail.addressed:
            self._per_round = min(mixing.n_total, mixing.n_links)
        self._bytes, self._since = 8 * mail.parts * mail.width, since
        self._before = earlier.traffic(since) if earlier else (0, 0)

    @property
    def advice(self) -> str:
        """For a run that did not converge."""
        return f"The method may not be exact on {self.links}." if self.links else ""

    def traffic(self, nit: int) -> tuple[int, int]:
        messages = self._per_round * (nit - self._since)
        sent = self.channel.traffic if self.channel else (messages, messages * self._bytes)
        return self._before[0] + sent[0], self._before[1] + sent[1]

    def record(self, nit: int) -> Record:
        n_messages, n_bytes = self.traffic(nit)
        in_flight = self.channel.in_flight if self.channel and self.links else {}
        return {"n_messages": n_messages, "n_bytes": n_bytes, "in_flight": in_flight}

    def resume(self, nit: int, n_messages: int, n_bytes: int, in_flight: Record) -> None:
        self._since, self._before = nit, (n_messages, n_bytes)
        for name, array in in_flight.items():
            assert self.channel is not None
            np.copyto(self.channel.in_flight[name], array)
