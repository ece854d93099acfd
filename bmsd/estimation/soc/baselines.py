"""The plain estimators, `coulomb` and `ocv`. The gauge runs beside them, for capacity and rests."""

from collections.abc import Callable

import numpy as np

from bmsd.arrays import Floats, Mask, clamp
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.estimation import noises
from bmsd.estimation.soc.estimator import Estimate, Estimator, Gauge
from bmsd.estimation.soc.model import AROUND, Readings
from bmsd.estimation.soc.start import SOC_GRID
from bmsd.estimation.stored import stored_as
from bmsd.estimation.thresholds import ADRIFT_SOC, IDLE_C, OUTLIER_SIGMAS, SCAN_S


class CoulombCounter(Estimator):
    """Counting, with charge efficiency, self-discharge, the learned capacity and a correction at rest."""

    STORED_PER_CELL = stored_as(
        soc="_soc", anchor_std="_anchor_std", hours="_hours", charge="_charge", checked="_checked"
    )
    CHARGE_EFFICIENCY = 0.999
    SELF_DISCHARGE_PER_HOUR = 0.015 / (30 * 24)

    def __init__(self, guide: Gauge, guess: Floats) -> None:
        self._guide, self._soc = guide, guess.copy()
        self._anchor_std = np.full_like(guess, noises.ERROR_SOC)
        self._hours, self._charge = np.zeros((2, len(guess)))  # since the last anchor
        self._checked = np.zeros(len(guess), dtype=bool)

    def _std(self) -> Floats:
        return np.hypot(self._anchor_std, np.hypot(IDLE_C * self._hours, noises.SENSOR_GAIN * self._charge))

    def set_soc(self, cells: Mask, soc: Floats, std: Floats) -> None:
        self._soc[cells], self._anchor_std[cells] = soc[cells], std[cells]
        self._hours[cells] = self._charge[cells] = 0

    def step(
        self, duration_s: float, rate_c: float, readings: Readings, settled: Mask, health: Floats
    ) -> Estimate:
        guide_soc, guide_std = self._guide.estimate()
        hours = duration_s / SECONDS_PER_HOUR
        if np.isnan(rate_c):  # nothing to count: the guide knows how much a gap costs
            self.set_soc(self._guide.lost, np.full_like(guide_soc, np.nan), guide_std)
        else:
            # A first, rough capacity would only add its own error to a cell that is as good as new.
            health = np.where(np.abs(1 - health) > 2 * self._guide.ratio_std / health, health, 1.0)
            charge = rate_c * hours * (self.CHARGE_EFFICIENCY if rate_c > 0 else 1) / health
            self._soc = clamp(self._soc + charge - self.SELF_DISCHARGE_PER_HOUR * hours, 0.0, 1.0)
            self._hours += hours
            self._charge += charge

        # A guess is believed unless the first voltage rules it out, and a count unless a settled one does.
        first = readings.usable & ~self._checked
        judged = settled | first
        self._checked |= first
        refuted = np.abs(self._soc - guide_soc) > OUTLIER_SIGMAS * np.hypot(guide_std, self._std())
        refuted |= first & (np.abs(self._soc - guide_soc) > ADRIFT_SOC)
        self.set_soc((judged & refuted) | (np.isnan(self._soc) & readings.usable), guide_soc, guide_std)
        self.set_soc(first, self._soc, np.hypot(guide_std, self._soc - guide_soc))
        if settled.any():
            implied_soc, precision = self._guide.voltage_evidence(readings)
            variance, noise = self._std() ** 2, 1 / np.maximum(precision, 1e-6) + noises.ERROR_SOC**2
            gain = variance / (variance + noise)
            # The same voltage, asked again, must not narrow the error bar again.
            std = np.sqrt(np.maximum((1 - gain) * variance, np.minimum(variance, noise)))
            # Its error is much the same at each rest, so only what lies beyond its doubt is news.
            nearest = clamp(self._soc, implied_soc - np.sqrt(noise), implied_soc + np.sqrt(noise))
            self.set_soc(settled, clamp(self._soc + gain * (nearest - self._soc), 0.0, 1.0), std)
        # A worn cell or a biased sensor takes a count further off than it knows; the guide sees that.
        std = np.hypot(self._std(), np.nan_to_num(self._soc - guide_soc) / 2)
        return Estimate(self._soc.copy(), np.where(np.isnan(self._soc), np.nan, np.minimum(std, 0.5)))


class OcvLookup(Estimator):
    """The terminal voltage, read off the OCV curve. Under load that is far off, and the bar says so."""

    def __init__(self, guide: Gauge, guess: Floats, unmeasured_load_c: float = 0.0) -> None:
        self._guide, self._unmeasured_load_c = guide, unmeasured_load_c
        self._soc, self._std = np.full((2, len(guess)), np.nan)
        self._unread_s = np.zeros(len(guess))

    def step(
        self, duration_s: float, rate_c: float, readings: Readings, settled: Mask, health: Floats
    ) -> Estimate:
        return Estimate(*self.look_up(duration_s, readings))

    def look_up(self, duration_s: float, readings: Readings) -> tuple[Floats, Floats]:
        values = self._guide.tables.at(SOC_GRID[::2], readings.temperature_c[:, None])
        doubt_v = self._guide.voltage_doubt_v(readings) + values[..., tables.HYSTERESIS].mean(axis=1)
        doubt_v += self._unmeasured_load_c * values[..., tables.OHMIC :].sum(axis=-1).mean(axis=1)
        voltage_v = readings.voltage_v + doubt_v * AROUND
        # Each interval of a rising curve adds the share of itself that lies below the voltage.
        ocv_v = values[..., tables.OCV]
        below = (voltage_v[..., None] - ocv_v[:, :-1]) / np.maximum(np.diff(ocv_v), 1e-9)
        soc, low, high = clamp(below, 0.0, 1.0).mean(axis=-1)
        self._soc = np.where(readings.usable, soc, self._soc)
        self._std = np.where(
            readings.usable, clamp(np.maximum(soc - low, high - soc), noises.ERROR_SOC, 0.5), self._std
        )
        self._unread_s = (self._unread_s + duration_s) * ~readings.usable
        unknown = np.where(self._unread_s > SCAN_S, np.nan, 0.0)
        return self._soc + unknown, self._std + unknown


BASELINES: dict[str, Callable[[Gauge, Floats], Estimator]] = {"coulomb": CoulombCounter, "ocv": OcvLookup}
