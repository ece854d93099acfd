"""Learn from the span between two finished charges, in which every depth is known in hindsight."""

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.equations import HOURS_PER_DAY
from bmsd.estimation import noises
from bmsd.estimation.learning.pack_model import OFFSET, TERMS, Load, PackModel, design, is_charging
from bmsd.estimation.learning.string_filter import StringFilter
from bmsd.estimation.learning.windows import Window
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import IDLE_C, NEARLY_FULL_DEPTH, OUTLIER_SIGMAS, SECANT_SOC

_MOST_ROWS = 256
_COUNT, _HOURS, _GAPS, _SHARE, _VOLTAGE = range(5)
_TERMS = slice(5, 5 + TERMS)
_ROBUST_PASSES = 3
_NOISE_MEMORY = 40.0


class Span(Stored):
    """The windows since the last finished charge. A long span is thinned out to fit."""

    STORED = stored_as(
        rows="_rows",
        size="_size",
        count="_count",
        moved="_moved",
        hours="_hours",
        gaps="gaps",
        strayed="_strayed",
        missed_c="_missed_c",
        from_full="from_full",
        topped_hours="topped_hours",
    )

    def __init__(self, model: PackModel) -> None:
        self._model, self._missed_c = model, 0.0
        self.restart(from_full=False)

    def restart(self, from_full: bool) -> None:
        self._rows, self._size = np.zeros((_MOST_ROWS, _TERMS.stop)), 0
        self._count = self._moved = self._hours = self.gaps = self.topped_hours = 0.0
        self.from_full, self._strayed = from_full, False

    @property
    def is_empty(self) -> bool:
        """Or as good as: a cloud or a kettle at the end of a charge starts no span."""
        return not self._size or (self.from_full and not self.gaps and self._moved < NEARLY_FULL_DEPTH)

    def advance(self, window: Window) -> None:
        self._count -= window.charge
        self._moved += window.moved
        self._hours += window.sensed_hours

    def bridge(self, charge: float) -> None:
        self._count -= charge

    def add(self, load: Load, counted: bool) -> None:
        """`counted` is whether the string's filter still follows the count."""
        self._strayed |= not counted
        if self._size == _MOST_ROWS:
            self._thin()
        count = self._count + load.later_charge
        self._rows[self._size] = count, self._hours, self.gaps, load.share, load.voltage_v, *load.terms
        self._size += 1

    def _thin(self) -> None:
        """Keep half of the rows, evenly spread over the evidence, so that none stands for a great many."""
        total = np.cumsum(self._rows[:, _SHARE])
        picks = np.searchsorted(total, (np.arange(_MOST_ROWS // 2) + 0.5) * total[-1] / (_MOST_ROWS // 2))
        self._size = len(picks)
        self._rows[: self._size] = self._rows[picks]
        self._rows[: self._size, _SHARE] = total[-1] / self._size

    def teach(self, string: StringFilter) -> bool:
        """At a finished charge. Returns whether the span closed: the count alone had led back to full."""
        offset_c = string.trusted_mean[OFFSET]
        missed = self._count + offset_c * self._hours
        # What a gap hid must not pass for the sensor's offset.
        drift = IDLE_C * self._hours * (not self.gaps) / (1 + min(string.closed_spans, 2))
        closed = bool(self.from_full and abs(missed) < NEARLY_FULL_DEPTH + drift)
        # Over many days, what one gap hid may be undone by another's.
        closed &= not (self.gaps and self._strayed and self._hours > 2 * HOURS_PER_DAY)
        if self.from_full:
            self._teach_offset(string, missed, closed and abs(missed) < NEARLY_FULL_DEPTH)
        rows = self._rows[: self._size]
        depth, hours = rows[:, _COUNT] + offset_c * rows[:, _HOURS], rows[:, _HOURS]
        if closed:
            depth -= missed * hours / max(self._hours, 1e-9)
            known = np.ones(len(rows), dtype=bool)
        elif self.from_full and not self.gaps:  # nothing explains it but a faulty sensor
            return False
        else:  # the count is trusted for a day from either end
            last = (rows[:, _GAPS] == self.gaps) & (self._hours - hours < HOURS_PER_DAY)
            depth -= missed * last
            known = last | (self.from_full & (rows[:, _GAPS] == 0) & (hours < HOURS_PER_DAY))
        known &= (depth > NEARLY_FULL_DEPTH) | ~is_charging(rows[:, _TERMS])
        if known.any():
            self._regress(string, depth[known], rows[known])
        string.closed_spans += closed
        return closed

    def _teach_offset(self, string: StringFilter, missed: float, closed: bool) -> None:
        """Most sensors are good, and a few far worse. It takes two spans that miss alike to show one."""
        hours = max(self._hours, 1.0)
        noise = (string.count_variance(self._moved, hours) + 2 * noises.ERROR_SOC**2) / hours**2
        missed_c = missed / hours
        lasting_c = sorted((missed_c, self._missed_c, 0.0))[1] * (not self.gaps)
        variance = max(string.trusted_covariance[OFFSET, OFFSET], lasting_c**2 - 4 * noise)
        news_c = missed_c if closed else lasting_c
        share = variance / (variance + noise) * bool(news_c)
        string.trusted_mean[OFFSET] -= share * news_c
        string.trusted_covariance[OFFSET, OFFSET] = (1 - share) * variance
        self._missed_c = missed_c - share * news_c

    def _regress(self, string: StringFilter, depth: Floats, rows: Floats) -> None:
        """One step of recursive least squares, with robust weights, for all the rows at once."""
        model, mean, covariance = self._model, string.trusted_mean, string.trusted_covariance
        terms, share = rows[:, _TERMS], rows[:, _SHARE]
        matrix = design(depth, terms)
        slopes = (design(depth + SECANT_SOC, terms) - design(depth - SECANT_SOC, terms)) / (2 * SECANT_SOC)
        missed_v = rows[:, _VOLTAGE] - matrix.dot(mean)
        fitted, surprise = mean, np.zeros(len(rows))
        for _ in range(_ROBUST_PASSES):
            variance = model.error_variance(slopes.dot(fitted), terms) * string.noise_scale
            weighted = matrix.T * (share / variance / (1 + surprise / noises.TAILS))
            posterior = np.linalg.solve(np.eye(len(mean)) + covariance @ weighted @ matrix, covariance)
            fitted = mean + posterior @ weighted.dot(missed_v)
            surprise = (rows[:, _VOLTAGE] - matrix.dot(fitted)) ** 2 / variance
        string.trusted_mean, string.trusted_covariance = fitted, (posterior + posterior.T) / 2
        surplus = float(
            (np.minimum(surprise, OUTLIER_SIGMAS**2) - 1).dot(share) / (share.sum() + _NOISE_MEMORY)
        )
        string.noise_scale = max(string.noise_scale * (1 + surplus), noises.NOISE_SCALES[0])
