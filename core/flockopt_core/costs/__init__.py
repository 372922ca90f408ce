"""Costs as block functions: one C signature that evaluates a run of agents."""
