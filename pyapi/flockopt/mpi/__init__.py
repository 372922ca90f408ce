"""Many processes, each with a block of the agents. It needs the ``mpi`` extra.

Importing this module makes an uncaught exception on one rank end all of them.
"""

from flockopt.mpi._ensemble import simulate
from flockopt.mpi._network import Network
from flockopt.mpi._ranks import abort_on_errors, share

__all__ = ["Network", "share", "simulate"]

abort_on_errors()
