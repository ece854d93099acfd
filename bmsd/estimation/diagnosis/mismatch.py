"""Notice a pack that plainly is not what its profile and its config describe."""

import math
from enum import IntEnum

import numpy as np

from bmsd.arrays import Floats, Mask, mean, median
from bmsd.cell.equations import SECONDS_PER_DAY, SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.estimation.diagnosis.sign import SignWatch
from bmsd.estimation.diagnosis.spans import SpanWatch
from bmsd.estimation.soc.model import Readings
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import IN_A_ROW, KNEE_SOC, LASTING_S, LONGEST_ROW_S, LOOK_S

_PLAINLY_STRANGE = 0.3
_BEYOND_FULL_V, _BELOW_EMPTY_V = 0.12, 0.3
_LIGHT_LOAD_C = 0.3
_LFP_PLATEAU_V = (3.15, 3.45)
_MOST_UNCOUNTED = 0.5
_MOST_CONTRADICTIONS = 5
_LONGEST_STEP_S = 3600.0


class _Kind(IntEnum):
    """The numbers are stored."""

    NONE = 0
    CHEMISTRY = 1
    RESISTANCE = 2
    CONTRADICTIONS = 3
    COUNT = 4
    LIKE_LFP = 5
    TOO_MUCH_CHARGE = 6
    TOO_LITTLE_CHARGE = 7


_REVERSED = "its voltage falls when it should be charging; the current's sign looks reversed"
_WORDS: dict[int, str] = {
    _Kind.RESISTANCE: "its resistance is over twice, or under half, the profile's; check the capacity",
    _Kind.CONTRADICTIONS: "its voltage keeps contradicting the count; check the chemistry and the capacity",
    _Kind.COUNT: "the charge counted does not fit its voltage; check the capacity, the current's sign, "
    "and that the units are A, Ah and s",
    _Kind.LIKE_LFP: "its cells stay near 3.3 V while much charge goes in and out, as LFP cells do; "
    "check the chemistry",
    _Kind.TOO_MUCH_CHARGE: "far more charge goes in and out than its voltage allows; the capacity seems too "
    "small, or the current's scale too large",
    _Kind.TOO_LITTLE_CHARGE: "its voltage moves far more than the charge counted explains; the capacity "
    "seems too large, or the sensor misses some of the current; check that the units are A, Ah and s",
}


def believable_v(profile: Profile) -> tuple[float, float]:
    """Where most cells of such a pack stand, under a light load."""
    return float(np.min(profile.ocv_v)) - _BELOW_EMPTY_V, float(np.max(profile.ocv_v)) + _BEYOND_FULL_V


def wrong_chemistry(profile: Profile, median_v: float) -> str:
    return (
        f"its cells stand near {median_v:.2f} V, where {profile.chemistry} rests between "
        f"{np.min(profile.ocv_v):.2f} and {np.max(profile.ocv_v):.2f} V; check the chemistry"
    )


