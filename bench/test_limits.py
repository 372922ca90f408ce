"""The five headline kernels against the machine itself, on one core.

The limit of arithmetic is the rate of a large BLAS matrix product, and that of memory is the rate
of adding two arrays far larger than the caches. A small case fits in the cache, and is charged its
operations. A large one does not, and is charged the bytes that it cannot avoid moving.
"""

from functools import partial

import numpy as np
import pytest

from bench import jobs

# Operations are counted from the source, with a root or a quotient as one.
PROJECTION = 170
POLYAK_STEP = 2 * 6 * 20 + PROJECTION + 120  # H(z) and the gradient; the norms and the step.
TICK = 10 * 7 + 45  # The check of each target's agent, and the move.
SDE_STEP = 4 * 33 + 20 + 12 + 28  # The normals, the Laplacian, the gradient and the sums.

CASES = {
    ("consensus, 100 agents, per link", "arithmetic"): (jobs.consensus, 100, 4),
    # A weight and an index, and a row's start, input and output for every 18 links.
    ("consensus, 400,000 agents, per link", "memory"): (jobs.consensus, 400_000, 12 + 40 / 18),
    ("project_psd, 1,000 of 3 by 3, each", "arithmetic"): (jobs.projections, 1000, PROJECTION),
    ("project_psd, 2 million of 2 by 2, each", "memory"): (
        partial(jobs.projections, p=2),
        2_000_000,
        2 * 32,
    ),
    ("Polyak step, 100 constraints", "arithmetic"): (jobs.polyak_steps, 100, POLYAK_STEP),
    ("Polyak step, 200,000 constraints", "memory"): (jobs.polyak_steps, 200_000, 8 * 6 * 11),
    ("tracker tick, 50 agents, each", "arithmetic"): (jobs.ticks, 50, TICK),
    # Its position in and twice out, its potential and its dual.
    ("tracker tick, a million agents, each", "memory"): (jobs.ticks, 1_000_000, 64),
    ("SDE step, 4 agents, each", "arithmetic"): (jobs.sde_steps, 4, SDE_STEP),
    # Five planes of the state are read, and four written.
    ("SDE step, 10,000 agents, each", "memory"): (jobs.sde_steps, 10_000, 9 * 16),
}


def arithmetic():
    A, out = np.ones((2, 768, 768)), np.empty((768, 768))
    return lambda: np.matmul(*A, out=out), 2 * 768**3


def memory():
    a, b = np.ones((2, 2**24))
    return lambda: np.add(a, b, out=a), 3 * a.nbytes


@pytest.mark.parametrize(("work", "limit"), CASES)
def test_against_the_machine(race, benchmark, work, limit):
    job, size, charge = CASES[work, limit]
    ours, units = job(min(size, 1000) if benchmark.disabled else size)
    probe, amount = {"arithmetic": arithmetic, "memory": memory}[limit]()
    race(work, limit, ours, probe, error=None, units=(units, amount / charge), laps=9)
