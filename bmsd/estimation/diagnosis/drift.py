"""How each cell's SOC moves against those of its string: with the charge, and with time.

Cells in series share the current, its sensor's errors and most of the profile's, so these differences are
known far better than any one cell's capacity. For each cell a Kalman filter follows

    lead += swing * (change in the string's SOC) + drift * days
"""

import math

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell.equations import HOURS_PER_DAY, SECONDS_PER_HOUR
from bmsd.estimation import kalman, noises
from bmsd.estimation.diagnosis.strings import string_median
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import ADRIFT_SOC, UNLIKELY_SIGMAS

LEAD, SWING, DRIFT = range(3)

_PRIOR_STD = np.array([ADRIFT_SOC, noises.CAPACITY_BELOW, noises.LEAK_PER_DAY])
_WANDER_PER_DAY = np.array(noises.DRIFT_WALKS_PER_DAY)
_MOST_BLEED_C = 0.002
_AHEAD, _UNSEEN_DUTY = 0.01, 0.25
"""Without flags, a cell that is this far ahead is taken to be bled for this share of the time."""
_INTERVAL_S = 3600.0
"""Nearer readings err alike."""
_MOST_STD = 0.15
_LOAD_C, _MOST_LOAD_DOUBT = 0.1, 4.0
"""Under load, cells differ by their resistance too."""


class CellDrift(Stored):
    STORED_PER_CELL = stored_as(
        mean="mean", covariance="_covariance", string_soc="string_soc", bled_s="_bled_s", due="_due"
    )
    STORED = stored_as(waited_s="_waited_s", moved="_moved", knows_balancing="knows_balancing")

    def __init__(self, spec: PackSpec) -> None:
        self._strings, self._capacity_ah = spec.strings, spec.pack_capacity_ah
        self._own_share = noises.CELL_ERROR_SHARE if spec.profile.is_generic else 1.0
        self.mean = np.zeros((spec.channels, 3))
        self._covariance = np.tile(np.diag(_PRIOR_STD**2), (spec.channels, 1, 1))
        self.string_soc = np.full(spec.channels, np.nan)
        self._bled_s = np.zeros(spec.channels)
        self._due = np.zeros(spec.channels, dtype=bool)
        self._waited_s, self._moved = 0.0, noises.ERROR_SPAN
        self.knows_balancing = False

    @property
    def std(self) -> Floats:
        return np.sqrt(kalman.diagonal(self._covariance))

    @property
    def lag(self) -> Floats:
        """How far each cell is behind both now and when the string is full."""
        lag: Floats = -self.mean[:, LEAD] - np.maximum(self.mean[:, SWING] * (1 - self.string_soc), 0)
        return lag

    def step(
        self,
        duration_s: float,
        current_a: float,
        balancing: Mask | None,
        soc: Floats,
        evidence: tuple[Floats, Floats] | None,
    ) -> None:
        self._waited_s += duration_s
        if not math.isnan(current_a):
            self._moved += abs(current_a) * duration_s / SECONDS_PER_HOUR / self._capacity_ah
        if balancing is not None:
            self._bled_s += balancing * duration_s
        if evidence is None:
            return
        if self._waited_s / _INTERVAL_S + self._moved / noises.ERROR_SPAN >= 1:
            self.knows_balancing = balancing is not None
            if balancing is None:
                self._bled_s[:] = _UNSEEN_DUTY * self._waited_s * (self.mean[:, LEAD] > _AHEAD)
            self._predict(string_median(soc, self._strings))
            self._waited_s = self._moved = self._bled_s[:] = 0.0
            self._due[:] = True
        # A slow scan brings the cells a few at a time.
        read = self._due & (evidence[1] > 0)
        if read.any():
            self._correct(*evidence, read, current_a / self._capacity_ah)
            self._due &= ~read

    def _predict(self, string_soc: Floats) -> None:
        change = np.nan_to_num(string_soc - self.string_soc)
        self.string_soc = np.where(np.isnan(string_soc), self.string_soc, string_soc)
        days = self._waited_s / SECONDS_PER_HOUR / HOURS_PER_DAY
        matrix = np.tile(np.eye(3), (len(change), 1, 1))
        matrix[:, LEAD, SWING], matrix[:, LEAD, DRIFT] = change, days
        noise = clamp(_PRIOR_STD**2 - kalman.diagonal(self._covariance), 0.0, _WANDER_PER_DAY**2 * days)
        # What a balancer takes is no leak. It takes it for hours on end, so the doubt adds up as in a day.
        bled = _MOST_BLEED_C**2 * HOURS_PER_DAY * self._bled_s / SECONDS_PER_HOUR
        noise[:, LEAD] += noises.FADE_WALK_PER_CHARGE**2 * np.abs(change) + bled
        transition = kalman.Transition(matrix, np.zeros(3), noise)
        self.mean, self._covariance = kalman.predict(self.mean, self._covariance, transition)

    def _correct(self, soc: Floats, precision: Floats, cells: Mask, rate_c: float) -> None:
        telling = precision > _MOST_STD**-2
        variance = np.where(telling, self._own_share**2 / np.maximum(precision, _MOST_STD**-2), np.nan)
        error = np.where(telling, soc - self.mean[:, LEAD], np.nan)
        error -= string_median(error, self._strings)
        variance += noises.ERROR_SOC**2 + string_median(variance, self._strings) / 2
        variance *= min(_MOST_LOAD_DOUBT, 1 + (rate_c / _LOAD_C) ** 2)
        used = cells & ~np.isnan(error)
        error, variance = np.where(used, error, 0.0), np.where(used, variance, np.inf)

        # A surprise is mostly the voltage's, on a plateau. If it lasts, as after a cell was charged on its
        # own, it wears the lead's certainty down, and does not become a drift.
        surprise = np.maximum((error / UNLIKELY_SIGMAS) ** 2 - self._covariance[:, LEAD, LEAD] - variance, 0)
        self._covariance[:, LEAD, LEAD] += noises.LEAP_SHARE**2 * surprise
        variance += UNLIKELY_SIGMAS**2 * surprise
        picks_lead = np.tile(np.eye(3)[LEAD], (len(soc), 1))
        projection = kalman.project_linear(self._covariance, self.mean[:, LEAD], picks_lead)
        self.mean, self._covariance = kalman.update(self.mean, self._covariance, projection, error, variance)
        for column in self.mean.T:
            column -= np.nan_to_num(string_median(column, self._strings))
