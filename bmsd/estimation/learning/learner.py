"""What is done with each window, gap and finished charge: the string's filter first, then the cells'."""

import math
from functools import lru_cache

import numpy as np

from bmsd.arrays import Floats, Mask, mean, median
from bmsd.cell.equations import SECONDS_PER_HOUR
from bmsd.cell.profile import Profile
from bmsd.cell.tables import CellTables
from bmsd.estimation import noises
from bmsd.estimation.capacity.curve_match import CurveMatch
from bmsd.estimation.learning import windows
from bmsd.estimation.learning.cell_filter import LAG, RESISTANCE, SWING, AdaptiveCellFilter, CellFilter
from bmsd.estimation.learning.gaps import ANYWHERE, LONG_HOURS, GapHabits, bridged_charge
from bmsd.estimation.learning.hindsight import Span
from bmsd.estimation.learning.learned import LearnedProfile
from bmsd.estimation.learning.pack_model import (
    CURVE,
    KNOTS,
    OFFSET,
    Load,
    PackModel,
    per_term,
    readings_worth,
)
from bmsd.estimation.learning.string_filter import StringFilter
from bmsd.estimation.spec import PackSpec
from bmsd.estimation.stored import Parts, Stored, stored_as
from bmsd.estimation.thresholds import (
    NEARLY_EMPTY_SOC,
    NEARLY_FULL_DEPTH,
    REFUTING_SIGMAS,
    SECANT_SOC,
    TRANSIENT_S,
)


@lru_cache(maxsize=8)
def _shared(profile_json: str) -> tuple[CellTables, PackModel, CurveMatch]:
    """These never change and take megabytes, so the packs of one chemistry share them."""
    profile = Profile.model_validate_json(profile_json)
    built_in = CellTables(profile)
    model = PackModel(built_in, noises.ANOTHER_CELL_V * (not profile.is_generic))
    return built_in, model, CurveMatch(model)


