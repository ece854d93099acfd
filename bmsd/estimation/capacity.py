"""Capacity per cell, by recursive least squares with a forgetting factor (FFRLS).

It fits  soc = origin + soc_per_charge * charge + drift * hours  to the SOC that the voltage implies.
SOC is the dependent variable because it is the noisy one: the other way round, noise would bias the
capacity low. The drift takes up the current sensor's offset. Charge is in rated capacities.
"""

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import kalman
from bmsd.estimation.memory import Remembering

WINDOW_S = 300.0
MEMORY = 12.0
"""Charge moved, in capacities, over which old evidence fades by 1/e. A pack at rest forgets nothing."""
INDEPENDENT_SPAN = 0.25
"""A window counts in full only if the SOC has moved this far: the model's error is much the same nearby."""
GATE_WINDOWS = 5
GATE_TOLERANCE = 0.01
KNOWN_STD = 0.06
PRIOR_STD = 0.15

_ORIGIN, _SOC_PER_CHARGE, _DRIFT = range(3)
_PRIOR_VARIANCE = np.array([1.0, 0.3, 0.01]) ** 2
_ZONE_EDGES = np.array([0.15, 0.4, 0.65, 0.9])
_COUNTING_NOISE = 0.003
_DRIFT_WANDER_PER_HOUR = 1e-5
_LONGEST_BRIDGED_GAP_S = 5.0


