"""Costs as C functions: one C signature that evaluates a run of agents."""
