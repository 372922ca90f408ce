"""Dense linear algebra on small matrices and short vectors.

A symmetric matrix is factorised by whichever of these suits what is known of it:

definite   It is small, and a pivot that is not clearly positive ends the work.
factors    The same, at any size, with the solves that follow.
cholesky   It is a Gram matrix, whose inverse factor and condition are wanted.
inversion  There are many, which are inverted side by side.
padded     It may be singular, and any solution will do.
pivoted    It may be singular, and its rank matters.

The .pxd files hold what must be inlined, so that a constant size unrolls its loops.
"""
