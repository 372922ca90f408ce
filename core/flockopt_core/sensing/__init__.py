"""Active sensing: the information filter, sensor models and planners.

The dimension p is 2 or 3. Each entry point passes it on as a constant, so the loops over it unroll.
"""
