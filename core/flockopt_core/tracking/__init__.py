"""Multi-target tracking: an assignment, then one step of dual ascent, in each tick."""
