"""Checks that this family's entry points share."""

import math
from typing import Any

import numpy as np

from flockopt._input import checks, labels, rounding
from flockopt._input.checks import Flags
from flockopt._input.labels import Axes
from flockopt.lmi._psd import require_symmetric, symmetry_tolerance
from flockopt_core.sensing.beliefs import first_unsuitable
from flockopt_core.sensing.prediction import first_degenerate
from flockopt_core.support.arrays import Floats

_DEFAULT_TAU = 9.0
_CANCELLED = 1e-12  # What is left of a diagonal entry below this share of it is rounding.
# With the diagonal scaled to 1, an eigenvalue below this fraction of the largest may be the
# rounding of single precision.
_SINGLE_ROUNDING = 3e-7


def places(name: str, value: Any, count: int | str = "n") -> Floats:
    """Points in two or three dimensions."""
    array = checks.real_array(name, value)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"{name} must have shape ({count}, 2) or ({count}, 3), got {array.shape}")
    return checks.coordinates(name, array, (count, array.shape[1]))


def by_label(
    measurements: Any, seen: Any, information: Any, axes: Axes
) -> tuple[Any, Any, Any, Axes]:
    """Those in the order of `axes`, the labels of (agents, states, dim), and the labels by now."""
    measurements, axes = labels.followed("measurements", measurements, axes)
    seen, axes = labels.followed("seen", seen, axes)
    if len(labels.of(information)) == 4:
        information = labels.matched("information", information, axes[:2])
    information = labels.square("information", information, labels.first(axes[2:]))
    own = labels.of(information)
    sensors = own[:2] if len(own) == 4 else (None, None)
    return measurements, seen, information, labels.merged([axes, [*sensors, own.columns]])


def partial_by_label(
    measurements: Any, seen: Any, information: Any, matrix: Any, axes: Axes
) -> tuple[Any, Any, Any, Any, Axes]:
    """The same with a `matrix`, which may be None. Only this call knows the labels of its rows."""
    if matrix is None:
        *data, axes = by_label(measurements, seen, information, axes)
        return data[0], data[1], data[2], None, axes
    *data, measured = by_label(measurements, seen, information, Axes(axes[:2]))
    agents, states, rows = _three(measured)
    columns = labels.first([*axes[2:], labels.of(matrix).columns])
    matrix = labels.matched_from_end("matrix", matrix, [agents, states, rows, columns])
    return data[0], data[1], data[2], matrix, Axes([agents, states, columns])


def motion_by_label(transition: Any, process_noise: Any, axes: Axes) -> tuple[Any, Any, Axes]:
    """The same for a motion model."""
    agents, states, columns = _three(axes)
    for found in labels.of(transition), labels.of(process_noise):
        states = labels.first([states, *found[-3:-2]])
        columns = labels.first([columns, *found[-2:]])
    wanted = states, columns, columns
    transition = labels.matched_from_end("transition", transition, wanted)
    process_noise = labels.matched_from_end("process_noise", process_noise, wanted)
    return transition, process_noise, Axes([agents, states, columns])


def _three(axes: Axes) -> tuple[labels.Labels, ...]:
    return (*axes, None, None, None)[:3]


def observation(
    measurements: Any, seen: Any, information: Any, shape: tuple[int, ...]
) -> tuple[Floats, Flags, Floats | None]:
    """The three as the kernels take them. `shape` is that of the measurements."""
    mask = np.ones(shape[:-1], bool) if seen is None else checks.flags("seen", seen, shape[:-1])
    values = checks.coordinates("measurements", measurements, shape, mask, "seen")
    if information is None:
        return values, mask, None
    return values, mask, information_matrices("information", information, (*shape, shape[-1]), mask)


def partial_observation(
    measurements: Any, seen: Any, information: Any, matrix: Any, shape: tuple[int, ...]
) -> tuple[Floats, Flags, Floats, Floats | None]:
    """The same with a `matrix`, which may be None. `shape` is that of the states."""
    given, sensors = checks.real_array("information", information), shape[:-1]
    if matrix is not None:
        rows = checks.real_array("matrix", matrix)
        checks.has_shape("matrix", rows, (*(sensors if rows.ndim > 2 else ()), "k", shape[-1]))
        shape = (*sensors, rows.shape[-2])
    if seen is not None and checks.real_array("seen", seen).ndim == len(shape):
        present = checks.flags("seen", seen, shape)
        values = _where_present(measurements, present)
        mask = np.ascontiguousarray(present.any(axis=-1))
        weights = information_matrices("information", given, (*shape, shape[-1]), mask)
        weights = _without_components(weights, ~present)
    else:
        values, mask, _ = observation(measurements, seen, None, shape)
        weights = information_matrices("information", given, (*shape, shape[-1]), mask)
        present = mask[..., None]
    if matrix is None:
        return values, mask, weights, None
    if rows.ndim > 2:
        rows = np.where(present[..., None], rows, 0.0)
    return values, mask, weights, checks.coordinates("matrix", rows, rows.shape)


