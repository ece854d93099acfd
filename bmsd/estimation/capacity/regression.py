"""Recursive least squares with a forgetting factor (FFRLS), of

    soc = origin + soc_per_charge * charge - offset * hours

SOC is the dependent variable because it is the noisy one: the other way round, noise would bias the capacity
low. It is never taken from the SOC filter, which counts with an assumed capacity and would hand that back:
each window weighs in its voltage, over a grid of SOC. Whatever else may lastingly explain that voltage is
fitted alongside, so that a stretch of the curve which is visited again is no new evidence.
"""

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import HOURS_PER_DAY
from bmsd.cell.profile import Profile
from bmsd.cell.tables import CellTables
from bmsd.estimation import kalman, noises
from bmsd.estimation.capacity.voltage import (
    CURVE_ERRORS,
    DISTORTIONS,
    FULL_END,
    HYSTERESIS,
    OCV_ERRORS,
    OFFSET,
    RESISTANCES,
    SIZE,
    SOC,
    SOC_PER_CHARGE,
    expect,
)
from bmsd.estimation.capacity.window import Operation
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    LASTING_CHARGE,
    LEAST_SLOPE_V,
    MEANINGLESS_STD,
    OUTLIER_SIGMAS,
    RECENT_CHARGE,
    REFUTING_SIGMAS,
    SHOULDER_SOC,
    SOC_PER_CHARGE_RANGE,
)

_GRID = np.linspace(0, 1, 41)[:, None]
_SOC_RANGE = (-0.06, 1.06)
_ZONE_EDGES = np.array([0.15, 0.4, 0.65, 0.9])
_SYSTEMATIC_SHARE = 1.8
"""The least error bar, over what the lasting errors of the zones seen so far would give."""
_WINDOWS_BESIDE_A_SPAN = 0.001
"""Their weight just after a span from full to the knee, which owes nothing to the curve's shape."""
_ON_A_PLATEAU = 0.03
"""The weight of a window or a rest there, beside a finished charge."""
_LASTING = slice(SOC_PER_CHARGE, OFFSET + 1)

# Lithium that an LFP cell loses cuts its curve off at the top. That takes capacity and, by as much, shifts
# the rest of the curve to a higher SOC. The two cancel in any span that does not reach full.
_LOST_TOP = np.eye(SIZE)[SOC_PER_CHARGE] - np.eye(SIZE)[FULL_END]
_LOST_TOP_COVARIANCE = np.outer(_LOST_TOP, _LOST_TOP)


