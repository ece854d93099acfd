"""The SOC filters, `ekf` and `aukf`: one model, two ways to carry it through the OCV curve."""

import math
from abc import ABC, abstractmethod

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.estimation import kalman, noises
from bmsd.estimation.soc import start
from bmsd.estimation.soc.model import (
    AROUND,
    BRANCH_ERRORS,
    FAST_SCALE,
    HYSTERESIS,
    LASTING,
    LEAST_VARIANCE,
    LOAD_ERROR,
    MODEL_ERRORS,
    OCV_ERROR,
    SENSOR_OFFSET,
    SHAPES,
    SLOW_SCALE,
    SOC,
    SOC_PER_CHARGE,
    CellModel,
    Observation,
    Readings,
    Secant,
)
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    ADRIFT_SOC,
    IDLE_C,
    LASTING_S,
    LEAST_SLOPE_V,
    MEANINGLESS_STD,
    OUTLIER_SIGMAS,
    REFUTING_SIGMAS,
    REST_RATE_C,
    SCAN_S,
    SECANT_SOC,
    SOC_PER_CHARGE_RANGE,
    TRANSIENT_S,
    UNLIKELY_SIGMAS,
)

_EVIDENCE_ITERATIONS = 3
_LEAST_WIDTH = 2 * SECANT_SOC


