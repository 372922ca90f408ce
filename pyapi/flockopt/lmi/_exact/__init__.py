"""The exact method: solve a working set of the constraints, screen the rest, and exchange.

`search` has the main loop, and is the place to start. A working set becomes a `program`. The table
in `attempts` says which solvers are tried on it. `accuracy` and `certificates` check whatever they
claim. `effort` estimates how long each way would take, so that the quickest goes first.
"""
