from flockopt_core.support.arrays import Floats, Ints

SECOND_ORDER: int
ZERO: int
EXPONENTIAL: int
POWER: int

def distances(
    values: Floats, witness: Floats, kinds: Ints, starts: Ints, exponents: Floats, dual: bool
) -> Floats: ...
