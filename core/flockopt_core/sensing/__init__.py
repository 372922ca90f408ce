"""Active sensing: the information filter, sensor models and planners.

The Numba kernels take a tuple `tag` whose length is the dimension p. Numba compiles a kernel once
for each tuple type, so p is a constant in each, and only the dimensions in use are compiled.
"""