class Regression(Stored):
    STORED_PER_CELL = stored_as(
        mean="mean",
        covariance="covariance",
        unused_charge="unused_charge",
        zone_precision="_zone_precision",
        zone_soc="_zone_soc",
        last_end="last_end",
        span_seen="_span_seen",
    )

    def __init__(self, profile: Profile, cell_tables: CellTables, cells: int) -> None:
        self._tables, self._loses_top = cell_tables, cell_tables.is_flat
        self._steady_variance = np.ones(SIZE)
        own_std = noises.LOCAL_RESISTANCE_SHARE * np.array([1.0, 0.0, 0.5])
        self._steady_variance[RESISTANCES] = np.square(own_std) + profile.resistance_std**2
        self._steady_variance[HYSTERESIS] = noises.LOCAL_RESISTANCE_SHARE**2
        self._steady_variance[DISTORTIONS] = 0
        self._steady_variance[_LASTING] = noises.CAPACITY_UNKNOWN**2, noises.USUAL_OFFSET_C**2
        self.mean = np.zeros((cells, SIZE))
        self.mean[:, [SOC, SOC_PER_CHARGE]] = 0.5, 1.0
        prior = np.diag(self._usual_variance(np.array([noises.CAPACITY_UNKNOWN]))[0])
        if self._loses_top:
            prior += noises.CELL_CAPACITY**2 * _LOST_TOP_COVARIANCE
            prior[SOC_PER_CHARGE, SOC_PER_CHARGE] = noises.CAPACITY_UNKNOWN**2
        self.covariance = np.tile(prior, (cells, 1, 1))
        self.unused_charge = np.zeros(cells)
        """Net, since each cell's last update."""
        self._zone_precision, self._zone_soc = np.zeros((2, cells, len(_ZONE_EDGES) + 1))
        self.last_end = np.full(cells, np.nan)
        """1 if the count runs unbroken from full, and -1 if from the knee. NaN before any use."""
        self._span_seen = np.zeros(cells)
        """1 when the count has just joined those two ends. It fades as charge moves."""

    @property
    def plateau_weight(self) -> Floats:
        return np.where(self._loses_top & (self.mean[:, SOC] > SHOULDER_SOC), _ON_A_PLATEAU, 1.0)

    @property
    def window_weight(self) -> Floats:
        return np.minimum(self._spanless, self.plateau_weight)

    @property
    def _spanless(self) -> Floats:
        return 1 / (1 + self._span_seen / _WINDOWS_BESIDE_A_SPAN)

    @property
    def lost(self) -> Mask:
        return self.covariance[:, SOC, SOC] > MEANINGLESS_STD**2

    def lose_track(self, cells: Mask) -> None:
        """Charge may have moved unseen, so what follows does not continue what came before."""
        if np.count_nonzero(cells):
            kalman.free_state(self.mean, self.covariance, cells, SOC, 0.5, 1.0)
            self.last_end[cells] *= 0

    def assume(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        ratio, std = ratio[cells], std[cells]
        kalman.free_state(self.mean, self.covariance, cells, SOC_PER_CHARGE, 1 / ratio, std / ratio**2)

    def advance(self, charge: Floats, hours: float, moved: float, warming_k: Floats) -> None:
        age = np.zeros(self.mean.shape)
        age[:, RESISTANCES.start : OCV_ERRORS.stop] = moved / LASTING_CHARGE
        age[:, RESISTANCES] += (warming_k[:, None] / noises.RESISTANCE_SPAN_K) ** 2
        age[:, DISTORTIONS] = moved / RECENT_CHARGE
        if self._loses_top:
            age[:, FULL_END] = 0
        kept = np.exp(-age)
        matrix = np.zeros(self.covariance.shape)
        kalman.diagonal(matrix)[...] = kept
        matrix[:, SOC, SOC_PER_CHARGE], matrix[:, SOC, OFFSET] = charge, -hours
        noise = self._usual_variance(self._fade()) * (1 - kept**2)
        noise[:, SOC] = noises.COUNT_WALK_PER_CHARGE**2 * moved + noises.COUNT_WALK_PER_HOUR**2 * hours
        noise[:, SOC] += (noises.GOOD_OFFSET_C * max(hours - HOURS_PER_DAY, 0)) ** 2
        fade_noise = noises.FADE_WALK_PER_CHARGE + noises.SPANNED_FADE_WALK_PER_CHARGE * self._span_seen * (
            not self._loses_top
        )
        variance = self.covariance[:, SOC_PER_CHARGE, SOC_PER_CHARGE]
        noise[:, SOC_PER_CHARGE] = kalman.forgotten(variance, noises.FORGETTING, moved, fade_noise)
        noise[:, OFFSET] = noises.OFFSET_WALK_PER_HOUR_C**2 * hours
        # Forget no further than the prior, or a long stay on a plateau winds the covariance up.
        room = self._steady_variance[_LASTING] - kalman.diagonal(self.covariance)[:, _LASTING]
        noise[:, _LASTING] = clamp(room, 0.0, noise[:, _LASTING])

        self.unused_charge = self.unused_charge + charge - self.mean[:, OFFSET] * hours
        transition = kalman.Transition(matrix, np.zeros(SIZE), noise)
        self.mean, self.covariance = kalman.predict(self.mean, self.covariance, transition)
        if self._loses_top:
            lost_variance = clamp(room[:, 0], 0.0, noises.FADE_WALK_PER_CHARGE**2 * moved)
            self.covariance += lost_variance[:, None, None] * _LOST_TOP_COVARIANCE
        self.mean[:, SOC] = clamp(self.mean[:, SOC], _SOC_RANGE[0] + 0.01, _SOC_RANGE[1] - 0.01)
        self.lose_track(self.lost)
        self._zone_precision *= np.exp(-moved / LASTING_CHARGE)
        self._span_seen *= np.exp(-moved / RECENT_CHARGE)

    def update(self, cells: Mask, operation: Operation, noise_factor: Floats, knee: Mask, full: Mask) -> None:
        if not np.count_nonzero(cells):
            return
        operation = Operation(*(values[cells] for values in operation))
        mean, covariance = self.mean[cells], self.covariance[cells]
        soc, variance = mean[:, SOC], covariance[:, SOC, SOC]
        low, high = clamp(soc + np.sqrt(variance) * np.array([[-1], [1]]) * REFUTING_SIGMAS, *_SOC_RANGE)
        grid = low + (high - low) * _GRID
        # Given the SOC, all else is linear.
        along_soc = covariance[:, SOC] / variance[:, None]
        means = mean + along_soc * (grid - soc)[..., None]
        covariance = covariance - along_soc[:, :, None] * covariance[:, None, SOC]

        fade = self._fade()[cells]
        soc_noise = noises.DISTORTION_PER_FADE * fade
        expected = expect(self._tables, grid, operation, soc_noise, knee[cells], self._loses_top)
        predicted_v = expected.profile_v + np.vecdot(expected.weights, means)
        projection = kalman.project_linear(covariance, predicted_v, expected.weights)
        error_v = operation.voltage_v - predicted_v
        total = (
            projection.variance + noise_factor[cells] * expected.noise_variance + expected.history_variance
        )
        total += (np.gradient(error_v, axis=0) / 2) ** 2  # on a knee the curve changes much between points
        from_prior = (grid - soc) ** 2 / variance
        surprise = (error_v**2 / total + from_prior).min(axis=0)
        total *= np.maximum(surprise / OUTLIER_SIGMAS**2, 1)
        mean, covariance, chances = kalman.update_on_grid(
            -from_prior / 2, means, covariance, projection, error_v, total
        )
        covariance[:, SOC, SOC] += ((grid[1] - grid[0]) / 4) ** 2 * (chances.max(axis=0) > 0.3)
        covariance[:, SOC, SOC] += noises.DETAIL_SOC**2 * (surprise > REFUTING_SIGMAS**2)
        mean[:, SOC_PER_CHARGE] = clamp(mean[:, SOC_PER_CHARGE], *SOC_PER_CHARGE_RANGE)
        self.mean[cells], self.covariance[cells], self.unused_charge[cells] = mean, covariance, 0

        likeliest = chances.argmax(axis=0), np.arange(len(mean))
        lasting_variance = np.vecdot(
            expected.weights[likeliest][:, CURVE_ERRORS] ** 2, self._usual_variance(fade)[:, CURVE_ERRORS]
        )
        lasting_std = np.sqrt(lasting_variance + noises.SENSOR_V**2) / np.maximum(
            expected.slope_v[likeliest], LEAST_SLOPE_V
        )
        soc = clamp(mean[:, SOC], 0.0, 1.0)
        self._note_zone(cells, soc, np.where((knee | full)[cells], np.minimum(soc, 1 - soc) / 2, lasting_std))
        end = np.subtract(full, knee, dtype=float) * cells
        self._span_seen[end * self.last_end < 0] = 1
        self.last_end = np.where(end, end, self.last_end)

    def estimate(self) -> tuple[Floats, Floats]:
        """Capacity over rated capacity, and its standard deviation."""
        # However many the cycles, it is no surer than a line through the most telling window of each zone.
        precision = self._zone_precision
        centre = np.vecdot(precision, self._zone_soc) / np.maximum(precision.sum(axis=1), 1e-12)
        spread = np.maximum(np.vecdot(precision, (self._zone_soc - centre[:, None]) ** 2), 1e-6)
        systematic_variance = 1 / (spread / _SYSTEMATIC_SHARE**2 + noises.CAPACITY_UNKNOWN**-2)
        ratio = 1 / self.mean[:, SOC_PER_CHARGE]
        fitted_variance = self.covariance[:, SOC_PER_CHARGE, SOC_PER_CHARGE] * ratio**2
        variance = np.maximum(fitted_variance, systematic_variance) * ratio**2
        # This much of the sensor's true offset is still in the estimate.
        per_offset = self.covariance[:, SOC_PER_CHARGE, OFFSET] / noises.USUAL_OFFSET_C**2 * ratio**2
        variance += (noises.ROGUE_OFFSET_C * per_offset) ** 2
        curve_variance = (noises.CAPACITY_PER_UNSEEN_SOC * (1 - ratio)) ** 2
        variance += noises.ERROR_SOC**2 + curve_variance * self._spanless
        return ratio, np.minimum(np.sqrt(variance), noises.CAPACITY_UNKNOWN)

    def _fade(self) -> Floats:
        """How much capacity the cell has lost, or may have."""
        soc_per_charge = self.mean[:, SOC_PER_CHARGE]
        variance = self.covariance[:, SOC_PER_CHARGE, SOC_PER_CHARGE]
        fade: Floats = np.sqrt((1 - 1 / soc_per_charge) ** 2 + variance)
        return fade

    def _usual_variance(self, fade: Floats) -> Floats:
        variance = np.repeat(self._steady_variance[None], len(fade), axis=0)
        variance[:, DISTORTIONS] += (noises.DISTORTION_PER_FADE * fade[:, None]) ** 2
        return variance

    def _note_zone(self, cells: Mask, soc: Floats, soc_std: Floats) -> None:
        place = np.flatnonzero(cells), np.searchsorted(_ZONE_EDGES, soc)
        precision = 1 / (soc_std**2 + (noises.ERROR_SOC / 2) ** 2)
        better = precision > self._zone_precision[place]
        self._zone_precision[place] = np.where(better, precision, self._zone_precision[place])
        self._zone_soc[place] = np.where(better, soc, self._zone_soc[place])
