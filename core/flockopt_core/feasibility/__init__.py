"""Finding points in many sets: the subset search, edge contraction and steered projections."""
