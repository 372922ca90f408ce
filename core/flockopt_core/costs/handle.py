"""A reference to a block function. It is apart from `block` so that it needs no Numba."""


class BlockFunction:
    """The address of a block function with that of its data, and whatever owns them."""

    def __init__(self, address: int, data: int, owners: object) -> None:
        self.handle = address, data
        self._owners = owners


class HoldsFunctions:
    """Leaves cached block functions out of copies, to which raw addresses mean nothing."""

    def __getstate__(self) -> dict[str, object]:
        return {k: value for k, value in vars(self).items() if not isinstance(value, BlockFunction)}
