from flockopt_core.network.mixing import Block

class Connectivity:
    reach: float
    block: Block | None
