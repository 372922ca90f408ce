"""Ratings in compressed rows: user u rated items[starts[u]:starts[u + 1]], in rising order."""

import numpy as np

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy


def merge(old, const int64_t[::1] keys, const double[:] values, Py_ssize_t n_users):
    """A new store, from (starts, items, ratings) and new ratings with the keys user << 32 | item.

    Of ratings of one item by one user, the last is kept. There may be new users at the end.
    """
    cdef const int64_t[::1] old_starts = old[0], order = np.argsort(keys, kind="stable")
    cdef const uint32_t[::1] old_items = old[1]
    cdef const double[::1] old_values = old[2]
    cdef Py_ssize_t room = old_values.shape[0] + values.shape[0]
    merged = np.empty(n_users + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    cdef int64_t[::1] starts = merged[0]
    cdef uint32_t[::1] all_items = merged[1]
    cdef double[::1] all_values = merged[2]
    cdef Py_ssize_t user = 0, end, source = 0, target = 0, k = 0
    cdef Py_ssize_t n_old = old_starts.shape[0] - 1, rater
    cdef uint32_t item
    with nogil:
        while True:
            # Everything up to the next user with new ratings moves in one piece.
            rater = keys[order[k]] >> 32 if k < keys.shape[0] else n_users
            while user <= rater:
                starts[user] = old_starts[min(user, n_old)] + target - source
                user += 1
            end = old_starts[min(rater, n_old)]
            if source < end:
                memcpy(&all_items[target], &old_items[source], (end - source) * sizeof(uint32_t))
                memcpy(&all_values[target], &old_values[source], (end - source) * sizeof(double))
                source, target = end, target + end - source
            if rater == n_users:
                break
            end = old_starts[min(rater + 1, n_old)]
            while k < keys.shape[0] and keys[order[k]] >> 32 == rater:
                item = <uint32_t>keys[order[k]]
                while source < end and old_items[source] <= item:
                    all_items[target], all_values[target] = old_items[source], old_values[source]
                    source, target = source + 1, target + 1
                if target > starts[rater] and all_items[target - 1] == item:
                    target -= 1
                all_items[target], all_values[target] = item, values[order[k]]
                k, target = k + 1, target + 1
    return merged[0], merged[1][:target], merged[2][:target]
