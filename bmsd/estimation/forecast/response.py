"""How each cell answers a change of current here and now, as scales on its profile's resistances.

The three scales are for the ohmic term, the charge transfer and the RC pairs. They hold near the SOC and the
temperature where they were seen; further off, they fade to what the cell's lasting resistance suggests.
"""

from typing import NamedTuple

import numpy as np

from bmsd.arrays import Floats, Mask
from bmsd.cell.equations import SECONDS_PER_DAY
from bmsd.estimation import kalman, noises
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import LEAST_RESISTANCE_SHARE, REFUTING_SIGMAS

_SOC_SPAN = 0.3


class Scales(NamedTuple):
    mean: Floats
    covariance: Floats


class Response(Stored):
    STORED_PER_CELL = stored_as(mean="_mean", covariance="_covariance", seen_at="_seen_at")

    def __init__(self, spec: PackSpec) -> None:
        self._borrowed = spec.learns
        stds = noises.BORROWED_RESPONSE if self._borrowed else noises.OWN_RESPONSE
        self._unmeasured_std, self._measured_std, *term_stds = stds
        self._term_covariance = np.diag(np.square(term_stds))
        self._fitted_c = spec.profile.temperature_c[0], spec.profile.temperature_c[-1]
        self.grouping = np.eye(3)[np.minimum(np.arange(2 + len(spec.profile.branches)), 2)]
        """Sums the terms of the polarisation by the scale that they share."""
        self._mean, self._covariance = np.ones((spec.channels, 3)), np.zeros((spec.channels, 3, 3))
        self._seen_at = np.zeros((spec.channels, 3))
        """SOC, temperature and time, each in its span."""
        self.forget()

    def forget(self) -> None:
        self._seen_at[:, 2] = -1e3

    def pass_time(self, duration_s: float) -> None:
        self._seen_at[:, 2] -= duration_s / SECONDS_PER_DAY

    def at(self, soc: Floats, temperature_c: Floats, lasting: Floats, measured_c: Floats) -> Scales:
        """`lasting` is the scale that was measured over the long run, at about `measured_c`; or NaN."""
        unmeasured = np.isnan(lasting)
        if self._borrowed:
            unknown_k = temperature_c - measured_c
        else:
            unknown_k = temperature_c - temperature_c.clip(*self._fitted_c)
        shared = np.where(unmeasured, self._unmeasured_std**2, self._measured_std**2)
        shared += (noises.RESISTANCE_SHARE_PER_K * unknown_k) ** 2
        usual = np.where(unmeasured, 1.0, lasting)[:, None]
        usual_covariance = (shared[:, None, None] + self._term_covariance) * usual[..., None] ** 2

        kept = np.exp(-np.abs(self._place(soc, temperature_c) - self._seen_at).sum(axis=1, keepdims=True))
        return Scales(
            np.maximum(usual + kept * (self._mean - usual), LEAST_RESISTANCE_SHARE * usual),
            usual_covariance + kept[..., None] ** 2 * (self._covariance - usual_covariance),
        )

    def learn(self, cells: Mask, scales: Scales, soc: Floats, temperature_c: Floats) -> None:
        np.copyto(self._mean, scales.mean, where=cells[:, None])
        np.copyto(self._covariance, scales.covariance, where=cells[:, None, None])
        np.copyto(self._seen_at, self._place(soc, temperature_c), where=cells[:, None])

    @staticmethod
    def _place(soc: Floats, temperature_c: Floats) -> Floats:
        return np.array([soc / _SOC_SPAN, temperature_c / noises.RESISTANCE_SPAN_K, 0 * soc]).T


def weigh_in(scales: Scales, terms_v: Floats, seen_v: Floats, noise_variance: Floats) -> Scales:
    """One wild reading moves the scales little."""
    projection = kalman.project_linear(scales.covariance, np.vecdot(terms_v, scales.mean), terms_v)
    surprise_v = seen_v - projection.mean
    noise_variance = np.maximum(noise_variance, (surprise_v / REFUTING_SIGMAS) ** 2 - projection.variance)
    return Scales(*kalman.update(*scales, projection, surprise_v, noise_variance))
