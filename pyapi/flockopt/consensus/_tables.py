"""How the state of a `Consensus` is stored: its planes, with their rows in the agents' order."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from flockopt._stored import Computed, Field, Filled, Part, Table
from flockopt_core.consensus.rounds import Plane
from flockopt_core.support.arrays import Floats


def _is_robust(consensus: Any) -> bool:
    return consensus._method == "robust"


def _is_chebyshev(consensus: Any) -> bool:
    return consensus._method == "chebyshev"


def _plane(number: Callable[[int], int], **options: Any) -> Computed:
    """The plane whose number is this function of the round."""

    def get(consensus: Any) -> Floats:
        return consensus._layout.stored(consensus._rounds.buffers[number(consensus.nit)])

    def put(consensus: Any, stored: Floats) -> None:
        consensus._rounds.buffers[number(consensus.nit)] = consensus._layout.restored(stored)

    return Computed(get, put, **options)


def _running_sums(*numbers: int) -> Computed:
    """A list of the planes that robust consensus keeps beside its estimates."""

    def get(consensus: Any) -> list[Floats]:
        return [consensus._layout.stored(consensus._rounds.buffers[k]) for k in numbers]

    def put(consensus: Any, stored: list[Floats]) -> None:
        consensus._rounds.buffers[list(numbers)] = [*map(consensus._layout.restored, stored)]

    return Computed(get, put, when=_is_robust)


_RECURRENCE = Table(centre="centre", radius="radius", omega="omega")
_SPECTRUM = Table(effort="_effort", gap="_gap", due="_next_review")
STATE = Table(
    estimates=_plane(lambda nit: nit & 1),
    peak_values=Filled("_rounds.peak"),
    offered=_running_sums(Plane.OFFERED, Plane.OFFERED + 1),
    taken=_running_sums(Plane.TAKEN, Plane.TAKEN + 1),
    last_offer=_running_sums(Plane.GROWTH),
    previous_estimates=_plane(lambda nit: 1 - (nit & 1), when=_is_chebyshev),
    recurrence=Field(  # Python sees a C struct as a dict.
        "_rounds.recurrence",
        lambda struct: _RECURRENCE.save(SimpleNamespace(**struct)),
        lambda record: _RECURRENCE.build(dict, record),
        when=_is_chebyshev,
    ),
    spectrum=Part(lambda consensus: consensus, _SPECTRUM, when=_is_chebyshev),
)