class Learner(Stored):
    STORED = stored_as(is_new="is_new", unweighed="unweighed", doubted="doubted", slipped="slipped")

    def __init__(self, spec: PackSpec, adaptive: bool, loads: windows.Windows) -> None:
        built_in, self.model, match = _shared(spec.profile.model_dump_json())
        self.string = StringFilter(self.model)
        self.cells = (AdaptiveCellFilter if adaptive else CellFilter)(self.model, spec.channels, spec.strings)
        self.profile = LearnedProfile(self.model, match, self.string, built_in, loads)
        self.fade = self.profile.fade
        self.span, self._habits = Span(self.model), GapHabits()
        self.is_new = self.unweighed = True
        """The second is whether no voltage has been weighed lately, so that the next is all news."""
        self.doubted = False
        self.slipped = False
        """Whether a voltage has cast doubt on the count, and that doubt is still open."""
        self.evidence: tuple[Floats, Floats] | None = None
        self.look_anywhere(0.0)

    def parts(self) -> Parts:
        return {
            "learner": self,
            "string": self.string,
            "cell_filter": self.cells,
            "learned": self.profile,
            "fade_regression": self.fade,
            "span": self.span,
            "gap_habits": self._habits,
        }

    def look_anywhere(self, rate_c: float, stay_chance: float = 0.0) -> None:
        self.string.branch(stay_chance, ANYWHERE, self._history_c(rate_c))
        self.string.reduce()

    def _history_c(self, rate_c: float) -> float:
        return math.hypot(noises.UNSEEN_LOAD_C, rate_c / 2)

    def start_again(self, rate_c: float) -> None:
        """Without the depth, or anything that was learned since the last confirmation."""
        self.string.restart(self.profile.anchored)
        self.look_anywhere(rate_c)
        self.span.restart(from_full=False)
        self.fade.discard()
        self.profile.hint_soc(0.0, 0.0, math.inf)
        self.unweighed = True

    def pass_gap(self, hours: float, before_c: float, after_c: float) -> bool:
        """Returns whether the pack may now be anywhere."""
        if self.is_new:
            self.string.rest_through(0.0, 0.0, 0.0, after_c / 2)
            return True
        charge, charge_std = bridged_charge(hours, before_c, after_c)
        self.string.rest_through(hours, charge, charge_std, min(hours, 1.0) * after_c / 2)
        self.span.bridge(charge)
        if hours < TRANSIENT_S / SECONDS_PER_HOUR:
            self.fade.advance(-charge, 0.0, charge_std**2)
            return False
        self.fade.place()
        chances = self._habits.chances(self.string.mixture, hours, self.profile.hints.deepest)
        stay_chance = self._habits.stay_chance(hours)
        if hours >= LONG_HOURS and self.socs(self.string.depth()[0])[0].min() < NEARLY_EMPTY_SOC:
            stay_chance *= noises.UNUSUAL_ODDS  # an empty pack is soon charged
        self.string.branch(stay_chance, chances, self._history_c(after_c))
        self.span.gaps += 1
        self.unweighed |= hours >= LONG_HOURS
        return True

    def count(self, window: windows.Window) -> None:
        self.string.predict(window)
        self.cells.predict(window)
        self.span.advance(window)
        deeper = self.string.trusted_mean[OFFSET] * window.sensed_hours - window.charge
        self.fade.advance(deeper, window.moved, self.string.count_variance(window.moved, window.hours))

    def stay_full(self, hours: float, leaving: bool) -> None:
        self.string.place_at_full()
        # The span ends with the top-up, or the sensor's offset would be blamed for that charge.
        self.span.topped_hours += hours
        if leaving or self.span.is_empty or self.span.topped_hours >= LONG_HOURS:
            self._end_span()
        self.fade.place(0.0, noises.ERROR_SOC)

    def reach_wall(self, read: Mask, above_plateau_v: Floats) -> None:
        self.string.place_at_full()
        if not self.profile.anchored:
            self._end_span()
        if len(read) > 1 and read.any():
            self.cells.reach_wall(read, above_plateau_v)

    def _end_span(self) -> None:
        if not self.span.is_empty or not self.profile.anchored:
            if not self.doubted:
                self._habits.judge(self.span.from_full, closed := self.span.teach(self.string))
                if closed:
                    self.fade.confirm()
            self.fade.discard()
            self.string.restart(anchored=True)
            self.string.place_at_full()
            self.profile.anchor()
        self.span.restart(from_full=True)

    def weigh(self, window: windows.Window, per_quantity: Floats, least_share: float, alarmed: bool) -> Mask:
        """`alarmed` is whether some voltage has stayed far off. Returns the cells that were found anew."""
        means = window.means
        share = min(max(readings_worth(window.moved, window.hours), 1e-6), 1.0)
        weighed_share = 1.0 if self.unweighed else max(share, least_share)
        new_ground = 1.0 if self.unweighed else min(window.moved / noises.ERROR_SPAN, 1.0)
        terms = (per_quantity @ means[..., None])[..., 0]
        was_placed = ~self.cells.unplaced
        speaking = window.read & (was_placed | self.is_new)
        if speaking.any():
            later_charge = mean(means[speaking, windows.CHARGE])
            load = Load(
                float(means[0, windows.VOLTAGE]),
                terms[speaking].mean(axis=0),
                later_charge,
                share,
                new_ground,
            )
            if len(speaking) > 1:
                depth, modelled_v, polarisation_v = self._model_cells(later_charge, per_quantity, means)
                excess_v = means[:, windows.VOLTAGE] - modelled_v
                common_v, left_v, slope_v = self.cells.correct(
                    self.profile.curve_v,
                    depth,
                    speaking,
                    excess_v,
                    polarisation_v,
                    terms,
                    weighed_share,
                    alarmed,
                )
                load = load._replace(voltage_v=mean(modelled_v[speaking]) + common_v)
                variance = self.model.error_variance(slope_v, terms) + noises.LEVEL_V**2
                self.evidence = (
                    self.socs(depth[0])[0] + left_v / slope_v,
                    (speaking & ~self.cells.unplaced) * slope_v**2 / variance,
                )
            if self.is_new and not self.model.is_flat:
                self._choose_origin(load._replace(share=1.0), float(means[0, windows.RATE]))
            # Just after a finished charge the count is at its surest, and the voltage at its least so.
            just_full = (
                self.string.is_counting
                and self.string.depth()[0] < 2 * NEARLY_FULL_DEPTH
                and not self.span.gaps
            )
            if self.string.correct(load._replace(share=weighed_share)) > REFUTING_SIGMAS**2 and (
                alarmed or not just_full
            ):
                self.look_anywhere(float(means[0, windows.TREND]), 1 - noises.SLIP_CHANCE * weighed_share)
                self.slipped = True
                if alarmed:
                    self.fade.place()
            if not self.doubted and new_ground:
                self.profile.look_for_knee(load)
                self.profile.follow_fade(load, min(new_ground, share))
            self.span.add(load, self.string.is_counting)
            self.is_new = False
        return window.read & self.cells.unplaced

    def _choose_origin(self, load: Load, rate_c: float) -> None:
        """On a slope any origin of the depth will do, as the match finds where full lies."""
        self.string.correct(load)
        depth = self.string.depth()[0]
        self.string.restart(anchored=False)
        self.string.branch(0.0, ANYWHERE, self._history_c(rate_c))
        self.string.place(depth, SECANT_SOC)

    def place_cells(self, cells: Mask, window: windows.Window, per_quantity: Floats) -> None:
        means = window.means
        depth, modelled_v, polarisation_v = self._model_cells(0.0, per_quantity, means)
        excess_v, placed = means[:, windows.VOLTAGE] - modelled_v, window.read & ~cells
        if not placed.any() and cells.sum() > len(cells) / 2:  # then they differ only from each other
            excess_v -= median(excess_v[cells])
        error_v = np.hypot(noises.ERROR_V, noises.LOCAL_RESISTANCE_SHARE * polarisation_v[cells])
        self.string.shift(self.cells.place(cells, self.profile.curve_v, depth, excess_v, error_v))
        self.fade.place()

    def _model_cells(
        self, later_charge: float, per_quantity: Floats, means: Floats
    ) -> tuple[tuple[float, float], Floats, Floats]:
        """The depth and its deviation; and the mean cell's voltage and polarisation under each one's load"""
        depth, depth_std = self.string.depth()
        volts = per_term(depth + later_charge, self.string.likeliest[0]) @ per_quantity
        polarisation_v = np.vecdot(volts[:, windows.LOADS], means[:, windows.LOADS])
        return (depth + later_charge, depth_std), np.vecdot(volts, means), polarisation_v

    def volts_per_quantity(self, per_quantity: Floats) -> Floats:
        """Gives each cell's voltage until the next window closes."""
        depth, state = self.string.depth()[0], self.string.likeliest[0]
        volts = per_term(depth, state) @ per_quantity
        volts[:, windows.LOADS] *= 1 + self.cells.mean[:, RESISTANCE, None]
        depths = self.cells.depths(depth)[0]
        fuller_v, at_v = np.interp([depths - SECANT_SOC, depths], KNOTS, state[CURVE])
        volts[:, windows.ONE] += at_v - np.interp(depth, KNOTS, state[CURVE])
        volts[:, windows.CHARGE] = (fuller_v - at_v) / SECANT_SOC
        return volts

    def socs(self, depth: float) -> tuple[Floats, Floats, float]:
        """Each cell's SOC, its variance given the string's depth, and the SOC that one of depth is worth."""
        scale, (depths, variance) = self.profile.scale, self.cells.depths(depth)
        top = 1.0
        if self.profile.anchored:  # the depth is counted from where the fullest cell is full
            top = scale.soc(float(self.cells.mean[:, LAG].min()))
        per_depth = scale.per_depth / top
        return scale.at_zero / top - per_depth * depths, variance * per_depth**2, per_depth

    def tell(self, cells: Mask, soc: Floats, std: float, chance: float, rate_c: float) -> None:
        """That these cells are at that SOC, with that chance of being right."""
        depth = self.string.depth()[0]
        now, _, per_depth = self.socs(depth)
        deeper = np.where(cells, now - soc, 0.0) / per_depth
        if 2 * np.count_nonzero(cells) > len(cells):
            common = mean(deeper[cells])
            depth, deeper, scale = (
                depth + common,
                deeper - common * (1 + self.cells.mean[:, SWING]),
                self.profile.scale,
            )
            self.string.place(depth, std)
            self.string.is_counting = False
            self.look_anywhere(rate_c, chance)
            self.profile.hint_soc(depth, scale.soc(depth), std)
            self.span.restart(from_full=False)
            self.unweighed = True
        self.cells.set(cells, LAG, self.cells.mean[:, LAG] + deeper, min(std, noises.CELL_SOC))

    def allow_for_new_cells(self) -> None:
        """A replacement may be as worn as the string, or as good as its label."""
        new = self.cells.unplaced
        if not new.all():
            worn = 1 - 1 / (self.profile.scale.per_depth * self.fade.depth_per_charge)
            self.cells.set(new, SWING, np.zeros(len(new)), math.hypot(noises.CELL_CAPACITY, worn))

    def assume_capacity(self, cells: Mask, ratio: Floats, std: Floats) -> None:
        per_depths = 1 / np.where(cells, ratio * self.fade.depth_per_charge, 1.0)
        per_depth, common_std = mean(per_depths[cells]), mean(std[cells]) * 0.9
        self.cells.set(
            cells, SWING, per_depths / per_depth - 1, np.minimum(std[cells] * 0.4, noises.CELL_CAPACITY)
        )
        self.profile.assume_capacity(1 / per_depth, common_std)