class SocFilter(Stored, ABC):
    """One filter a cell, for the cells of one string."""

    STORED_PER_CELL = stored_as(
        mean="mean",
        covariance="covariance",
        lost="lost",
        right_chance="_right_chance",
        right_std="_right_std",
        unread_s="_unread_s",
        misfit_sigmas="_misfit_sigmas",
    )
    STORED = stored_as(seen_before="_seen_before")
    STORED_AS_EACH_CELLS = stored_as(was_idle="_was_idle", blind_s="_blind_s", quiet_s="_quiet_s")

    def __init__(self, profile: Profile, guess: Floats, strings: int = 1) -> None:
        """`guess` is each cell's initial SOC, or NaN."""
        cells = len(guess)
        self._std_floor = profile.soc_std_floor
        self.model = CellModel(profile, cells, strings)
        self.mean = self.model.usual_mean.copy()
        self.covariance = self.model.prior_covariance(np.zeros(cells))
        self.mean[:, SOC] = np.nan_to_num(guess, nan=0.5)
        self.covariance[:, SOC, SOC] = np.where(np.isnan(guess), 1.0, noises.GUESS_SOC**2)
        self.lost = np.ones(cells, dtype=bool)
        """Whether the SOC has to be found anew from the next voltage."""
        # While a cell is lost: the chance that its SOC is right all the same, and to within how much.
        self._right_chance, self._right_std = np.zeros((2, cells))
        self.residual_v = np.full(cells, np.nan)
        self._was_idle = self._seen_before = False
        self._blind_s = self._quiet_s = 0.0
        self._unread_s, self._misfit_sigmas = np.zeros((2, cells))
        self._low, self._high = np.full((2, self.model.size), [[-np.inf], [np.inf]])
        self._low[SOC], self._high[SOC] = -noises.DETAIL_SOC, 1 + noises.ERROR_SOC
        self._low[SOC_PER_CHARGE], self._high[SOC_PER_CHARGE] = SOC_PER_CHARGE_RANGE
        self._low[[FAST_SCALE, SLOW_SCALE]], self._high[[FAST_SCALE, SLOW_SCALE]] = 0.1, 30.0
        self._low[SHAPES], self._high[SHAPES] = -UNLIKELY_SIGMAS, UNLIKELY_SIGMAS

    @property
    def soc(self) -> Floats:
        return clamp(self.mean[:, SOC], 0.0, 1.0)

    def estimate(self) -> tuple[Floats, Floats]:
        """SOC and its standard deviation."""
        variance = self.covariance[:, SOC, SOC]
        std = np.minimum(np.sqrt(variance + self._std_floor**2), 0.5)
        if not np.count_nonzero(self.lost):
            return self.soc, std
        unknown = np.where(self.lost & (variance > MEANINGLESS_STD**2), np.nan, 0.0)
        return self.soc + unknown, std + unknown

    def set_soc(self, cells: Mask, soc: Floats, std: Floats) -> None:
        """Believe it, unless the next voltage rules it out."""
        kalman.free_state(self.mean, self.covariance, cells, SOC, soc[cells], std[cells])
        self.lost[cells] = True
        self._right_chance[cells], self._right_std[cells] = noises.TOLD_CHANCE, std[cells]

    def weigh_soc(self, cells: Mask, soc: Floats, variance: Floats) -> None:
        """Weigh in a measurement of the SOC itself. The other cells' entries may be NaN."""
        self._measure(cells, SOC, soc, variance)

    def predict(self, duration_s: float, rate_c: float, balancing: Mask | None = None) -> None:
        """A NaN rate is a gap."""
        blind = math.isnan(rate_c)
        transition = self.model.advance(duration_s, 0.0 if blind else rate_c, self.mean)
        soc_noise = transition.noise_variance[:, SOC]
        self._add_learned_noise(soc_noise, duration_s)
        if balancing is not None:
            soc_noise += balancing * (noises.BALANCER_WALK_PER_HOUR**2 * duration_s / SECONDS_PER_HOUR)
        blind_s = (self._blind_s + duration_s) * blind
        if blind_s:
            self._allow_for_gap(blind_s, transition)
        self._blind_s, self._was_idle = blind_s, bool(abs(rate_c) <= REST_RATE_C)
        self._unread_s += duration_s
        self._accept(kalman.predict_shared(self.mean, self.covariance, transition), self.covariance)
        self._zero_sensor(duration_s, rate_c)

    def restart_broken(self) -> Mask:
        """Start those cells again whose numbers have broken down."""
        variance = kalman.diagonal(self.covariance)
        sound = np.isfinite(self.mean + variance) & (variance > 0)
        broken = np.zeros(len(sound), dtype=bool)
        if np.count_nonzero(sound) < sound.size:
            broken[:] = ~sound.all(axis=1)
            self.model.forget_load(broken)
            self.mean[broken] = self.model.usual_mean[broken]
            self.covariance[broken] = self.model.prior_covariance(np.zeros(len(broken)))[broken]
            self.mean[broken, SOC], self.covariance[broken, SOC, SOC] = 0.5, 1.0
            self.lost |= broken
            self._right_chance[broken] = self._misfit_sigmas[broken] = 0
        return broken

    def _allow_for_gap(self, blind_s: float, transition: kalman.Transition) -> None:
        if not self._blind_s:
            self._seen_before |= not self.lost.all()
            # A pack that fell silent at rest has most likely stayed at rest.
            self._right_chance[~self.lost] = noises.EMPTY_GAP_CHANCE * self._was_idle
            self._right_std[~self.lost] = np.sqrt(self.covariance[~self.lost, SOC, SOC])
        self._right_std += noises.SELF_DISCHARGE_C * (blind_s - self._blind_s) / SECONDS_PER_HOUR
        # An unseen current persists, so the doubt grows with the whole gap, not step by step.
        unseen_per_s = noises.UNKNOWN_CURRENT_C / SECONDS_PER_HOUR
        room = np.maximum(1 - self.covariance[:, SOC, SOC], 0)
        transition.noise_variance[:, SOC] += np.minimum(
            unseen_per_s**2 * (blind_s**2 - self._blind_s**2), room
        )
        transition.matrix[SOC, SENSOR_OFFSET] = 0
        if blind_s > SCAN_S:
            self.lost[:] = True
            self.model.forget_history()

    def correct(self, readings: Readings) -> Mask:
        """Weigh in the voltages. Returns the cells that started again, as these kept contradicting them."""
        tracked = readings.usable & ~self.lost
        span_s = clamp(self._unread_s, 1e-3, TRANSIENT_S)
        unread_soc = readings.rate_c * self._unread_s / SECONDS_PER_HOUR
        self._unread_s[readings.usable] = 0
        observation, secant, projection = self._project(readings)
        innovation_v = (readings.voltage_v - projection.mean) * tracked
        self.residual_v = np.where(tracked, innovation_v, np.nan)
        error_std_v = observation.weights[:, MODEL_ERRORS]
        own_variance = observation.residual_v**2 + observation.weights[:, OCV_ERROR] ** 2
        misfit_variance = own_variance + (noises.LOCAL_RESISTANCE_SHARE * observation.polarisation_v) ** 2
        misfit_variance += (noises.DETAIL_SOC * secant.slope_v) ** 2
        misfit_v = innovation_v + np.vecdot(error_std_v, self.mean[:, MODEL_ERRORS])
        contradicted = self._contradicted(tracked, span_s, misfit_v, misfit_variance)

        # The model errs alike for about a minute, so that is one reading, whatever the sample rate.
        nominal = np.maximum((own_variance + secant.bend_v**2) * (TRANSIENT_S / span_s), noises.SENSOR_V**2)
        # Some loggers give the voltage at the end of a long step, and not its mean.
        nominal += (noises.TIMING_STEPS * unread_soc * secant.slope_v) ** 2
        innovation_v = self._up_to_full(innovation_v, secant)
        noise_variance = self._adapt(tracked, span_s, nominal, projection, innovation_v)
        self._update(tracked, projection, innovation_v, noise_variance)
        self.model.note_resistance(self.mean, self.covariance)

        starting = (readings.usable & self.lost) | contradicted
        if np.count_nonzero(starting):
            self._start(readings, starting, contradicted)
        return contradicted

    def recalibrate(self, readings: Readings, cells: Mask, noise_v: Floats) -> Mask:
        """Weigh in settled voltages, which are good to `noise_v` apart from the model's own errors.

        Returns the cells that started again, as the voltage by itself rules their SOC out.
        """
        anywhere = np.ones((len(start.SOC_GRID), int(cells.sum())))
        mean, covariance = self._prior(readings, keep=cells, kept=slice(SOC_PER_CHARGE, SHAPES.start))
        mean, covariance = start.locate(
            self.model, readings, cells, anywhere, mean[cells], covariance[cells], noise_v[cells]
        )
        disagreement = (mean[:, SOC] - self.soc[cells]) ** 2
        explained = (
            covariance[:, SOC, SOC]
            + self.covariance[cells, SOC, SOC]
            + (noises.DETAIL_SOC + 2 * self._std_floor) ** 2
        )
        refuted = cells.copy()
        refuted[cells] = disagreement > OUTLIER_SIGMAS**2 * explained

        _, secant, projection = self._project(readings)
        innovation_v = self._up_to_full(readings.voltage_v - projection.mean, secant)
        self._update(cells, projection, innovation_v, noise_v**2 + secant.bend_v**2)
        if refuted.any():
            self._start(readings, refuted, refuted)
        return refuted

    def voltage_evidence(self, readings: Readings) -> tuple[Floats, Floats]:
        """The SOC that the voltage alone implies, and its inverse variance.

        It leaves out the states that soak up disagreement with counting.
        """
        mean, doubts = self.mean.copy(), kalman.diagonal(self.covariance).copy()
        mean[:, LOAD_ERROR:] = 0
        mean[:, SHAPES] = 0
        doubts[:, MODEL_ERRORS] = doubts[:, SHAPES] = 1
        soc = mean[:, SOC]
        for _ in range(_EVIDENCE_ITERATIONS):
            observation, curve_v = self.model.observe_around(mean, AROUND * noises.DETAIL_SOC, readings)
            slope_v = np.maximum(Secant.through(curve_v, noises.DETAIL_SOC).slope_v, LEAST_SLOPE_V)
            excess = (
                readings.voltage_v - observation.rest_v - np.vecdot(observation.weights, mean)
            ) / slope_v
            soc[:] = clamp(soc + clamp(excess, -ADRIFT_SOC, ADRIFT_SOC), -0.05, 1.05)
        variance_v = np.vecdot(observation.weights**2, doubts) + noises.SENSOR_V**2
        variance_v += (noises.MOMENTARY_ERROR_PER_POLARISATION * observation.polarisation_v) ** 2
        # What is left of the excess shows that no SOC nearby explains the voltage.
        return soc, (readings.usable & ~self.lost) / (variance_v / slope_v**2 + excess**2)

    def _up_to_full(self, innovation_v: Floats, secant: Secant) -> Floats:
        """A voltage above the curve's top says only "full". Its surplus would be learned as an offset."""
        room = np.maximum(1 - self.mean[:, SOC], 0)
        return np.where(room < _LEAST_WIDTH, np.minimum(innovation_v, secant.slope_v * room), innovation_v)

    def _secant_width(self) -> Floats:
        """The secant spans the SOC's own doubt: a tangent would trust every wiggle of the table."""
        return np.sqrt(np.maximum(self.covariance[:, SOC, SOC], _LEAST_WIDTH**2))

    def _linearised(self, observation: Observation, secant: Secant) -> tuple[Floats, Floats, Floats]:
        """The covariance, the predicted voltage and the Jacobian."""
        jacobian = observation.weights.copy()
        jacobian[:, SOC] = secant.slope_v
        return self.covariance, observation.rest_v + np.vecdot(observation.weights, self.mean), jacobian

    @abstractmethod
    def _project(self, readings: Readings) -> tuple[Observation, Secant, kalman.Projection]: ...

    def _add_learned_noise(self, soc_variance: Floats, duration_s: float) -> None:
        """To the process noise, in place."""

    def _adapt(
        self,
        tracked: Mask,
        span_s: Floats,
        nominal: Floats,
        projection: kalman.Projection,
        innovation_v: Floats,
    ) -> Floats:
        """The measurement noise's variance."""
        return nominal

    def _accept(self, mean: Floats, covariance: Floats) -> None:
        self.mean, self.covariance = clamp(mean, self._low, self._high), covariance

    def _update(
        self, cells: Mask, projection: kalman.Projection, innovation: Floats, noise: Floats | float
    ) -> None:
        outlier_noise = (innovation / OUTLIER_SIGMAS) ** 2 - projection.variance
        noise_variance = np.where(cells, np.maximum(noise, outlier_noise), np.inf)
        self._accept(*kalman.update(self.mean, self.covariance, projection, innovation, noise_variance))

    def _zero_sensor(self, duration_s: float, rate_c: float) -> None:
        self._quiet_s = (self._quiet_s + duration_s) * (abs(rate_c) < IDLE_C)
        if self._quiet_s >= TRANSIENT_S:
            due = self.covariance[:, SENSOR_OFFSET, SENSOR_OFFSET] > IDLE_C**2
            if np.count_nonzero(due):
                self._measure(due, SENSOR_OFFSET, rate_c, IDLE_C**2)

    def _measure(self, cells: Mask, state: int, value: Floats | float, variance: Floats | float) -> None:
        row = self.covariance[:, state].copy()
        projection = kalman.Projection(self.mean[:, state], row[:, state], row)
        self._update(cells, projection, np.where(cells, value - projection.mean, 0.0), variance)

    def _contradicted(self, tracked: Mask, span_s: Floats, misfit_v: Floats, variance: Floats) -> Mask:
        # Bounded in size and weight, so that no single reading can force a restart.
        limit = REFUTING_SIGMAS
        weight = np.minimum(span_s / TRANSIENT_S, 0.2) * tracked
        sigmas = clamp(misfit_v / np.sqrt(variance + noises.SENSOR_V**2), -2 * limit, 2 * limit)
        self._misfit_sigmas += weight * (sigmas - self._misfit_sigmas)
        return np.abs(self._misfit_sigmas) > limit

    def _prior(self, readings: Readings, keep: Mask, kept: slice) -> tuple[Floats, Floats]:
        """The states as if nothing were known, but for the `kept` ones of the cells to `keep`."""
        mean, covariance = self.model.usual_mean.copy(), self.model.prior_covariance(readings.rate_c)
        mean[:, FAST_SCALE] = self.mean[:, FAST_SCALE]  # steps in current show it, whatever the SOC
        mean[keep, kept] = self.mean[keep, kept]
        covariance[keep, kept, kept] = self.covariance[keep, kept, kept]
        return mean, covariance

    def _start(self, readings: Readings, cells: Mask, contradicted: Mask) -> None:
        # A gap spares what was learned of the cell; a contradiction may stem from it.
        mean, covariance = self._prior(readings, keep=~contradicted, kept=LASTING)
        mean[self.lost, BRANCH_ERRORS] = noises.LEAN_SHARE * clamp(readings.rate_c[self.lost, None], -1, 1)
        # Most charges go on until full, so a pack first seen at rest was last discharged. Not after a gap.
        if not self._seen_before:
            mean[self.lost & (np.abs(readings.rate_c) <= REST_RATE_C), HYSTERESIS] = -noises.LEAN_SHARE
        std = np.where(contradicted, noises.GUESS_SOC, np.sqrt(self.covariance[:, SOC, SOC]))
        prior = start.prior_around(
            self.soc[cells],
            np.where(std > MEANINGLESS_STD, np.inf, np.hypot(std, self._std_floor))[cells],
            (self._right_chance * ~contradicted)[cells],
            self._right_std[cells],
        )
        self.mean[cells], self.covariance[cells] = start.locate(
            self.model, readings, cells, prior, mean[cells], covariance[cells], noises.SENSOR_V
        )
        self._accept(self.mean, self.covariance)
        self.lost[cells] = False
        self._misfit_sigmas[cells] = 0