def _where_present(measurements: Any, present: Flags) -> Floats:
    """With zeros for the components that are missing."""
    given = checks.real_array("measurements", measurements)
    checks.has_shape("measurements", given, present.shape)
    return checks.coordinates("measurements", np.where(present, given, 0.0), present.shape)


def _without_components(information: Floats, missing: Flags) -> Floats:
    """That of the other components alone. It is a Schur complement, as the errors may correlate."""
    for j in range(missing.shape[-1]):
        gone = missing[..., j] & (information[..., j, j] > 0)
        whole = information[gone]
        rest = whole - whole[:, :, [j]] * whole[:, [j], :] / whole[:, j, j, None, None]
        units = np.sqrt(np.diagonal(whole, axis1=1, axis2=2))
        is_left = np.diagonal(rest, axis1=1, axis2=2) > _CANCELLED * units**2
        information[gone] = rest * (is_left[:, :, None] & is_left[:, None, :])
    return information


def known_input(control: Any, shape: tuple[int, ...], axes: Axes) -> Floats | None:
    """`shape` is (m, dim), and `axes` are the labels of the filter."""
    if control is None:
        return None
    given = checks.real_array("control", labels.matched_from_end("control", control, axes[1:]))
    if given.shape not in (shape, shape[1:]):
        raise ValueError(f"control must have shape {shape} or {shape[1:]}, got {given.shape}")
    return checks.coordinates("control", given, given.shape)


def motion(transition: Any, process_noise: Any, m: int, dim: int) -> tuple[Floats, Floats]:
    """A model for each state, as the kernels take it."""
    shape = m, dim, dim
    given = _stack_or_one("transition", transition, shape)
    F = np.broadcast_to(checks.coordinates("transition", given, given.shape), shape).copy()
    Q = information_matrices("process_noise", process_noise, shape, None)
    if (bad := first_degenerate(F, Q)) >= 0:
        raise ValueError(
            f"transition is singular for state {bad}, and process_noise is zero in a direction "
            "that it does not reach, so the information would be infinite; add noise there"
        )
    return F, Q


def _stack_or_one(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    given = checks.real_array(name, value)
    if given.shape not in (shape, shape[-2:]):
        raise ValueError(f"{name} must have shape {shape} or {shape[-2:]}, got {given.shape}")
    return given


def information_matrices(
    name: str, value: Any, shape: tuple[int, ...], seen: Flags | None
) -> Floats:
    """Positive semidefinite matrices, from a stack or one for all; zero where not `seen`."""
    given = _stack_or_one(name, value, shape)
    checks.fits_in_memory(8 * math.prod(shape), name)
    matrices = np.empty(shape)
    matrices[...] = given
    if seen is not None:
        matrices[~seen] = 0.0
    single = rounding.is_single(given.dtype)
    bad = first_unsuitable(matrices.reshape(-1, *shape[-2:]), single)
    if bad >= 0:
        require_symmetric(name, matrices, symmetry_tolerance(given.dtype))
        index = [int(k) for k in np.unravel_index(bad, shape[:-2])]
        raise ValueError(
            f"{name} must be symmetric, positive semidefinite and within {checks.LARGEST:g}, "
            f"but is not at index {index}"
        )
    return _without_single_rounding(matrices) if single else matrices


def _without_single_rounding(matrices: Floats) -> Floats:
    """Rounding must not pass for information, nor information in a small unit for rounding."""
    units = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 0.0))
    scale = units[..., :, None] * units[..., None, :]
    values, vectors = np.linalg.eigh(matrices / np.maximum(scale, 1 / checks.LARGEST))
    # If that is indefinite, the small entries are differences of large ones, and have their unit.
    if (alike := values[..., 0] < -_SINGLE_ROUNDING * values[..., -1]).any():
        (values[alike], vectors[alike]), scale[alike] = np.linalg.eigh(matrices[alike]), 1.0
    values[values < _SINGLE_ROUNDING * values[..., -1:]] = 0.0
    return scale * (vectors * values[..., None, :] @ vectors.swapaxes(-1, -2))


def thresholds(tau: Any, accuracy: Any, confidence: float | None, m: int, dim: int) -> Floats:
    """The least eigenvalue that each landmark's information must reach."""
    if accuracy is None:
        if confidence is not None:
            raise ValueError("confidence goes with accuracy, which is None")
        return _per_landmark("tau", _DEFAULT_TAU if tau is None else tau, m)
    if tau is not None:
        raise ValueError("give tau or accuracy, not both")
    level = 0.95 if confidence is None else checks.positive("confidence", confidence)
    if level >= 1:
        raise ValueError(f"confidence must be below 1, got {level:g}")
    from scipy.special import chdtri

    return chdtri(dim, 1 - level) / _per_landmark("accuracy", accuracy, m) ** 2


def _per_landmark(name: str, value: Any, m: int) -> Floats:
    given = checks.floats(name, value)
    if given.ndim:
        checks.has_shape(name, given, (m,))
    checks.positive(name, given.min())
    return np.full(m, given)
