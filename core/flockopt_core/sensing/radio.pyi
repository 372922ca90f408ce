from flockopt_core.network import Block

class Radio:
    reach: float
    block: Block | None
