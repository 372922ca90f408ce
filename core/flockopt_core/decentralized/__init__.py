"""Rounds of the decentralized solvers, one method a file, each on one block of agents."""
