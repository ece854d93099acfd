"""Give the rows of a pack's log an SOC in hindsight.

Unlike a laboratory record, such a log runs for weeks on a drifting sensor, has gaps, and may never be empty.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from bmsd.arrays import Floats, Mask
from bmsd.cell import tables
from bmsd.cell.equations import SECONDS_PER_DAY, SECONDS_PER_HOUR, transfer_shape
from bmsd.cell.fitting import SOC_KNOTS
from bmsd.cell.measurements import LEAST_ROWS, Excerpt, Measurement, Record, cleaned
from bmsd.cell.profile import Profile
from bmsd.errors import InputError

_LEAST_LOG_S = 2 * SECONDS_PER_DAY
_LEAST_SWINGS, _LEAST_SWING = 3, 0.1
_EMPTY_SOC = 0.04
_WALL_MARGIN_V = 0.02
_AT_THE_WALL = 0.99
_MOST_MISSED, _MOST_OFFSET_C = 0.03, 0.002
_BUILT_IN_SOC_STD, _FITTED_SOC_STD = 0.05, 0.01  # of what an hour's readings tell, by each curve
_WALK_PER_HOUR, _WALK_PER_CHARGE, _WALK_PER_GAP = 0.001, 0.008, 0.003


def _unloaded_v(generic: Profile, test: Measurement, label_ah: float) -> Floats:
    values = tables.CellTables(generic).at(np.array(0.5), np.nan_to_num(test.temperature_c, nan=25.0))
    rate_c = test.current_a / label_ah
    load_v = (values[:, tables.OHMIC] + values[:, tables.BRANCHES].sum(axis=1) / 2) * rate_c
    unloaded_v: Floats = test.voltage_v - load_v - values[:, tables.TRANSFER] * transfer_shape(rate_c)
    return unloaded_v


def _room_ocv_v(generic: Profile) -> Floats:
    return tables.CellTables(generic).at(SOC_KNOTS, np.array(25.0))[:, tables.OCV]


def is_service_log(test: Measurement, generic: Profile, label_ah: float | None) -> bool:
    """Whether it goes up and down for days, and seldom to empty."""
    if np.ptp(test.time_s) < _LEAST_LOG_S or not np.isnan(test.soc_ref).all():
        return False
    charge_ah = np.cumsum(np.nan_to_num(test.current_a) * np.diff(test.time_s, prepend=test.time_s[0]))
    charge_ah /= SECONDS_PER_HOUR
    size_ah = label_ah or float(np.ptp(charge_ah))
    if not size_ah:
        return False
    empty = _unloaded_v(generic, test, size_ah) < np.interp(_EMPTY_SOC, SOC_KNOTS, _room_ocv_v(generic))
    # A swing is a discharge that is followed by a charge.
    emptied, turn_ah, falling, seen_empty = [], charge_ah[0], False, False
    for now_ah, is_empty in zip(charge_ah.tolist(), empty.tolist(), strict=True):
        seen_empty |= is_empty
        turn_ah = min(turn_ah, now_ah) if falling else max(turn_ah, now_ah)
        if abs(now_ah - turn_ah) > _LEAST_SWING * size_ah:
            if falling:
                emptied.append(seen_empty)
                seen_empty = False
            turn_ah, falling = now_ah, not falling
    return len(emptied) >= _LEAST_SWINGS and sum(emptied) < len(emptied) / 4


@dataclass(frozen=True)
class Scale:
    """How a log's depth, in rated capacities below its top, lies on the cell's SOC."""

    top_soc: float = 1.0
    capacity_ratio: float = 1.0

    def soc(self, depth: Floats) -> Floats:
        return self.top_soc - depth / self.capacity_ratio

    def depth(self, soc: Floats) -> Floats:
        return (self.top_soc - soc) * self.capacity_ratio


class ServiceLog:
    def __init__(self, test: Measurement, generic: Profile, label_ah: float, notes: list[str]) -> None:
        # Nothing is counted across a gap. Whether that was right shows afterwards.
        test = cleaned(test, generic, notes, keep_gaps=True)
        self._gap = np.isnan(test.current_a)
        self._test = test = replace(test, current_a=np.nan_to_num(test.current_a))
        self._rate_c = test.current_a / label_ah
        self._hours = np.diff(test.time_s, prepend=test.time_s[0]) / SECONDS_PER_HOUR * ~self._gap
        self._counted = test.charge_ah / label_ah
        self._read = ~self._gap & ~np.isnan(test.voltage_v)
        self._has_wall = generic.is_flat
        unloaded_v = _unloaded_v(generic, test, label_ah)
        if self._has_wall:
            self.depth = self._between_full_charges(unloaded_v >= generic.full_v - _WALL_MARGIN_V)
        else:
            told_depth = 1 - np.interp(unloaded_v, _room_ocv_v(generic), SOC_KNOTS)
            self.depth = self._near(told_depth, _BUILT_IN_SOC_STD)
        self._rows = self._read & ~np.isnan(self.depth)
        if self._rows.sum() < LEAST_ROWS:
            raise InputError(
                f"{test.name}: the count of charge never adds up from one full charge to the next; "
                "check --chemistry and --capacity-ah, or give a log with two full charges in a row"
            )
        notes.append(
            f"{test.name}: a log in service. {self._rows.mean():.0%} of its rows have a known depth."
        )
        if self._has_wall:
            self._rows &= self.depth > 1 - _AT_THE_WALL  # there the voltage is the charger's

    def record(self, scale: Scale) -> Record:
        test = self._test
        columns = test.time_s, self._rate_c, test.voltage_v, test.temperature_c
        whole = Record(*columns, 0.5 + self._counted / scale.capacity_ratio)
        time_s, rate_c, voltage_v, temperature_c = (column[self._rows] for column in columns)
        return Excerpt(
            time_s, rate_c, voltage_v, temperature_c, scale.soc(self.depth[self._rows]), whole, self._rows
        )

    def realign(self, scale: Scale, ocv_v: Floats, error_v: Floats) -> None:
        """A fitted curve tells the depth better than the built-in one did."""
        if self._has_wall:
            return
        soc = scale.soc(self.depth[self._rows])
        rising_v = ocv_v + 0.01 * SOC_KNOTS
        told_depth = np.full_like(self.depth, np.nan)
        told_depth[self._rows] = scale.depth(
            np.interp(np.interp(soc, SOC_KNOTS, rising_v) + error_v, rising_v, SOC_KNOTS)
        )
        self.depth = self._near(told_depth, _FITTED_SOC_STD)

    def _between_full_charges(self, high: Mask) -> Floats:
        """The count from each to the next, with what it missed spread over the span. NaN if that is much."""
        high = high & self._read & (self._rate_c > -_MOST_OFFSET_C)
        # A visit to the wall ends where the pack has plainly left it, and its last row is its fullest.
        rows = np.flatnonzero(high)
        logged_h, gaps = np.cumsum(self._hours), np.cumsum(self._gap)
        depth = np.full_like(self._counted, np.nan)
        visits: list[int] = []
        for row in rows.tolist():
            if (
                visits
                and self._counted[visits[-1]] - self._counted[visits[-1] : row].min() < _MOST_MISSED
                and gaps[row] == gaps[visits[-1]]
            ):
                visits.pop()
            visits.append(row)
        for start, end in pairwise(visits):
            span = slice(start, end + 1)
            counted, hours = self._counted[start] - self._counted[span], logged_h[span] - logged_h[start]
            # Across a gap, a miss is more likely charge that went unseen than the sensor's offset.
            allowed = _MOST_MISSED + _MOST_OFFSET_C * hours[-1] * (gaps[start] == gaps[end])
            if abs(counted[-1]) < allowed:
                depth[span] = counted - counted[-1] * hours / max(hours[-1], 1e-9)
        return depth

    def _hidden_changes(self, told_depth: Floats) -> Floats:
        """At each gap, by how much the voltage says that the pack was charged or used."""
        read = np.flatnonzero(~np.isnan(told_depth) & self._read)
        offset = (told_depth + self._counted)[read]
        changes = np.zeros_like(told_depth)
        for row in np.flatnonzero(self._gap):
            if 0 < (at := np.searchsorted(read, row)) < len(read):
                changes[row] = np.median(offset[at : at + 5]) - np.median(offset[max(at - 5, 0) : at])
        return changes

    def _near(self, told_depth: Floats, told_std: float) -> Floats:
        """The count, with the slowly wandering offset that keeps it nearest to what the voltage tells."""
        weight = np.where(np.isnan(told_depth), 0, np.minimum(self._hours, 1)) / told_std**2 + 1e-9
        walk = (_WALK_PER_HOUR**2 + _WALK_PER_CHARGE**2 * np.abs(self._rate_c)) * self._hours
        walk += _WALK_PER_GAP**2 * self._gap + self._hidden_changes(told_depth) ** 2
        stiffness = 1 / np.maximum(walk[1:], 1e-10)
        bands = np.array(
            [np.append(0, -stiffness), weight + np.append(0, stiffness) + np.append(stiffness, 0)]
        )
        offset: Floats = linalg.solveh_banded(bands, weight * np.nan_to_num(told_depth + self._counted))
        return offset - self._counted
