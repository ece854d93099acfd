"""The SOC filters, `ekf` and `aukf`: one model, two ways to carry it through the OCV curve."""

from abc import ABC, abstractmethod

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.estimation import kalman, start
from bmsd.estimation.model import (
    BRANCH_ERRORS,
    FAST_SCALE,
    LASTING,
    MODEL_ERROR,
    SENSOR_OFFSET,
    SLOW_SCALE,
    SOC,
    SOC_PER_CHARGE,
    CellModel,
    Observation,
    Readings,
)
from bmsd.estimation.tuning import Tuning

LONG_GAP_S = 30.0
"""After this long without a current, the SOC is found anew."""
_MEANINGLESS_STD = 0.3  # wider than "anywhere from empty to full"
_LONGEST_READING_S = 60.0
_LEAST_SECANT = 0.005
_EVIDENCE_SECANT = 0.03
_LEAST_SLOPE_V = 1e-3


class SocFilter(ABC):
    """Currents and durations are per cell, so unrelated cells can run side by side."""

    name: str

    def __init__(self, profile: Profile, guess: Floats, tuning: Tuning | None = None) -> None:
        """`guess` is each cell's initial SOC, or NaN."""
        cells = len(guess)
        self._tuning = tuning or Tuning()
        self._std_floor = profile.soc_std_floor
        self.model = CellModel(profile, cells, self._tuning)
        self.mean = self.model.usual_mean.copy()
        self.covariance = self.model.prior_covariance(np.zeros(cells))
        self.mean[:, SOC] = np.nan_to_num(guess, nan=0.5)
        self.covariance[:, SOC, SOC] = np.where(np.isnan(guess), 1.0, self._tuning.guess_std**2)
        self._lost = np.ones(cells, dtype=bool)
        self._blind_s = np.zeros(cells)
        self._unread_s = np.zeros(cells)
        self._misfit_sigmas = np.zeros(cells)
        self._low, self._high = np.full((2, self.model.size), [[-np.inf], [np.inf]])
        bounded = [SOC, SOC_PER_CHARGE, FAST_SCALE, SLOW_SCALE]
        self._low[bounded], self._high[bounded] = [-0.03, 0.5, 0.1, 0.1], [1.02, 4.0, 20.0, 20.0]

    def estimate(self) -> tuple[Floats, Floats]:
        """SOC and its standard deviation."""
        variance = self.covariance[:, SOC, SOC]
        unknown = np.where(self._lost & (variance > _MEANINGLESS_STD**2), np.nan, 0.0)
        std = np.minimum(np.sqrt(variance + self._std_floor**2), 0.5)
        return clamp(self.mean[:, SOC], 0.0, 1.0) + unknown, std + unknown

    def predict(self, duration_s: Floats, rate_c: Floats) -> None:
        """A NaN rate is a gap."""
        blind = np.isnan(rate_c)
        transition = self.model.advance(duration_s, np.where(blind, 0.0, rate_c), self.mean)
        transition.noise_variance[:, SOC] += self._extra_soc_variance(duration_s)
        blind_s = np.where(blind, self._blind_s + duration_s, 0.0)
        if blind.any():
            # An unseen current persists, so the doubt grows with the whole gap, not step by step.
            unseen = (self._tuning.unknown_current_c / SECONDS_PER_HOUR) ** 2 * (
                blind_s**2 - self._blind_s**2
            )
            transition.noise_variance[:, SOC] += clamp(unseen, 0.0, 1.0)
            transition.matrix[blind, SOC, SENSOR_OFFSET] = 0
            self._lost |= blind_s > LONG_GAP_S
            self.model.forget_history(blind_s > LONG_GAP_S)
        self._blind_s = blind_s
        self._unread_s += duration_s
        self.mean, self.covariance = kalman.predict(self.mean, self.covariance, transition)
        self.mean = clamp(self.mean, self._low, self._high)

    def correct(self, readings: Readings) -> Mask:
        """Weigh in the voltages. Returns the cells that started again, as the voltage kept contradicting them."""
        tracked = readings.usable & ~self._lost
        span_s = np.where(tracked, clamp(self._unread_s, 1e-3, _LONGEST_READING_S), 1.0)
        self._unread_s[readings.usable] = 0
        observation = self.model.observe(self.mean[:, SOC], readings)
        projection = self._project(observation)
        innovation_v = np.where(tracked, readings.voltage_v - projection.mean, 0.0)
        contradicted = self._contradicted(tracked, span_s, observation, innovation_v)
        noise_variance = self._noise_variance(tracked, span_s, observation, projection, innovation_v)
        self._update(tracked, projection, innovation_v, noise_variance)

        starting = (readings.usable & self._lost) | contradicted
        if starting.any():
            self._start(readings, starting, contradicted)
        return contradicted

    def recalibrate(self, readings: Readings, cells: Mask, noise_v: Floats) -> None:
        """Weigh in rested voltages, which are good to `noise_v` apart from the model's own errors."""
        projection = self._project(self.model.observe(self.mean[:, SOC], readings))
        self._update(cells, projection, readings.voltage_v - projection.mean, noise_v**2)

    def voltage_evidence(self, readings: Readings) -> tuple[Floats, Floats]:
        """The SOC that the voltage alone implies, and its inverse variance.

        It leaves out the states that soak up disagreement with counting, or the capacity that was
        assumed would come back as the answer.
        """
        soc = self.mean[:, SOC]
        observation = self.model.observe(soc, readings)
        curve_v, slope_v = observation.secant(soc, _EVIDENCE_SECANT)
        slope_v = np.maximum(slope_v, _LEAST_SLOPE_V)
        weights = observation.weights
        excess_v = (
            readings.voltage_v - curve_v - np.vecdot(weights[:, :MODEL_ERROR], self.mean[:, :MODEL_ERROR])
        )
        doubts = weights**2 * kalman.diagonal(self.covariance)
        variance = weights[:, MODEL_ERROR] ** 2 + doubts[:, :MODEL_ERROR].sum(axis=1)
        variance += doubts[:, BRANCH_ERRORS].sum(axis=1) + (0.15 * observation.polarisation_v) ** 2
        variance = np.maximum(variance, (excess_v / self._tuning.outlier_sigmas) ** 2)
        return soc + excess_v / slope_v, np.where(readings.usable & ~self._lost, slope_v**2 / variance, 0.0)

    @abstractmethod
    def _project(self, observation: Observation) -> kalman.Projection: ...

    def _extra_soc_variance(self, duration_s: Floats) -> Floats | float:
        return 0.0

    def _noise_variance(
        self,
        tracked: Mask,
        span_s: Floats,
        observation: Observation,
        projection: kalman.Projection,
        innovation_v: Floats,
    ) -> Floats:
        """A reading counts by the time it stands for, so that the sample rate does not set the trust."""
        return np.maximum(observation.noise_v**2 / span_s, observation.residual_v**2)

    def _update(
        self, cells: Mask, projection: kalman.Projection, innovation_v: Floats, noise_variance: Floats
    ) -> None:
        outlier_variance = (innovation_v / self._tuning.outlier_sigmas) ** 2 - projection.variance
        noise_variance = np.where(cells, np.maximum(noise_variance, outlier_variance), np.inf)
        mean, self.covariance = kalman.update(
            self.mean, self.covariance, projection, innovation_v, noise_variance
        )
        self.mean = clamp(mean, self._low, self._high)

    def _contradicted(
        self, tracked: Mask, span_s: Floats, observation: Observation, innovation_v: Floats
    ) -> Mask:
        limit = self._tuning.contradiction_sigmas
        error_std_v = observation.weights[:, MODEL_ERROR]
        misfit_v = innovation_v + error_std_v * self.mean[:, MODEL_ERROR]
        sigmas = misfit_v / np.hypot(error_std_v, 0.3 * observation.polarisation_v)
        # Bounded in size and weight, so that no single reading can force a restart.
        weight = np.minimum(span_s / self._tuning.contradiction_time_s, 0.2) * tracked
        self._misfit_sigmas += weight * (clamp(sigmas, -2 * limit, 2 * limit) - self._misfit_sigmas)
        return np.abs(self._misfit_sigmas) > limit

    def _start(self, readings: Readings, cells: Mask, contradicted: Mask) -> None:
        mean, covariance = self.model.usual_mean.copy(), self.model.prior_covariance(readings.rate_c)
        # A gap spares what was learned of the cell; a contradiction may stem from it.
        mean[~contradicted, LASTING] = self.mean[~contradicted, LASTING]
        covariance[~contradicted, LASTING, LASTING] = self.covariance[~contradicted, LASTING, LASTING]
        soc, soc_std = self.estimate()
        guess = np.where(contradicted, np.nan, soc)
        prior = start.prior_around(guess[cells], soc_std[cells], self._tuning.guess_wrong_chance)
        self.mean[cells], self.covariance[cells] = start.locate(
            self.model, readings, cells, prior, mean[cells], covariance[cells]
        )
        self._lost[cells] = False
        self._misfit_sigmas[cells] = 0