class CapacityEstimator(Remembering):
    KEPT_PER_CELL = ("ratio", "ratio_std", "known")

    def __init__(self, cells: int, soc_std_floor: float) -> None:
        self._soc_std_floor = max(soc_std_floor, 0.002)
        self._parameters = np.tile([0.5, 1.0, 0.0], (cells, 1))
        self._covariance = np.tile(np.diag(_PRIOR_VARIANCE), (cells, 1, 1))
        self._recent = np.full((cells, GATE_WINDOWS), np.nan)
        self._best_precision = np.zeros((len(_ZONE_EDGES) + 1, cells))
        self._best_soc = np.zeros_like(self._best_precision)
        self._moved_since_rest = np.zeros(cells)
        self._blind_s = 0.0
        self._open_window()

        self.ratio = np.ones(cells)
        """Capacity over rated capacity: the best estimate so far."""
        self.ratio_std = np.full(cells, PRIOR_STD)
        self.known = np.zeros(cells, dtype=bool)
        """Whether there has been enough evidence to publish an SOH."""

    def _open_window(self) -> None:
        self._elapsed_s = self._charge = self._moved = 0.0
        self._sums = np.zeros((5, len(self._parameters)))
        self._rested = np.zeros(len(self._parameters), dtype=bool)

    def step(
        self, duration_s: float, rate_c: float, evidence: tuple[Floats, Floats] | None, rested: Mask
    ) -> bool:
        """`evidence` is the SOC that the voltages imply, and its precision. True if a window closed."""
        if np.isnan(rate_c):
            self._blind_s += duration_s
            if self._blind_s <= _LONGEST_BRIDGED_GAP_S:
                return False
            closing = self._elapsed_s > 0
            if closing:
                self._close_window()
            self.lose_track(np.ones_like(rested))
            return closing
        self._blind_s = 0.0
        charge = rate_c * duration_s / SECONDS_PER_HOUR
        self._elapsed_s += duration_s
        self._charge += charge
        self._moved += abs(charge)
        self._rested |= rested
        if evidence:
            soc, precision = evidence
            self._sums[0] += precision > 0
            self._sums[1:4] += precision * np.array(
                [[1], [self._charge], [self._elapsed_s / SECONDS_PER_HOUR]]
            )
            self._sums[4] += precision * soc
        if self._elapsed_s < WINDOW_S:
            return False
        self._close_window()
        return True

    def assume(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        self.ratio, self.ratio_std = np.where(cells, ratio, self.ratio), np.where(cells, std, self.ratio_std)
        self.known = self.known | cells

    def lose_track(self, cells: Mask) -> None:
        """Charge may have moved unseen, so what follows does not continue what came before."""
        self._covariance[cells, _ORIGIN, :] = self._covariance[cells, :, _ORIGIN] = 0
        self._covariance[cells, _ORIGIN, _ORIGIN] = _PRIOR_VARIANCE[_ORIGIN]
        self._sums[:, cells] = 0

    def _close_window(self) -> None:
        readings, precision_sum = self._sums[:2]
        means = self._sums[1:] / np.maximum(precision_sum, 1e-12)
        regressors, soc = means[:3].T, means[3]

        self._moved_since_rest += abs(self._charge)
        novelty = np.where(self._rested, self._moved_since_rest, abs(self._charge)) / INDEPENDENT_SPAN
        self._moved_since_rest[self._rested] = 0
        # Errors within a window are all alike, so it is worth one reading, not their sum.
        precision = precision_sum / np.maximum(readings, 1)
        precision /= 1 + precision * self._soc_std_floor**2
        weight = np.minimum(novelty, 1) * precision

        projection = kalman.project_linear(
            self._covariance, np.vecdot(regressors, self._parameters), regressors
        )
        error = soc - projection.mean
        noise = np.maximum(1 / np.maximum(weight, 1e-12), (error / 3) ** 2 - projection.variance)
        self._parameters, self._covariance = kalman.update(
            self._parameters, self._covariance, projection, error, noise
        )
        forgetting = np.exp(-self._moved / MEMORY)
        self._note_zone(clamp(soc, 0, 1), precision, forgetting)
        self._publish(informative=(weight > 1) & (novelty > 0.01))
        self._move_origin(forgetting)
        self._open_window()

    def _note_zone(self, soc: Floats, precision: Floats, forgetting: float) -> None:
        """Remember the most telling window in each zone of SOC."""
        self._best_precision *= forgetting
        here = np.searchsorted(_ZONE_EDGES, soc) == np.arange(len(self._best_soc))[:, None]
        better = here & (precision > self._best_precision)
        self._best_precision = np.where(better, precision, self._best_precision)
        self._best_soc = np.where(better, soc, self._best_soc)

    def _systematic_variance(self) -> Floats:
        """The profile errs alike in every cycle, so a zone that is visited again is no new evidence."""
        precision = self._best_precision
        centre = (precision * self._best_soc).sum(axis=0) / np.maximum(precision.sum(axis=0), 1e-12)
        variance: Floats = 1 / np.maximum((precision * (self._best_soc - centre) ** 2).sum(axis=0), 1e-12)
        return variance

    def _move_origin(self, forgetting: float) -> None:
        """Count charge and time from here, so that the numbers stay small for years."""
        hours = self._elapsed_s / SECONDS_PER_HOUR
        matrix = np.array([[1, self._charge, hours], [0, 1, 0], [0, 0, 1]])
        noise = np.array([_COUNTING_NOISE**2 * self._moved, 0, _DRIFT_WANDER_PER_HOUR**2 * hours])
        transition = kalman.Transition(matrix, np.zeros(3), noise)
        self._parameters, covariance = kalman.predict(self._parameters, self._covariance, transition)
        # Forget no further than the prior, or a long stay on a plateau winds the covariance up.
        headroom = _PRIOR_VARIANCE / kalman.diagonal(covariance)
        growth = np.sqrt(clamp(headroom, 1.0, 1 / max(forgetting, 0.01)))
        self._covariance = covariance * growth[:, :, None] * growth[:, None, :]

    def _publish(self, informative: Mask) -> None:
        # Weak evidence moves the capacity only part of the way from the rated one.
        prior_variance = PRIOR_STD**2
        variance = self._systematic_variance() + self._covariance[:, _SOC_PER_CHARGE, _SOC_PER_CHARGE]
        trust = prior_variance / (prior_variance + variance)
        ratio = 1 / clamp(1 + trust * (self._parameters[:, _SOC_PER_CHARGE] - 1), 0.5, 10.0)
        relative_std = np.sqrt(trust * variance)

        self._recent[informative] = np.column_stack([self._recent[:, 1:], ratio])[informative]
        mean_ratio = self._recent.mean(axis=1, keepdims=True)
        converged = (np.abs(self._recent / mean_ratio - 1) <= GATE_TOLERANCE).all(axis=1)

        passed = converged & (relative_std <= KNOWN_STD)
        taken = informative & (passed | ~self.known)
        self.ratio = np.where(taken, ratio, self.ratio)
        # While the gate holds the old figure, the error bar covers the new one too.
        self.ratio_std = np.hypot(relative_std * ratio, ratio - self.ratio)
        self.known = self.known | passed
