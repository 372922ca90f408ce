"""Many processes, each with a block of the agents. It needs the ``mpi`` extra.

Importing this module makes an uncaught exception on one rank end all of them, and likewise an exit
or a ``Finalize`` on one that the others still need.
"""

from flockopt.mpi._channel import watch_for_endings
from flockopt.mpi._ensemble import simulate
from flockopt.mpi._network import Network
from flockopt.mpi._ranks import share

__all__ = ["Network", "share", "simulate"]

watch_for_endings()
