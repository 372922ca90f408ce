"""Rounds on a network: mixing, simulated links, and the loop that calls a method's halves."""
