"""Thirty robots keep the people in a square within a metre of one of them.

Pass a scene of the ETH (Pellegrini, Ess, Schindler and Van Gool, 2009) or UCY (Lerner, Chrysanthou
and Lischinski, 2007) data, as preprocessed by the Trajectron++ authors: text with no header, and a
line of frame, person, x and y in metres for each sample, at 25 frames a second.
"""

import argparse
from pathlib import Path

import numpy as np
from number_table import read_columns

import flockopt as fo

FRAMES_PER_TICK = 2.5  # 10 Hz
N_AGENTS, MAX_STEP, RADIUS, NOISE = 30, 0.3, 1.0, 0.05


def load(path: Path) -> np.ndarray:
    """Everyone's position at each tick, shape (ticks, people, 2), with NaN while they are away."""
    table = read_columns(path, "frame person x y", ids="frame person", header=False)
    frame, person, *xy = table[:, table[0].argsort()]
    ticks = np.arange(frame[0], frame[-1] + 1, FRAMES_PER_TICK)
    tracks = [
        [np.interp(ticks, frame[rows], values[rows], np.nan, np.nan) for values in xy]
        for rows in person == np.unique(person)[:, None]
    ]
    return np.transpose(tracks, (2, 0, 1))


def set_up(people: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Scattered starting points, and what the robots' noisy sensors report."""
    rng = np.random.default_rng(seed)
    low, high = np.nanmin(people, axis=(0, 1)), np.nanmax(people, axis=(0, 1))
    return rng.uniform(low, high, (N_AGENTS, 2)), rng.normal(people, NOISE)


def true_coverage(paths: np.ndarray, people: np.ndarray) -> float:
    tick, person = np.nonzero(np.isfinite(people[..., 0]))
    distances = np.linalg.norm(paths[tick] - people[tick, person][:, None], axis=2)
    return float(np.mean(distances.min(axis=1) <= RADIUS))


def scene_and_gif(description: str) -> tuple[np.ndarray, Path | None]:
    """The people, and where to save an animation, from the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("scene", type=Path)
    parser.add_argument("--gif", type=Path, help="save an animation of the first 30 seconds")
    arguments = parser.parse_args()
    if arguments.gif and not arguments.gif.parent.is_dir():
        parser.exit(1, f"{arguments.gif.parent} is not a folder\n")
    try:
        return load(arguments.scene), arguments.gif
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


def main() -> None:
    people, gif = scene_and_gif(__doc__)
    start, seen = set_up(people, seed=0)
    present, settings = np.isfinite(seen[..., 0]), {"max_step": MAX_STEP, "radius": RADIUS}
    for cohesion in 1, 0.1, 0:
        result = fo.track(start, seen, active=present, cohesion=cohesion, **settings)
        coverage = true_coverage(result.paths, people)
        print(f"cohesion {cohesion:3}: coverage {coverage:.3f}, spread {result.spread:.1f} m")
    if gif:
        print(f"Drawing {gif}, which takes a while", flush=True)
        result = fo.track(start, seen[:300], active=present[:300], **settings)
        fo.plot.animate_tracking(result, every=2, fps=5).save(gif, writer="pillow")


if __name__ == "__main__":
    main()
