"""The methods that docs/extending.md builds, and their twin."""

import re

import numpy as np

from tests.support import ROOT

_PAGE = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
_NAMES = {"__name__": __name__}
for _code in re.findall(r"```python\n(.*?)```", _PAGE, re.S):
    if "EXTRA(fo.FirstOrderMethod)" in _code or "EXTRA(EXTRA)" in _code:
        exec(_code, _NAMES)
EXTRA, FastEXTRA = _NAMES["EXTRA"], _NAMES["FastEXTRA"]


def extra_twin(A, b, network, step, rounds):
    """The iterates on least squares, by the published two-term recursion."""

    def gradient(x):
        return np.einsum("ikj,ik->ij", A, np.einsum("ikj,ij->ik", A, x) - b)

    W, old = network.weights.toarray(), np.zeros(A.shape[::2])
    x = W @ old - step * gradient(old)
    for _ in range(rounds):
        yield x
        old, x = x, x + W @ x - (old + W @ old) / 2 - step * (gradient(x) - gradient(old))
