"""Vectors as values in Numba kernels, which would unroll a short loop into scalar code.

A vector has a constant width, given by a `tag`: a constant, or the length of a tuple. It supports
+, -, * and /, with another vector or a float. A vector of width 1 is a float, so one source serves
for one point and for many.
"""

from flockopt_core.jit.choice import part
from flockopt_core.jit.constants import CHUNK as CHUNK

_vectors, _hints = part("vectors"), part("hints")

full = _vectors.full  # (tag, value): a vector of one value.
load = _vectors.load  # (tag, array, row): array.reshape(-1, width)[row].
store = _vectors.store  # (array, row, vector): the reverse.
total = _vectors.total  # (vector): its sum.

# (vector, bound): the greater or the lesser in each lane. A NaN in `vector` stays.
at_least, at_most = _vectors.at_least, _vectors.at_most

# (width, state, out, row): a step of xoshiro256++ in every lane of the (4, width) `state`, into a
# row of `out`. Both hold words as doubles.
xoshiro = _vectors.xoshiro

# (tag, array, row): start to bring into the cache what `load` would read, for a tuple `tag`.
prefetch = _hints.prefetch

# (): let the calling kernel use 512-bit vectors where there are any. LLVM's default is 256.
use_wide_vectors = _hints.use_wide_vectors

# (): from Python, the doubles in one of the host's vectors, if those are fast; or else 1.
native_width = _vectors.native_width
