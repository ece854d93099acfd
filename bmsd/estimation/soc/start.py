"""Find the SOC from one voltage, at rest or under load.

A Kalman update from a wide prior goes wrong on a curve with knees and plateaus. Given the SOC the model
is linear, so this solves it exactly for each SOC on a grid, and sums the result up as one Gaussian.
"""

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.estimation import kalman, noises
from bmsd.estimation.soc.model import SOC, CellModel, Readings

SOC_GRID = np.linspace(0, 1, 201)
_CELLS_AT_ONCE = 16  # each takes 0.1 MB on the way
_GRID_VARIANCE = (SOC_GRID[1] - SOC_GRID[0]) ** 2


def _bell(soc: Floats, std: Floats) -> Floats:
    density: Floats = np.exp(-0.5 * ((SOC_GRID[:, None] - soc) / std) ** 2) / (std * np.sqrt(2 * np.pi))
    return density


def prior_around(soc: Floats, std: Floats, right_chance: Floats, right_std: Floats) -> Floats:
    """Weights over (grid, cells): `soc` is right, or off by `std`, which may be infinite, or wrong."""
    near = np.where(np.isinf(std), 1.0, _bell(soc, std))
    right = _bell(soc, np.maximum(right_std, _GRID_VARIANCE**0.5))
    wrong = (1 - noises.GUESS_CHANCE) * (1 - right_chance)
    prior: Floats = right_chance * right + (1 - right_chance - wrong) * near + wrong
    return prior


def locate(
    model: CellModel,
    readings: Readings,
    cells: Mask,
    prior: Floats,
    mean: Floats,
    covariance: Floats,
    noise_v: Floats | float,
) -> tuple[Floats, Floats]:
    """The chosen cells' states, from a prior over SOC and an independent one for the other states."""
    mean, covariance, places = mean.copy(), covariance.copy(), np.flatnonzero(cells)
    covariance[:, SOC, SOC] = _GRID_VARIANCE
    noise_v = np.broadcast_to(noise_v, len(places))
    for first in range(0, len(places), _CELLS_AT_ONCE):
        part, chosen = slice(first, first + _CELLS_AT_ONCE), np.zeros_like(cells)
        chosen[places[part]] = True
        mean[part], covariance[part] = _solve(
            model, readings, chosen, prior[:, part], mean[part], covariance[part], noise_v[part]
        )
    return mean, covariance


def _solve(
    model: CellModel,
    readings: Readings,
    cells: Mask,
    prior: Floats,
    mean: Floats,
    covariance: Floats,
    noise_v: Floats,
) -> tuple[Floats, Floats]:
    grid = np.broadcast_to(SOC_GRID[:, None], prior.shape)
    observation = model.observe(grid, readings, cells)
    predicted_v = observation.rest_v + np.vecdot(observation.weights, mean)
    projection = kalman.project_linear(covariance, predicted_v, observation.weights)
    innovation_v = readings.voltage_v[cells] - predicted_v
    variance = projection.variance + (noises.LOCAL_RESISTANCE_SHARE * observation.polarisation_v) ** 2
    # On a knee the curve changes much between grid points.
    variance += (np.gradient(observation.rest_v, axis=0) / 2) ** 2 + noise_v**2

    means = np.tile(mean, (len(grid), 1, 1))
    means[..., SOC] = grid
    return kalman.update_on_grid(np.log(prior), means, covariance, projection, innovation_v, variance)[:2]
