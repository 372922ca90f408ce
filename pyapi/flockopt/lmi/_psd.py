"""Projection onto the positive semidefinite cone."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels, rounding
from flockopt_core.linalg.eigen import project_stack, scratch_length
from flockopt_core.support.arrays import Floats

_DOUBLE = 1e-10  # The asymmetry that float64 may have, beside a matrix's largest entry.


def symmetry_tolerance(dtype: np.dtype) -> float:
    """The asymmetry, relative to the largest entry, that rounding could explain."""
    return rounding.SINGLE if rounding.is_single(dtype) else _DOUBLE


def asymmetries(matrices: np.ndarray, tolerance: float) -> np.ndarray:
    """Which entries of a stack differ from their mirror images by more than the tolerance."""
    skew = abs(matrices / 2 - matrices.swapaxes(-1, -2) / 2)
    sizes = abs(matrices).max(axis=-1, keepdims=True)
    allowed = min(tolerance, _DOUBLE) * sizes.max(axis=-2, keepdims=True)
    if tolerance > _DOUBLE:  # Any more must be small in the units of its own row and column.
        allowed = np.maximum(allowed, tolerance * np.sqrt(sizes) * np.sqrt(sizes).swapaxes(-1, -2))
    return skew > allowed / 2


def require_symmetric(name: str, matrices: np.ndarray, tolerance: float) -> None:
    """Refuse a stack of matrices unless all are finite and symmetric."""
    checks.all_finite(name, matrices)
    if np.array_equal(matrices, matrices.swapaxes(-1, -2)):
        return
    if (bad := asymmetries(matrices, tolerance)).any():
        *stack, i, j = (int(k) for k in np.unravel_index(bad.argmax(), bad.shape))
        raise ValueError(
            f"{name} must be symmetric, got {matrices[(*stack, i, j)]} at index {[*stack, i, j]} "
            f"and {matrices[(*stack, j, i)]} at {[*stack, j, i]}"
        )


def project_psd(matrices: ArrayLike) -> Floats:
    """The nearest positive semidefinite matrix to each symmetric matrix of a stack.

    It is the matrix with its negative eigenvalues set to zero, accurate to a few units in the last
    place of the largest entry.

    Parameters
    ----------
    matrices : array_like, shape (..., p, p)
        Symmetric, up to rounding.

    Returns
    -------
    ndarray, shape (..., p, p)

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.project_psd([[0, 2], [2, 0]])
    array([[1., 1.],
           [1., 1.]])
    """
    given = checks.real_array("matrices", labels.square("matrices", matrices))
    if given.ndim < 2 or given.shape[-1] != given.shape[-2] or given.shape[-1] == 0:
        raise ValueError(f"matrices must have shape (..., p, p), got {given.shape}")
    p = given.shape[-1]
    checks.fits_in_memory(16 * given.size + 8 * scratch_length(p), "projecting these matrices")
    if p > 30_000:
        raise ValueError(f"matrices must be at most 30,000 wide, which is LAPACK's limit, got {p}")
    stack = np.require(given, np.float64, ["C", "A"]).reshape(-1, p, p)
    out, work = np.empty_like(stack), np.empty(scratch_length(p))
    tolerance = symmetry_tolerance(given.dtype)
    if rounding.is_single(given.dtype):
        require_symmetric("matrices", stack.reshape(given.shape), tolerance)
    batch = max(1, 2**25 // (p + 4) ** 3)  # Ctrl-C is heard between batches.
    for start in range(0, len(stack), batch):
        part = stack[start : start + batch]
        if project_stack(part, out[start : start + batch], tolerance, work) < len(part):
            require_symmetric("matrices", stack.reshape(given.shape), tolerance / p)
            raise ValueError(f"matrices must be symmetric, within {tolerance:g} relative")
    return out.reshape(given.shape)
