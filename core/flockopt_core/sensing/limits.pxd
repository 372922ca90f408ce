# The constants that several kernels of this family share.

cdef extern from *:
    """
    #define FLOCKOPT_SENSING_LARGEST 1e100
    #define FLOCKOPT_SENSING_INSIDE (1 - 1e-12)
    """
    const double LARGEST "FLOCKOPT_SENSING_LARGEST"  # Of any input. It keeps every square in range.
    const double INSIDE "FLOCKOPT_SENSING_INSIDE"  # Keeps a move within its limit despite rounding.

cdef enum:
    MOST_DIM = 3  # Of the space in which sensors move.
