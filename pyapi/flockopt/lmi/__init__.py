"""Linear matrix inequalities, by an active-set method and by random approximate projections.

Constraint i is ``F0[i] + sum(z[j] * F[i][j] for j in range(dim)) <= 0``, in the sense that the
symmetric matrix on the left has no positive eigenvalue.
"""

from typing import TYPE_CHECKING

from flockopt._loading.lazy import on_first_use
from flockopt.lmi._lyapunov import common_lyapunov
from flockopt.lmi._polyak import polyak_step, violation, violation_gradient
from flockopt.lmi._psd import project_psd
from flockopt.lmi._random_projections import RandomProjections
from flockopt.lmi._result import LMIResult
from flockopt.lmi._solve import solve

if TYPE_CHECKING:
    from flockopt.lmi._cvxpy import CvxpySolver as CvxpySolver

# CvxpySolver is public too, but a star import must work without CVXPY.
__all__ = [
    "LMIResult",
    "RandomProjections",
    "common_lyapunov",
    "polyak_step",
    "project_psd",
    "solve",
    "violation",
    "violation_gradient",
]

__getattr__, __dir__ = on_first_use(__name__, {"_cvxpy": ["CvxpySolver"]}, extra="cvxpy")
