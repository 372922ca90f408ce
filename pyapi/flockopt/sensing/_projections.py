"""The planner of Freundlich, Lee and Zavlanos, on the kernels of `flockopt.lmi`."""

import numpy as np
from scipy import sparse

from flockopt._stored import Filled, Table
from flockopt.lmi._constraints import Constraints
from flockopt.sensing._mission import Mission
from flockopt.sets import Ball, Box
from flockopt.sets._product import Product
from flockopt.sets._set import Projector
from flockopt_core.lmi.rounds import Rounds
from flockopt_core.sensing.team import Team
from flockopt_core.support.arrays import Floats

# A Polyak step splits its effort between gamma and the moves. The moves change a constraint far
# less, so they are given this much more freedom.
_FREEDOM = 30.0
_STEP_SIZE = 0.05  # In units of tau. It is constant, since the problem changes with every step.
_PROJECTIONS_A_ROUND = 10  # Each looks at only one landmark, where the default planner takes all.


class RandomProjections:
    """Their Algorithm 1. Every sensor holds a copy of z = (gamma, all the moves), and::

        maximises sum(gamma)  subject to  gamma_i I <= S_i + sum_s (Q + dQ u_s),  gamma <= tau,

    with its own view of S, which changes as the filter's rounds go by. The copies carry over from
    step to step, without which the team hardly moves. z is in units of tau and of the longest step.
    """

    TABLE = Table(nit="_copies.nit", copies=Filled("_copies.current"))

    def __init__(self, mission: Mission, key: int) -> None:
        self._mission = mission
        n, m, p = mission.n_sensors, mission.n_landmarks, mission.dim
        dim, keys = m + n * p, np.random.default_rng(key).integers(2**64, size=n, dtype=np.uint64)
        self._copies = Rounds(m * np.arange(n + 1), np.arange(n * m), keys, n, dim, 0)
        self._set = Projector(Product([(Box(0, 1), m), *[(Ball(0, 1), p)] * n]), dim)
        self._inverse = np.r_[np.ones(m), np.full(n * p, _FREEDOM)]
        self._descent = np.r_[-np.ones(m), np.zeros(n * p)]
        self._rows, self._columns = rows, columns = np.tril_indices(p)
        self._gamma = sparse.vstack(
            [sparse.kron(sparse.eye_array(m), 1.0 * (rows == columns)[:, None])] * n
        )

    def __call__(self, team: Team) -> Floats:
        """Run the filter's rounds, and return the sensors' moves."""
        mission, sensors = self._mission, team.sensors
        n, m, p = mission.n_sensors, mission.n_landmarks, mission.dim
        lower, unit = (..., self._rows, self._columns), mission.tau[:, None]

        # Each sensor linearises everyone's model at its own estimates, so it needs all positions.
        goals = team.goals(central=False, in_view=True)
        expected = np.empty((n, m, len(self._rows)))
        slopes = np.empty((*expected.shape, n, p))
        for s in range(n):
            Q, dQ = mission.sensor._model(sensors.positions, goals[s : s + 1], mission.max_step)
            Q[~sensors.seen] = 0.0  # What was not seen is not counted on, but still attracts.
            expected[s], slopes[s] = Q.sum(axis=0)[lower], dQ[lower].transpose(1, 3, 0, 2)
        moves_part = -mission.max_step * (slopes / unit[..., None, None]).reshape(-1, n * p)
        matrix = sparse.hstack([self._gamma, sparse.csr_array(moves_part)], format="csr")
        constraints = Constraints(np.zeros(matrix.shape[0]), matrix, np.full(n * m, p))

        rule = self._inverse, 1.0, 0.0, self._set.handle, (0, 0), self._descent, _STEP_SIZE, False
        for k in range(1, mission.filter_rounds + 1):
            team.fuse(1)
            known = sensors.information_agents[lower]
            constraints.constant[:] = (-(known + expected) / unit).ravel()
            # Once the filter has had its rounds, the data stands still for the rest.
            left = _PROJECTIONS_A_ROUND * mission.rounds - k + 1
            rounds = 1 if k < mission.filter_rounds else left
            self._copies.pose(sensors.block, constraints.system, *rule)
            self._copies.run(rounds)
        return mission.max_step * self._copies.current[:, m:].reshape(n, n, p)[range(n), range(n)]
