"""Sensors on a large grid agree on a robust estimate, with each rank building only its own rows.

In a clone: .venv/bin/mpiexec -n 4 .venv/bin/python examples/mpi_grid.py
"""

import numpy as np
from mpi4py import MPI

import flockopt as fo

SIDE = 24

own = np.array(fo.mpi.share(SIDE * SIDE))
network = fo.mpi.Network.from_positions(np.column_stack(np.divmod(own, SIDE)), radius=1.0)
readings = [np.random.default_rng(agent).normal([3.0, -1.0], 0.5, (5, 2)) for agent in own]

result = fo.minimize(fo.costs.Huber(readings, delta=0.5), network)
if MPI.COMM_WORLD.rank == 0:
    print(network, result.x.round(6), result.message)
