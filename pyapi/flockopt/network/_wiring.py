"""How a stepper's messages travel: in memory, over simulated links, or between processes."""

import numpy as np

from flockopt._stored import Computed, Given, Record, Table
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

    @property
    def in_flight(self) -> dict[str, np.ndarray]:
        """What is under way on simulated links, as arrays that can be written to."""
        return self.channel.in_flight if self.channel and self.links else {}

    def resume(self, nit: int, record: Record) -> None:
        """Go on counting from the `TRAFFIC` that was stored in this round."""
        self._since, self._before = nit, (record["n_messages"], record["n_bytes"])
        for name, array in record["in_flight"].items():
            np.copyto(self.in_flight[name], array)


_COUNTS = Table(
    n_messages=Given(lambda stepper: stepper._wiring.traffic(stepper.nit)[0]),
    n_bytes=Given(lambda stepper: stepper._wiring.traffic(stepper.nit)[1]),
    in_flight=Given("_wiring.in_flight"),
)
# The entry of a stepper's traffic. It must come after that of `nit`.
TRAFFIC = Computed(_COUNTS.save, lambda stepper, it: stepper._wiring.resume(stepper.nit, it))
