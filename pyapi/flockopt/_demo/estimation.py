"""A team sees, agrees and follows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import flockopt as fo
from flockopt._demo import Scenario, timed
from flockopt_core.support.arrays import Floats

TICKS, WALKERS, ROUNDS = 120, 6, 5
VIEW, NOISE, RADIO_RANGE, SEPARATION = 5.0, 0.5, 7.0, 0.5
START = 4.0 * np.argwhere(np.ones((4, 3))) - [6, 4]
MODEL, POSITION = fo.sensing.constant_velocity(0.1, velocity_sd=0.5), np.eye(2, 4)


def _walkers() -> Floats:
    """They cross the square, each on a curve of its own."""
    fans = fo.tracking.diverging_targets(1, WALKERS, n_ticks=TICKS, speed=0.12, seed=1)[1]
    return fans - 0.45 * fans[-1]


def _follow(walkers: Floats) -> tuple[Floats, ...]:
    """The robots' paths, what they saw and measured, and the views that they went by."""
    rng, radio, each = np.random.default_rng(0), fo.Network.ring(len(START)), np.arange(WALKERS)
    fusion = fo.sensing.InformationFilter(
        WALKERS, 4, radio, conservative=True, allow_disconnected=True
    )
    team = fo.Tracker(START, WALKERS, max_step=0.3, radius=1.0, separation=SEPARATION, cohesion=0)
    records = []
    for truth in walkers:
        distances = cdist(team.positions, truth)
        z, seen = rng.normal(truth, NOISE, (*distances.shape, 2)), distances <= VIEW
        fusion.update(network=fo.Network.from_positions(team.positions, RADIO_RANGE))
        fusion.predict(*MODEL)
        fusion.observe(z, seen, information=np.eye(2) / NOISE**2, matrix=POSITION)
        own = np.where(team.assignment < 0, distances.argmin(axis=0), team.assignment), each
        views = fusion.step(ROUNDS)[own]
        robots = team.step(views[:, :2], ~np.isnan(views[:, 0]))
        records.append((robots, seen, z, views, fusion.information_agents[own]))
    return tuple(map(np.array, zip(*records, strict=True)))


def _central(seen: Floats, measured: Floats) -> Iterator[Floats]:
    """The positions by one Kalman filter in covariance form that gets every measurement."""
    (F, Q), x, P = MODEL, np.zeros((WALKERS, 4, 1)), np.tile(1e4 * np.eye(4), (WALKERS, 1, 1))
    for sees, z in zip(seen, measured, strict=True):
        x, P = F @ x, F @ P @ F.T + Q
        count, total = sees.sum(axis=0)[:, None, None], np.einsum("si,sia->ia", sees, z)
        gain = P[:, :, :2] @ np.linalg.inv(count * P[:, :2, :2] + NOISE**2 * np.eye(2))
        x, P = x + gain @ (total[..., None] - count * x[:, :2]), P - count * gain @ P[:, :2]
        yield x[:, :2, 0]


def scenarios() -> Iterator[Scenario]:
    walkers = _walkers()
    (paths, seen, measured, views, information), seconds = timed(lambda: _follow(walkers))
    ours, central = (
        np.sqrt(((positions - walkers) ** 2).sum(axis=2).mean(axis=1))[1:]
        for positions in (views[..., :2], np.array(list(_central(seen, measured))))
    )

    def draw(left: Any, right: Any) -> None:
        left.plot(*walkers.transpose(2, 0, 1), ":", color="0.4", linewidth=1)
        team = {"positions": paths[-1], "radio_range": RADIO_RANGE, "separation": SEPARATION}
        fo.plot.estimates(views[-1], information[-1], targets=walkers[-1], **team, ax=left)
        left.set_title("the last tick; robots are told who is who")
        right.plot(ours, label=f"each follower's own estimate, after {ROUNDS} rounds")
        right.plot(central, "k--", linewidth=1, label="a central Kalman filter")
        right.set(xlabel="tick", ylabel="RMS error of position", ylim=(0, None))
        right.legend(loc="upper right")

    yield Scenario(
        name="following",
        story=f"{len(START)} robots measure, fuse and follow {WALKERS} walkers; the RMS error",
        answer=np.sqrt(np.mean(ours**2)),
        seconds=seconds,
        effort=f"{TICKS} ticks",
        reference_name="central Kalman filter",
        reference=np.sqrt(np.mean(central**2)),
        tolerance=0.01,
        draw=draw,
    )
