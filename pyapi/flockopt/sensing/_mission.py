"""What a `Team` and each of its nodes are given, checked once for both."""

import math
from typing import Any

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._stored import Given, Table
from flockopt.sensing._inputs import thresholds
from flockopt.sensing._sensors import as_sensor
from flockopt_core.linalg.jacobi import least_eigenvalues
from flockopt_core.network.mixing import Block
from flockopt_core.sensing.sensors import Sensors
from flockopt_core.support.arrays import Floats

_MOST_ROUNDS = 10_000


class Mission:
    """The settings of a team of this `shape`, (n, dim), which keeps `copies` of each landmark."""

    TABLE = Table(
        n_landmarks=Given("n_landmarks"),
        tau=Given("tau"),
        max_step=Given("max_step"),
        sensor=Given("sensor"),
        radio_range=Given(lambda self: self.reach if self.reach < math.inf else None),
        rounds=Given("rounds"),
    )

    def __init__(
        self,
        shape: tuple[int, int],
        copies: int,
        n_landmarks: int,
        *,
        tau: Any,
        accuracy: Any = None,
        confidence: float | None = None,
        max_step: float,
        sensor: object,
        radio_range: float | None,
        rounds: int,
    ) -> None:
        self.n_sensors, self.dim = n, p = shape
        self.n_landmarks = m = checks.count("n_landmarks", n_landmarks, at_least=1)
        checks.fits_in_memory(100 * (copies * m * p**3 + n * n), f"a team with {m:,} landmarks")
        self.tau = thresholds(tau, accuracy, confidence, m, p)
        self.max_step, self.sensor = checks.length("max_step", max_step), as_sensor(sensor)
        self.rounds = int(checks.between("rounds", checks.count("rounds", rounds), 1, _MOST_ROUNDS))
        self.reach = math.inf if radio_range is None else checks.length("radio_range", radio_range)
        # One round of a complete network is exact.
        self.filter_rounds = 1 if radio_range is None else self.rounds

    def sensors(
        self, positions: Floats, key: int, block: Block | None = None, first: int = 0
    ) -> Sensors:
        """The compiled state of the whole team, or of a block of it from the sensor `first` on."""
        limits = self.tau, self.max_step, self.reach
        return Sensors(positions, block, first, self.sensor._kernel, *limits, key)

    def finished(self, information: Floats) -> Flags:
        return least_eigenvalues(information) >= self.tau
