ctypedef struct Search:
    double t, span  # The trial step, and how far its ladder reaches either way.
    double first_slope
    double low, high  # The bracket.
    double older_width, last_width  # Of the last two brackets.
    int trials  # With 0, there is no search.


cdef Search both_ways(double span) noexcept
cdef Search uphill(double t, double slope) noexcept
cdef bint try_again(
    Search* S, double slope, double bend, const double* falls, double leap
) noexcept
