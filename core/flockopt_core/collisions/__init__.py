"""Collision avoidance: wished moves in, safe moves out, in each tick."""
