"""Robots with a limited view measure pedestrians, fuse by radio, and follow without colliding.

The robots are told which measurement is of which person, but not that a person has left. Each
follows its own estimate; who follows whom, and whom to forget, is decided for the whole team.
Pass a scene as for pedestrians.py.
"""

from collections.abc import Iterator

import numpy as np
from pedestrians import MAX_STEP, N_AGENTS, RADIUS, scene_and_gif, true_coverage
from scipy.spatial.distance import cdist, pdist

import flockopt as fo

DT, ROUNDS, ROWS = 0.1, 5, 48  # ROWS is the most people that are tracked at one time.
VIEW, NOISE, RADIO_RANGE, SEPARATION = 4.0, 0.3, 6.0, 0.5  # metres
LOST = 1.0  # A person is forgotten once no robot knows where they are to within this.
TEAM = {"max_step": MAX_STEP, "radius": RADIUS, "separation": SEPARATION, "cohesion": 0}


def lattice(people: np.ndarray) -> np.ndarray:
    """Starting points all over the square."""
    low, high = np.nanmin(people, axis=(0, 1)), np.nanmax(people, axis=(0, 1))
    cells = (np.argwhere(np.ones((6, N_AGENTS // 6))) + 0.5) / [6, N_AGENTS // 6]
    return low + cells * np.maximum(high - low, 12 * SEPARATION)


def follow(people: np.ndarray, seed: int = 0) -> Iterator[tuple[np.ndarray, ...]]:
    """For each tick: the robots, and each row's person (or -1), estimate and information."""
    rng, robots, rows = np.random.default_rng(seed), lattice(people), np.arange(ROWS)
    radio = fo.Network.from_positions(robots, RADIO_RANGE)
    fusion = fo.sensing.InformationFilter(
        ROWS, 4, radio, conservative=True, allow_disconnected=True
    )
    tracker = fo.Tracker(robots, ROWS, **TEAM)
    model, person = fo.sensing.constant_velocity(DT, velocity_sd=0.7), np.full(ROWS, -1)
    for now in people:
        in_view = cdist(robots, now) <= VIEW
        newcomers = np.setdiff1d(np.flatnonzero(in_view.any(axis=0)), person)
        free = np.flatnonzero(person < 0)[: len(newcomers)]
        person[free] = newcomers[: len(free)]
        seen = in_view[:, person] & (person >= 0)
        measured = rng.normal(now[person], NOISE, (N_AGENTS, ROWS, 2))

        fusion.predict(*model)
        fusion.observe(measured, seen, information=np.eye(2) / NOISE**2, matrix=np.eye(2, 4))
        fusion.update(network=fo.Network.from_positions(robots, RADIO_RANGE))
        views, information = fusion.step(ROUNDS), fusion.information_agents

        # A person's follower goes by its own view. Until there is one, the surest robot speaks.
        known, variance = ~np.isnan(views[..., 0]), np.full(seen.shape, np.inf)
        variance[known] = np.linalg.inv(information[known])[:, :2, :2].trace(axis1=1, axis2=2)
        follower, sure = tracker.assignment, variance < LOST**2
        robot = np.where((follower >= 0) & sure[follower, rows], follower, variance.argmin(axis=0))
        active = sure.any(axis=0) & seen.any(axis=0)  # One who has left draws no robot away.
        estimates = np.where(active[:, None], views[robot, rows], np.nan)
        robots = tracker.step(estimates[:, :2], active)

        gone = ~(sure | seen).any(axis=0)
        fusion.forget(gone)
        person[gone] = -1
        yield robots, person.copy(), estimates, information[robot, rows]


def main() -> None:
    people, gif = scene_and_gif(__doc__)
    paths, person, estimates, information = map(np.array, zip(*follow(people), strict=True))
    told = fo.track(lattice(people), people, active=np.isfinite(people[..., 0]), **TEAM)
    errors = estimates[..., :2] - people[np.arange(len(people))[:, None], person]
    print(f"coverage by estimates:  {true_coverage(paths, people):.3f}")
    print(f"with perfect knowledge: {told.coverage:.3f}")
    print(f"RMS error of position:  {np.sqrt(np.nanmean((errors**2).sum(axis=2))):.3f} m")
    print(f"nearest two robots:     {min(pdist(robots).min() for robots in paths):.3f} m")
    if gif:
        print(f"Drawing {gif}, which takes a while", flush=True)
        scene = {"targets": people[:300], "positions": paths[:300], "radio_range": RADIO_RANGE}
        fo.plot.animate_estimates(
            estimates[:300], information[:300], **scene, separation=SEPARATION, every=2, fps=5
        ).save(gif, writer="pillow")


if __name__ == "__main__":
    main()