class ExtendedFilter(SocFilter):
    def _project(self, readings: Readings) -> tuple[Observation, Secant, kalman.Projection]:
        width = self._secant_width()
        observation, curve_v = self.model.observe_around(self.mean, AROUND * width, readings)
        secant = Secant.through(curve_v, width)
        return observation, secant, kalman.project_linear(*self._linearised(observation, secant))


class AdaptiveUnscentedFilter(SocFilter):
    """Sage-Husa: both noises follow the innovations, with a fading memory and within bounds."""

    STORED_PER_CELL = stored_as(
        **SocFilter.STORED_PER_CELL,
        noise_scale="noise_scale",
        soc_variance_per_s="soc_variance_per_s",
        smoothed_v="_smoothed_v",
    )

    def __init__(self, profile: Profile, guess: Floats, strings: int = 1) -> None:
        super().__init__(profile, guess, strings)
        self.noise_scale = np.ones(len(guess))
        """The measurement noise's variance over what the profile leads one to expect."""
        self.soc_variance_per_s, self._smoothed_v = np.zeros((2, len(guess)))

    def _project(self, readings: Readings) -> tuple[Observation, Secant, kalman.Projection]:
        self.covariance = kalman.repaired(self.covariance)
        width, reach = self._secant_width(), kalman.SIGMA_REACH * np.sqrt(self.covariance[:, SOC, SOC])
        offsets = np.concatenate([AROUND * width, AROUND[1:] * reach])
        observation, curve_v = self.model.observe_around(self.mean, offsets, readings)
        sigma = Secant.through(curve_v.take((0, 3, 4), axis=0), reach)
        projection = kalman.project_unscented(*self._linearised(observation, sigma), sigma.bend_v)
        return observation, Secant.through(curve_v[:3], width), projection

    def _add_learned_noise(self, soc_variance: Floats, duration_s: float) -> None:
        soc_variance += self.soc_variance_per_s * duration_s

    def _adapt(
        self,
        tracked: Mask,
        span_s: Floats,
        nominal: Floats,
        projection: kalman.Projection,
        innovation_v: Floats,
    ) -> Floats:
        noise_variance = self.noise_scale * nominal
        # Over a minute the innovations' mean has the variance of a minute's reading, whatever the rate.
        share = -np.expm1(-span_s / SCAN_S) * tracked
        self._smoothed_v += share * (innovation_v - self._smoothed_v)
        usual_variance = nominal * share / (2 - share) + LEAST_VARIANCE
        expected = self.noise_scale * usual_variance + projection.variance
        weight = np.minimum(span_s / LASTING_S, 0.1) * tracked
        surplus = np.minimum(self._smoothed_v**2, OUTLIER_SIGMAS**2 * expected) - expected
        own_share = self.noise_scale * usual_variance / expected
        self.noise_scale = clamp(
            self.noise_scale * (1 + weight * own_share * surplus / expected), *noises.NOISE_SCALES
        )
        soc_gain = projection.cross_covariance[:, SOC] / expected
        self.soc_variance_per_s = clamp(
            self.soc_variance_per_s + weight * soc_gain**2 * surplus / np.maximum(span_s, SCAN_S),
            0,
            noises.BALANCER_WALK_PER_HOUR**2 / SECONDS_PER_HOUR,
        )
        return noise_variance


FILTERS: dict[str, type[SocFilter]] = {"ekf": ExtendedFilter, "aukf": AdaptiveUnscentedFilter}
