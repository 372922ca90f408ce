"""Noisy dynamics of version 1, with their noise models."""

import numpy as np
from scipy import sparse

from flockopt._stored import Record
from flockopt._version_1.old import Old
from flockopt.network import Network

_LANES = 32  # Paths were kept in bundles of this many, on the last axis.
_PLANES = "x", "z", "x_at_reset", "sum_of_offsets", "sum_of_squared_offsets"


def _by_path(bundles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return (
        bundles.reshape(len(bundles), -1, _LANES)
        .swapaxes(-1, -2)
        .reshape(-1, *shape[1:])[: shape[0]]
    )


def _dynamics(old: Old) -> Record:
    laplacian, shape, (gamma, scale, dt) = old._laplacian, old._shape, old._settings
    _ = old._kicks, old._general  # Read, so that they do not pass for a subclass's own.
    return {
        "cost": old._cost,
        "network": Network(sparse.diags_array(laplacian.diagonal()) - laplacian.T),
        "noise": old._noise,
        "gamma": gamma,
        "gradient_scale": scale,
        "dt": dt,
        "default_dt": old._stable_dt,
        "scheme": "sra1" if old._second_order else "euler_maruyama",
        "workers": len(old._work),
        "nit": old._nit,
        "statistics_since": old._since,
        "random_states": _by_path(old._streams.view(np.uint64), (shape[0], 4)),
        "paths": {name: _by_path(old._states[:, k], shape) for k, name in enumerate(_PLANES)},
    }


def _on_both(old: Old) -> Record:
    return {"x": old._x, "z": old._z}


RECORDS = {
    "Dynamics": _dynamics,
    "IndependentNoise": _on_both,
    "LinkNoise": lambda old: {"communication": old._links, "computation": old._own},
    "SharedNoise": _on_both,
    "StateNoise": lambda old: {
        "diffusion": old._diffusion,
        "n_sources": old._count,
        "args": old._args,
    },
}
