"""Active sensing: the information filter, sensor models and planners.

`team` is a whole step, `sensors` the part of it that a node does too, and the rest are its stages.
There are n sensors and m landmarks. The dimension p is 2 or 3, and each entry point passes it on as
a constant, so the loops over it unroll.
"""
