"""Sharing a resource: the agents answer a price, and the root searches for the right one."""
