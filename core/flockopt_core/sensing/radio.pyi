from flockopt_core.network.mixing import Block

class Radio:
    reach: float
    block: Block | None