class MismatchWatch(Stored):
    """A finding needs most of the cells, as one odd cell is that cell's trouble and not the profile's."""

    STORED = stored_as(
        kind="_kind", found_at_v="_found_at_v", cleared_s="_cleared_s", was_inside="_was_inside"
    )

    def __init__(self, profile: Profile, cells: int) -> None:
        self._profile = profile
        self._low_v, self._high_v = believable_v(profile)
        self._knee_v = float(np.interp(KNEE_SOC, profile.soc, np.min(profile.ocv_v, axis=0)))
        self._sign, self._spans = SignWatch(), SpanWatch(profile)
        self._counts, self._summed_v, self._summed_c = np.zeros((3, cells))
        """Of the readings since the last look."""
        self._cell_v = np.full(cells, np.nan)
        self._unlooked_s = self._charge = 0.0
        self._outside = 0
        self._strange_s = self._contradictions = 0.0
        self._counted_soc = self._counted_doubt = self._voltage_v = self._found_at_v = math.nan
        self._counted_s = self._cleared_s = 0.0
        self._kind, self._was_inside = int(_Kind.NONE), False

    def parts(self) -> Parts:
        return {"mismatch": self, "sign": self._sign}

    @property
    def finding(self) -> str | None:
        """In words: a reversed sign, or else the first of the others until a day has passed without any."""
        if self._sign.looks_reversed:
            return _REVERSED
        if self._kind == _Kind.CHEMISTRY:
            return wrong_chemistry(self._profile, self._found_at_v)
        return _WORDS.get(self._kind)

    @property
    def spoils_learning(self) -> bool:
        """The other findings are also what a worn pack shows, until its capacity has been learned."""
        return self._sign.looks_reversed or self._kind not in (
            _Kind.NONE,
            _Kind.RESISTANCE,
            _Kind.CONTRADICTIONS,
            _Kind.COUNT,
        )

    def check_readings(self, duration_s: float, readings: Readings) -> None:
        usable, voltage_v, rate_c, temperature_c = readings
        self._unlooked_s += duration_s
        if (read := np.count_nonzero(usable)) < len(usable):
            if not read:
                if self._unlooked_s > LONGEST_ROW_S:
                    self._lose_track()
                return
            voltage_v, rate_c = voltage_v * usable, rate_c * usable
        if self._sign.undecided and usable[0]:
            self._sign.read(voltage_v.item(0), rate_c.item(0))
        self._counts += usable
        self._summed_v += voltage_v
        self._summed_c += rate_c
        if self._unlooked_s >= LOOK_S:
            self._look(min(temperature_c.tolist()))

    def _begin_look(self) -> None:
        self._counts[:] = self._summed_v[:] = self._summed_c[:] = self._unlooked_s = 0.0

    def _lose_track(self) -> None:
        self._begin_look()
        self._cell_v[:] = np.nan
        self._sign.lose_track()
        self._spans.lose_track()

    def _look(self, coldest_c: float) -> None:
        """At the middle cell's mean voltage and the mean current."""
        np.divide(self._summed_v, self._counts, out=self._cell_v, where=self._counts > 0)
        span_s, rate_c = self._unlooked_s, sum(self._summed_c.tolist()) / sum(self._counts.tolist())
        voltage_v = self._voltage_v = median(self._cell_v)
        self._begin_look()
        self._charge += rate_c * span_s / SECONDS_PER_HOUR
        self._cleared_s += min(span_s, _LONGEST_STEP_S)

        was_reversed = self._sign.looks_reversed
        self._sign.step(span_s, voltage_v, rate_c, self._charge)
        # What was found while the sign was wrong came of that.
        if self._cleared_s > SECONDS_PER_DAY or was_reversed > self._sign.looks_reversed:
            self._kind = int(_Kind.NONE)
        self._check_level(voltage_v, rate_c)
        match self._spans.step(span_s, voltage_v, rate_c, self._charge, coldest_c):
            case "too_little_charge":
                self._find(_Kind.TOO_LITTLE_CHARGE)
            case "too_much_charge":
                self._find(_Kind.LIKE_LFP if self._may_be_lfp() else _Kind.TOO_MUCH_CHARGE)

    def _check_level(self, voltage_v: float, rate_c: float) -> None:
        # Cells that came down from their curve are only very empty.
        self._was_inside |= self._knee_v < voltage_v <= self._high_v
        above = voltage_v > self._high_v and rate_c < _LIGHT_LOAD_C
        below = voltage_v < self._low_v and rate_c > -_LIGHT_LOAD_C and not self._was_inside
        self._outside = self._outside + 1 if above or below else 0
        if self._outside >= IN_A_ROW:
            self._find(_Kind.CHEMISTRY)

    def _may_be_lfp(self) -> bool:
        return (
            self._profile.chemistry.lower() != "lfp"
            and _LFP_PLATEAU_V[0] < self._voltage_v < _LFP_PLATEAU_V[1]
        )

    def check_filter(self, duration_s: float, resistance_misfit: Floats, contradicted: Mask) -> None:
        """`contradicted` are the cells that started again in this step."""
        most_strange = 2 * np.count_nonzero(resistance_misfit >= _PLAINLY_STRANGE) > len(resistance_misfit)
        self._strange_s = self._strange_s + duration_s if most_strange else 0.0
        self._contradictions = self._contradictions * math.exp(-duration_s / SECONDS_PER_DAY)
        self._contradictions += int(np.count_nonzero(contradicted)) / len(contradicted)
        if self._strange_s >= LASTING_S:
            self._find(_Kind.RESISTANCE)
        if self._contradictions >= _MOST_CONTRADICTIONS:
            self._find(_Kind.CONTRADICTIONS)

    def check_count(self, duration_s: float, rate_c: float, socs: Floats, soc_stds: Floats) -> None:
        """Over a day at most, as a sensor's offset parts any count from the truth in the end."""
        soc = mean(socs)
        self._counted_soc += rate_c * duration_s / SECONDS_PER_HOUR
        self._counted_s += duration_s
        uncounted = abs(self._counted_soc - soc) - _MOST_UNCOUNTED
        if math.isnan(self._counted_soc) or self._counted_s > SECONDS_PER_DAY:
            self._counted_soc, self._counted_doubt, self._counted_s = soc, mean(soc_stds), 0.0
        elif uncounted > 0 and uncounted > 2 * (self._counted_doubt + mean(soc_stds)):
            self._find(_Kind.COUNT)

    def _find(self, kind: _Kind) -> None:
        self._cleared_s = 0.0
        if not self._kind:
            self._kind, self._found_at_v = int(kind), self._voltage_v
