"""Kalman algebra for a batch of filters with one measurement each. It knows nothing of batteries.

Means are (batch, n) and covariances (batch, n, n).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask

SIGMA_SPREAD = 3.0
"""n + lambda of the scaled sigma points: 3 matches a Gaussian's fourth moment."""
SIGMA_BETA = 2.0


class Transition(NamedTuple):
    """next = matrix @ state + shift + noise, whose parts are independent."""

    matrix: Floats
    shift: Floats
    noise_variance: Floats


class Projection(NamedTuple):
    """The measurement that the state predicts, without measurement noise."""

    mean: Floats
    variance: Floats
    cross_covariance: Floats


def diagonal(covariance: Floats) -> Floats:
    """A writable view."""
    view: Floats = np.einsum("...ii->...i", covariance)
    return view


def free_state(
    mean: Floats, covariance: Floats, chosen: Mask, state: int, value: Floats | float, std: Floats | float
) -> None:
    """Set one state of the chosen filters, in place, and cut its ties to the other states."""
    covariance[chosen, state, :] = covariance[chosen, :, state] = 0
    mean[chosen, state], covariance[chosen, state, state] = value, np.square(std)


def predict(mean: Floats, covariance: Floats, transition: Transition) -> tuple[Floats, Floats]:
    matrix = transition.matrix
    covariance = matrix @ covariance @ matrix.mT
    covariance = (covariance + covariance.mT) / 2
    diagonal(covariance)[...] += transition.noise_variance
    return (matrix @ mean[..., None])[..., 0] + transition.shift, covariance


def project_linear(covariance: Floats, predicted: Floats, jacobian: Floats) -> Projection:
    cross_covariance = (covariance @ jacobian[..., None])[..., 0]
    return Projection(predicted, np.vecdot(jacobian, cross_covariance), cross_covariance)


def project_unscented(mean: Floats, covariance: Floats, measure: Callable[[Floats], Floats]) -> Projection:
    """`measure` maps (batch, points, n) to (batch, points). A broken covariance is repaired in place."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        covariance[...] = repair(covariance)
        root = np.linalg.cholesky(covariance)
    size = mean.shape[-1]
    arms = np.sqrt(SIGMA_SPREAD) * root.mT
    offsets = np.concatenate([np.zeros_like(arms[:, :1]), arms, -arms], axis=1)
    measured = measure(mean[:, None] + offsets)
    weights = np.full(2 * size + 1, 1 / (2 * SIGMA_SPREAD))
    weights[0] = 1 - size / SIGMA_SPREAD
    predicted = measured @ weights
    deviation = measured - predicted[:, None]
    weights[0] += 1 - SIGMA_SPREAD / size + SIGMA_BETA
    weighted = deviation * weights
    return Projection(predicted, np.vecdot(weighted, deviation), (weighted[:, None] @ offsets)[:, 0])


def update(
    mean: Floats, covariance: Floats, projection: Projection, innovation: Floats, noise_variance: Floats
) -> tuple[Floats, Floats]:
    """Infinite noise leaves a filter as it was."""
    cross_covariance = projection.cross_covariance
    gain = cross_covariance / (projection.variance + noise_variance)[..., None]
    return mean + gain * innovation[..., None], covariance - gain[..., None] * cross_covariance[..., None, :]


def update_on_grid(
    log_prior: Floats,
    means: Floats,
    covariance: Floats,
    projection: Projection,
    innovation: Floats,
    variance: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Update a filter at each point of a grid, the first axis, and sum them up as one Gaussian.

    `variance` is the innovation's. Returns the mean, the covariance and each point's chance.
    """
    log_chance = log_prior - 0.5 * (innovation**2 / variance + np.log(variance))
    chance = np.exp(log_chance - log_chance.max(axis=0))
    chance /= chance.sum(axis=0)
    gain = projection.cross_covariance / variance[..., None]
    means = means + gain * innovation[..., None]
    mean = (chance[..., None] * means).sum(axis=0)

    def expected_product(left: Floats, right: Floats) -> Floats:
        product: Floats = (chance[..., None] * left).transpose(1, 2, 0) @ right.transpose(1, 0, 2)
        return product

    spread = means - mean
    covariance = covariance - expected_product(gain, projection.cross_covariance)
    return mean, covariance + expected_product(spread, spread), chance


def repair(covariance: Floats) -> Floats:
    """A close positive definite matrix. Works on correlations, as the states' scales differ widely."""
    std = np.sqrt(np.maximum(np.abs(diagonal(covariance)), 1e-16))
    scale = std[..., None] * std[..., None, :]
    values, vectors = np.linalg.eigh((covariance + covariance.mT) / (2 * scale))
    repaired: Floats = (vectors * np.maximum(values, 1e-9)[..., None, :]) @ vectors.mT * scale
    return repaired
