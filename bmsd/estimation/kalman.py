"""Kalman algebra for a batch of filters with one measurement each. It knows nothing of batteries.

Means are (batch, n) and covariances (batch, n, n).
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask

SIGMA_SPREAD = 1.0
"""n + lambda of the scaled sigma points. Wider ones pass a curve's knee, and lend its plateau a slope."""
SIGMA_REACH = math.sqrt(SIGMA_SPREAD)
SIGMA_BETA = 2.0
_MOST_EXPONENT = 50.0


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
    view = covariance.diagonal(0, -2, -1)
    view.setflags(write=True)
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


def predict_shared(mean: Floats, covariance: Floats, transition: Transition) -> Floats:
    """For one (n, n) matrix, diagonal but for its first row. Returns the mean; the covariance is changed."""
    matrix = transition.matrix
    kept = matrix.diagonal()
    with_first = covariance.reshape(-1, len(kept)).dot(matrix[0]).reshape(mean.shape)
    covariance *= kept[:, None] * kept
    covariance[:, 0] = covariance[:, :, 0] = with_first * kept
    covariance[:, 0, 0] = with_first.dot(matrix[0])
    variance = diagonal(covariance)
    variance += transition.noise_variance
    predicted: Floats = mean.dot(matrix.T) + transition.shift
    return predicted


def forgotten(variance: Floats, factor: float, span: float, most_walk: Floats | float) -> Floats:
    """What a forgetting factor adds to a variance over `span`: at most what a random walk would.

    Without that bound, a long time without evidence would wind the variance up.
    """
    growth = math.expm1(min(-math.log(factor) * span, _MOST_EXPONENT))
    return np.minimum(variance * growth, np.square(most_walk) * span)


def project_linear(covariance: Floats, predicted: Floats, jacobian: Floats) -> Projection:
    cross_covariance = (covariance @ jacobian[..., None])[..., 0]
    return Projection(predicted, np.vecdot(jacobian, cross_covariance), cross_covariance)


def project_unscented(covariance: Floats, predicted: Floats, jacobian: Floats, bend: Floats) -> Projection:
    """The unscented transform of a measurement that is linear in all states but the first.

    Only two sigma points then move that state, by SIGMA_REACH deviations, and the sums over the others have
    a closed form. `jacobian` has the secant through those two, and `bend` is their second difference.
    """
    _, variance, cross_covariance = project_linear(covariance, predicted, jacobian)
    bias = bend / (2 * SIGMA_SPREAD)
    spread = SIGMA_SPREAD + SIGMA_BETA - SIGMA_SPREAD / jacobian.shape[-1]
    return Projection(predicted + bias, variance + spread * bias**2, cross_covariance)


def update(
    mean: Floats, covariance: Floats, projection: Projection, innovation: Floats, noise_variance: Floats
) -> tuple[Floats, Floats]:
    """Infinite noise leaves a filter as it was."""
    cross_covariance = projection.cross_covariance
    gain = cross_covariance / (projection.variance + noise_variance)[..., None]
    learned = gain[..., None] * cross_covariance[..., None, :]
    return mean + gain * innovation[..., None], np.subtract(covariance, learned, out=learned)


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


def repaired(covariance: Floats) -> Floats:
    """Itself if it is positive definite, or else a close one that is."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(covariance)
        return covariance
    # On correlations, as the states' scales differ widely.
    std = np.sqrt(np.maximum(np.abs(diagonal(covariance)), 1e-16))
    scale = std[..., None] * std[..., None, :]
    values, vectors = np.linalg.eigh((covariance + covariance.mT) / (2 * scale))
    positive: Floats = (vectors * np.maximum(values, 1e-9)[..., None, :]) @ vectors.mT * scale
    return positive
