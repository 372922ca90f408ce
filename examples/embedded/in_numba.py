"""The loop of in_c.c, which runs as it is in Python and under Numba."""

import numba
import numpy as np

import flockopt as fo


def control_loop(tracker, guard, ticks):
    positions, moves = tracker.positions, np.empty((4, 2))
    targets = np.array([[4.0, 0.0], [-4.0, 0.0]])
    for _ in range(ticks):
        for target in targets:
            target[0] -= 0.02 * target[1]
            target[1] += 0.02 * target[0]
        tracker.step(targets, out=moves, positions=positions)
        moves -= positions
        positions += guard.step(positions, moves, moves)
    return positions


def steppers():
    start, pillar = [[0, 0], [1, 0], [0, 1], [1, 1]], fo.sets.Ball([2, 2], 0.5)
    tracker = fo.Tracker(start, 2, max_step=0.3, radius=1.0, cohesion=0.0)
    return tracker, fo.CollisionFilter(4, 2, separation=0.5, max_step=0.3, obstacles=[pillar])


if __name__ == "__main__":
    print(numba.njit(control_loop)(*steppers(), 200))