class ExtendedFilter(SocFilter):
    name = "ekf"

    def _project(self, observation: Observation) -> kalman.Projection:
        # A secant over the SOC's own doubt: a tangent trusts every wiggle of the table.
        half_width = np.maximum(np.sqrt(self.covariance[:, SOC, SOC]), _LEAST_SECANT)
        jacobian = observation.weights.copy()
        curve_v, jacobian[:, SOC] = observation.secant(self.mean[:, SOC], half_width)
        predicted_v = curve_v + np.vecdot(observation.weights, self.mean)
        return kalman.project_linear(self.covariance, predicted_v, jacobian)


class AdaptiveUnscentedFilter(SocFilter):
    """Sage-Husa: both noises follow the innovations, with a fading memory and within bounds."""

    name = "aukf"

    _MEMORY_S = 200.0
    _NOISE_SCALE_BOUNDS = (0.5, 25.0)
    _MOST_EXTRA_SOC_VARIANCE_PER_S = 0.002**2 / SECONDS_PER_HOUR

    def __init__(self, profile: Profile, guess: Floats, tuning: Tuning | None = None) -> None:
        super().__init__(profile, guess, tuning)
        self.noise_scale = np.ones(len(guess))
        """The innovations' variance over what the profile leads one to expect."""
        self.soc_variance_per_s = np.zeros(len(guess))

    def _project(self, observation: Observation) -> kalman.Projection:
        return kalman.project_unscented(self.mean, self.covariance, observation.voltage_v)

    def _extra_soc_variance(self, duration_s: Floats) -> Floats:
        return self.soc_variance_per_s * duration_s

    def _noise_variance(
        self,
        tracked: Mask,
        span_s: Floats,
        observation: Observation,
        projection: kalman.Projection,
        innovation_v: Floats,
    ) -> Floats:
        nominal = super()._noise_variance(tracked, span_s, observation, projection, innovation_v)
        noise_variance = self.noise_scale * nominal
        weight = np.minimum(span_s / self._MEMORY_S, 0.1) * tracked
        least, most = self._NOISE_SCALE_BOUNDS

        expected = observation.noise_v**2 / self._tuning.noise_per_residual**2
        seen_scale = np.minimum((innovation_v**2 - projection.variance) / expected, 4 * most)
        self.noise_scale = clamp(self.noise_scale + weight * (seen_scale - self.noise_scale), least, most)

        total_variance = projection.variance + noise_variance
        soc_gain = projection.cross_covariance[:, SOC] / total_variance
        surplus_per_s = soc_gain**2 * (innovation_v**2 - total_variance) / span_s
        self.soc_variance_per_s = clamp(
            self.soc_variance_per_s + weight * surplus_per_s, 0.0, self._MOST_EXTRA_SOC_VARIANCE_PER_S
        )
        return noise_variance


ESTIMATORS: dict[str, type[SocFilter]] = {"ekf": ExtendedFilter, "aukf": AdaptiveUnscentedFilter}
DEFAULT_ESTIMATOR = "ekf"
