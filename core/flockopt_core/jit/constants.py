"""What the private parts and their public twins agree on."""

CHUNK = 4  # `simd.total` needs a width that is a multiple of this.
EXP_RANGE = -708.0, 709.0  # Where exp is a normal number.
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # Multiples of the first are exact.
