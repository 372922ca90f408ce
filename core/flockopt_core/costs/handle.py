"""A reference to a C function. It is apart from `compiled` so that it needs no Numba."""


class CFunction:
    """The address of a C function with that of its data, and whatever owns them."""

    def __init__(self, address: int, data: int, owners: object) -> None:
        self.handle = address, data
        self._owners = owners
