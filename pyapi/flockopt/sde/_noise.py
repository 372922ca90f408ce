"""Noise models."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks, labels
from flockopt._stored import Given, Stored, Table
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from typing_extensions import Self


def _sizes(name: str, value: ArrayLike) -> Floats:
    sizes = checks.floats(name, value)
    checks.between(name, sizes.min(initial=0.0), 0, checks.LARGEST)
    return sizes


def _taken(sizes: Floats, order: list[int], axis: int) -> Floats:
    """In that order along an axis, unless they are the same all along it."""
    varies = sizes.ndim >= -axis and sizes.shape[axis] == len(order)
    return sizes.take(order, axis) if varies else sizes


def _spread(name: str, sizes: Floats, shape: tuple[int, ...]) -> Floats:
    if sizes.shape not in ((), shape, shape[1:], (shape[0], 1)):
        raise ValueError(f"{name} must be a number or fit the shape {shape}, got {sizes.shape}")
    return np.broadcast_to(sizes, shape)[..., None]


class Noise(Stored):
    def _matched(self, axes: labels.Axes) -> "Self":
        """The same, in the order of these labels of the agents and of the variables."""
        return self


class AdditiveNoise(Noise, ABC):
    @abstractmethod
    def _factors(self, laplacian: sparse.csr_array, dim: int, gamma: float, scale: float) -> Floats:
        """An array of shape (2, sources, n, dim, dim or 1).

        Item [v, s, i] is what source s of agent i does to its x (v = 0) or its z (v = 1): a matrix,
        or a diagonal.
        """


def noise_matrix(factors: Floats) -> sparse.csr_array:
    """G, from the flattened (sources, n, dim) Brownian motions to the flattened (x, z)."""
    _, sources, n, dim, width = factors.shape
    v, s, i, c, e = where = np.nonzero(factors)
    places = (v * n + i) * dim + c, (s * n + i) * dim + (c if width == 1 else e)
    return sparse.csr_array((factors[where], places), shape=(2 * n * dim, sources * n * dim))


class _OnBoth(AdditiveNoise):
    _table = Table(x=Given("_x"), z=Given("_z"))

    def __init__(self, x: ArrayLike, z: ArrayLike | None = None) -> None:
        z = x if z is None else z
        self._axes = labels.merged(labels.of(it)[::-1] for it in (x, z))  # From the last axis.
        self._x, self._z = (
            _sizes(name, labels.matched_from_end(name, it, self._axes[::-1]))
            for name, it in [("x", x), ("z", z)]
        )

    def _matched(self, axes: labels.Axes) -> "Self":
        if not self._axes:
            return self
        other = copy.copy(self)
        other._axes = labels.NONE
        for axis, own, wanted in zip((-1, -2), self._axes, axes[::-1], strict=False):
            if order := labels.order("noise", own, wanted):
                other._x, other._z = (_taken(it, order, axis) for it in (other._x, other._z))
        return other

    def _both(self, n: int, dim: int) -> tuple[Floats, Floats]:
        return _spread("the noise on x", self._x, (n, dim)), _spread(
            "the noise on z", self._z, (n, dim)
        )


class IndependentNoise(_OnBoth):
    """Separate Brownian motions drive each coordinate of x and of z. A plain number means this.

    Parameters
    ----------
    x, z : float or array_like, shape (dim,), (n, 1) or (n, dim)
        The standard deviations per root of time. By default `z` equals `x`.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost, network, _ = fo.sde.example()
    >>> round(fo.sde.stationary_error(cost, network, gamma=3, noise=IndependentNoise(0.2)), 5)
    0.14413
    """

    def _factors(self, laplacian: sparse.csr_array, dim: int, gamma: float, scale: float) -> Floats:
        x, z = self._both(laplacian.shape[0], dim)
        return np.array([[x, 0 * x], [0 * z, z]])


class SharedNoise(_OnBoth):
    """One Brownian motion drives a coordinate of x and the same one of z.

    This is the noise in figure 1 of Mateos-Núñez and Cortés.

    Parameters
    ----------
    x, z : float or array_like, shape (dim,), (n, 1) or (n, dim)
        The standard deviations per root of time. By default `z` equals `x`.

    Examples
    --------
    >>> import flockopt as fo
    >>> round(fo.sde.stationary_error(*fo.sde.example()[:2], gamma=3, noise=SharedNoise(0.2)), 5)
    0.17159
    """

    def _factors(self, laplacian: sparse.csr_array, dim: int, gamma: float, scale: float) -> Floats:
        return np.array(self._both(laplacian.shape[0], dim))[:, None]


class LinkNoise(AdditiveNoise):
    """Every message on every link, and every gradient, picks up white noise.

    This is equation (5) of Mateos-Núñez and Cortés.

    Parameters
    ----------
    communication : float or array_like, shape (dim, dim) or (links, dim, dim)
        The size J of the noise on a link, so that its covariance is ``J @ J.T``. Links are in the
        order of ``network.adjacency.nonzero()``. The shape (links,) gives a number for each.
    computation : float or array_like, shape (dim, dim), (n,) or (n, dim, dim), default 0
        The same for each agent's gradient.

    Examples
    --------
    >>> import flockopt as fo
    >>> round(fo.sde.stationary_error(*fo.sde.example()[:2], gamma=3, noise=LinkNoise(0.2, 0.2)), 5)
    0.81994
    """

    _table = Table(communication=Given("_links"), computation=Given("_own"))

    def __init__(self, communication: ArrayLike, computation: ArrayLike = 0.0) -> None:
        of_own = labels.of(computation)
        self._links = checks.floats("communication", communication)
        self._own = checks.floats("computation", computation)
        variables = [it[-2] for it in (labels.of(communication), of_own) if len(it) > 1]
        if len(variables) > 1 and (order := labels.order("computation", *variables[::-1])):
            self._own = _taken(self._own, order, -2)
        self._axes = labels.Axes(
            [None if len(of_own) == 2 else of_own.rows, labels.first(variables)]
        )
        for name, sizes in ("communication", self._links), ("computation", self._own):
            _sizes(name, sizes if sizes.ndim < 2 else 0.0)

    def _matched(self, axes: labels.Axes) -> "Self":
        if not self._axes:
            return self
        other = copy.copy(self)
        other._axes = labels.NONE
        if order := labels.order("noise", self._axes.rows, axes.rows):
            other._own = _taken(other._own, order, -other._own.ndim)
        if order := labels.order("noise", self._axes.columns, axes.columns):
            other._links, other._own = (_taken(it, order, -2) for it in (other._links, other._own))
        return other

    def _factors(self, laplacian: sparse.csr_array, dim: int, gamma: float, scale: float) -> Floats:
        # The noise of an agent's links sums to one Gaussian u in the x that it hears, and another
        # in the z. The latter joins the gradient's as v. Then dx gets gamma u + v, and dz gets -u.
        links = sparse.csr_array(sparse.diags_array(laplacian.diagonal()) - laplacian.T)
        links.eliminate_zeros()
        links.sort_indices()
        n, size = links.shape[0], dim if max(self._links.ndim, self._own.ndim) > 1 else 1
        heard = np.zeros((n, size, size))
        each = links.data[:, None, None] ** 2 * _covariances(
            "communication", self._links, links.nnz, size, dim
        )
        np.add.at(heard, links.indices, each)
        own = scale**2 * _covariances("computation", self._own, n, size, dim)
        u, v = (np.broadcast_to(_root(part), (n, dim, size)) for part in (heard, heard + own))
        return np.array([[gamma * u, v], [-u, 0 * u]])


def _covariances(name: str, J: Floats, count: int, size: int, dim: int) -> Floats:
    if J.shape not in ((), (count,), (dim, dim), (count, dim, dim)):
        expected = f"({count},), ({dim}, {dim}) or ({count}, {dim}, {dim})"
        raise ValueError(f"{name} must be a number or have shape {expected}, got {J.shape}")
    J = J[..., None, None] * np.eye(size) if J.ndim < 2 else J
    return np.broadcast_to(J @ J.swapaxes(-1, -2), (count, size, size))


def _root(covariances: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(-1, -2)


class StateNoise(Noise):
    """Noise that depends on the state and the time, in Itô's sense.

    This is equation (7) of Mateos-Núñez and Cortés.

    It is the slow model: your function is called from Python for each path at each step, and only
    the Euler-Maruyama scheme applies.

    Parameters
    ----------
    diffusion : callable
        ``diffusion(t, x, z, *args)``, for one path's (n, dim) arrays, returns an array G of shape
        (2, n, dim, n_sources). Then x gets ``G[0] @ dW`` and z gets ``G[1] @ dW``.
    n_sources : int
        The number of independent Brownian motions.
    args : tuple, optional

    Examples
    --------
    >>> import numpy as np
    >>> import flockopt as fo
    >>> fading = StateNoise(lambda t, x, z: np.full((2, 4, 2, 1), np.exp(-t)), n_sources=1)
    >>> fo.sde.simulate(*fo.sde.example(), gamma=3, noise=fading, t_final=1).success
    True
    """

    _table = Table(diffusion=Given("_diffusion"), n_sources=Given("_count"), args=Given("_args"))

    def __init__(
        self, diffusion: Callable[..., Any], n_sources: int, args: tuple[Any, ...] = ()
    ) -> None:
        checks.function("diffusion", diffusion)
        self._diffusion, self._count = diffusion, checks.count("n_sources", n_sources, at_least=1)
        self._args = checks.instance("args", args, tuple, "a tuple, such as (data,)")

    def _increments(self, t: float, x: Floats, z: Floats, normals: Floats) -> Floats:
        """G @ normals for each path, flattened."""
        shape, increments = (2, *x.shape[1:], self._count), np.empty((len(x), 2 * x[0].size))
        for path in range(len(x)):
            G = checks.floats(
                "the result of diffusion", self._diffusion(t, x[path], z[path], *self._args), shape
            )
            increments[path] = (G @ normals[path]).ravel()
        return increments


def as_noise(noise: Any) -> AdditiveNoise | StateNoise:
    if isinstance(noise, AdditiveNoise | StateNoise):
        return noise
    return IndependentNoise(checks.number("noise", noise, at_least=0))
