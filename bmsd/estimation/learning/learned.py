"""What the string's filter has learned, in the owner's terms: a capacity, a curve over SOC, and progress."""

import copy
import math

import numpy as np

from bmsd.arrays import Floats, clamp
from bmsd.cell.tables import CellTables
from bmsd.estimation import noises
from bmsd.estimation.capacity.curve_match import CurveMatch, Hints, Scale
from bmsd.estimation.capacity.fade import FadeRegression
from bmsd.estimation.learning import windows
from bmsd.estimation.learning.pack_model import (
    CURVE,
    DEPTH,
    HYSTERESIS,
    HYSTERESIS_KNOTS,
    KNOTS,
    Load,
    PackModel,
    design,
    per_term,
)
from bmsd.estimation.learning.string_filter import COMMIT_CHARGE, StringFilter
from bmsd.estimation.state import LearnedCurve, Learning
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import (
    ADRIFT_SOC,
    KNEE_SOC,
    KNOWN_CAPACITY_STD,
    RECENT_CHARGE,
    SECANT_SOC,
    TYPICAL_LOAD_C,
)

SOCS = np.linspace(0, 1, 51)

_BELOW_THE_STEP = 0.4
_LEARNING_CHARGE = 1.0


class LearnedProfile(Stored):
    STORED = stored_as(
        scale="_stored_scale",
        hints="_stored_hints",
        anchored="anchored",
        curve_v="curve_v",
        shown="_shown",
        unmatched="_unmatched",
        uncommitted="_uncommitted",
        studied="_studied",
        shown_facts="_shown_facts",
        origin_variance="_origin_variance",
        own_variance="_own_variance",
        since_knee="_since_knee",
    )

    def __init__(
        self,
        model: PackModel,
        match: CurveMatch,
        string: StringFilter,
        built_in: CellTables,
        loads: windows.Windows,
    ) -> None:
        self._model, self._match, self._string = model, match, string
        self.tables = copy.copy(built_in)
        """The profile's, corrected in place as the curve is learned."""
        self._typical = loads.steady(TYPICAL_LOAD_C)
        self.hints, self.fade = Hints(), FadeRegression()
        self.anchored = False
        """Whether depth 0 is the owner's finished charge."""
        self._unmatched = self._uncommitted = self._studied = self._origin_variance = self._own_variance = 0.0
        self._since_knee = 0.0
        self._shown_facts = np.array([1.0, 0.0, 0.0, 1.0])
        """At the last match: the least and the most depth, the charge studied, and the capacity's doubt."""
        self.curve_v, self._shown = model.prior_mean[CURVE].copy(), model.prior_mean.copy()
        self.scale = Scale(per_depth_variance=noises.CAPACITY_BELOW**2)
        self._resistance_scale = 1.0
        self.progress = self._progress(np.zeros(len(SOCS)))

    @property
    def _stored_scale(self) -> Floats:
        return np.array(self.scale)

    @_stored_scale.setter
    def _stored_scale(self, values: Floats) -> None:
        self.scale = Scale(*values.tolist())

    @property
    def _stored_hints(self) -> Floats:
        return np.array(self.hints)

    @_stored_hints.setter
    def _stored_hints(self, values: Floats) -> None:
        self.hints = Hints(*values.tolist())

    @property
    def resistance_scale(self) -> float:
        return self._resistance_scale * self.fade.depth_per_charge

    @property
    def capacity_std(self) -> float:
        """In depth."""
        # Matching measured LFP curves with each other errs by about this much.
        unseen = (
            noises.CAPACITY_PER_UNSEEN_SOC
            * (min(self.scale.soc(self.hints.deepest), 0.5) - KNEE_SOC)
            * self._model.is_flat
        )
        least = max(min(unseen, self.hints.capacity_std), SECANT_SOC)
        per_depth, hidden = self.scale.per_depth, noises.HIDDEN_FADE_PER_CHARGE * self._since_knee
        fade_std = max(self.fade.std, min(hidden, noises.CAPACITY_BELOW))
        return max(math.sqrt(self.scale.per_depth_variance) / per_depth**2, fade_std / per_depth, least)

    def soc_variance(self, depth: float, depth_std: float) -> float:
        per_depth = self.scale.per_depth
        if self._string.by_label:
            return depth_std**2
        if self.anchored:
            return (depth_std * per_depth) ** 2 + (depth * self.capacity_std * per_depth**2) ** 2
        # Where full lies is part of the depth's doubt too, and must not count twice.
        own_variance = max(depth_std**2 - self._origin_variance, min(self._own_variance, depth_std**2))
        return own_variance * per_depth**2 + self.scale.soc_variance(depth)

    def advance(self, moved: float, settling: bool) -> None:
        """After each window. `settling` is whether the depth is being found anew."""
        if self._string.by_label:
            return
        depth, depth_std = self._string.depth()
        hints, fade = self.hints, noises.FADE_WALK_PER_CHARGE * moved
        # The extremes are slowly let go of, so that they never hold an old capacity up.
        shallowest, deepest = hints.shallowest + fade, max(hints.deepest - fade, 0.0)
        if depth_std < ADRIFT_SOC or not self.anchored:
            margin = 2 * depth_std * (self.anchored or depth_std > ADRIFT_SOC)
            shallowest, deepest = min(shallowest, depth + margin), max(deepest, depth - margin)
        walk = noises.COUNT_WALK_PER_CHARGE * moved
        self.hints = hints._replace(
            shallowest=shallowest,
            deepest=deepest,
            soc_std=hints.soc_std + walk,
            empty_std=hints.empty_std + fade,
            capacity_std=hints.capacity_std + walk,
        )
        self._studied += moved
        self._since_knee += moved
        self._uncommitted += moved
        # Most is to be learned where the pack has not been.
        reach = noises.DETAIL_SOC + 2 * depth_std
        at_an_edge = depth + reach > deepest or (depth - reach < shallowest and not self.anchored)
        self._unmatched += moved if at_an_edge else moved / 10
        unsettled = not self.anchored and (settling or (moved and self._studied < _LEARNING_CHARGE))
        if self._unmatched < noises.DETAIL_SOC and not unsettled:
            return
        self.rematch()
        if self._uncommitted >= COMMIT_CHARGE and (depth_std < noises.DETAIL_SOC or not self.anchored):
            self._commit()

    def rematch(self) -> None:
        state, covariance = self._string.likeliest if self.anchored else self._given_the_depth()
        self.scale, matched_v = self._match.match(state, covariance, self.hints, self.scale)
        # Beyond where the pack has been, the filter's own curve is a poor guess.
        been = clamp(KNOTS, min(self.hints.shallowest, self.hints.deepest), self.hints.deepest)
        self.curve_v = matched_v + np.interp(been, KNOTS, state[CURVE] - matched_v)
        self._shown, self._unmatched = state.copy(), 0.0
        self._shown_facts = np.array([*self.hints[:2], self._studied, self.capacity_std])
        self.show()

    def _given_the_depth(self) -> tuple[Floats, Floats]:
        """Without a finished charge, all depths may be off by the same amount, which the match allows for."""
        _, (state,), (covariance,) = self._string.mixture.merged()
        cross, variance = covariance[DEPTH], covariance[DEPTH, DEPTH]
        self._origin_variance = float(
            cross[CURVE].dot(np.linalg.solve(covariance[CURVE, CURVE], cross[CURVE]))
        )
        self._own_variance = max(variance - self._origin_variance, 0.0)
        shift = (self._string.depth()[0] - state[DEPTH]) / variance
        return state + cross * shift, covariance - np.outer(cross, cross) / variance

    def _commit(self) -> None:
        if not self._model.is_flat:  # on a plateau, only a finished charge confirms the depths
            self._string.trust_all()
        self._string.reference = self._shown.copy()
        self._string.reference[CURVE] = self.curve_v
        self._uncommitted = 0.0

    def anchor(self) -> None:
        """The string's filter has just been set to full, and to what it trusts."""
        if not self.anchored:  # the depths had another origin
            self.hints = Hints(capacity=self.hints.capacity, capacity_std=self.hints.capacity_std)
            self._studied = 0.0
        self.anchored, self.hints = True, self.hints._replace(shallowest=0.0)
        self.rematch()
        self._commit()

    def look_for_knee(self, load: Load) -> None:
        """Each approach to empty is a measurement of the capacity that owes nothing to the curve's shape."""
        state, covariance = self._string.likeliest
        depth, hints = state[DEPTH] + load.later_charge, self.hints
        if not self._string.by_label and (left := self._model.left_in_knee(load, per_term(depth, state))):
            std = math.hypot(left[1], math.sqrt(covariance[DEPTH, DEPTH]) * self.anchored)
            if std < 1.5 * hints.empty_std:  # the readings of one approach err alike, so the best one stands
                empty = max(depth + left[0] / self.scale.per_depth, hints.deepest)
                share = 1 / (1 + (std / hints.empty_std) ** 4)
                self.hints = hints._replace(
                    empty=hints.empty + share * (empty - hints.empty), empty_std=min(std, hints.empty_std)
                )
                self._unmatched, self._since_knee = noises.DETAIL_SOC, 0.0

    def follow_fade(self, load: Load, share: float) -> None:
        """Where the pack has been before, its own curve shows how far a charge now moves it."""
        model, string, hints = self._model, self._string, self.hints
        if string.by_label or self._studied < _LEARNING_CHARGE:
            return
        state, variance = string.likeliest[0], float(model.error_variance(np.array(0.0), load.terms))
        if model.is_flat:
            row = design(np.array(state[DEPTH]), load.terms)
            state, variance = string.trusted_mean, variance + float(row @ string.trusted_covariance @ row)
        low, depth, high = model.depths_by_voltage(load, state, variance).tolist()
        # Lost lithium moves an LFP cell's step much further than it does its capacity.
        top = self.scale.depth(np.array(_BELOW_THE_STEP)) if model.is_flat else KNOTS[0]
        if low > top and hints.shallowest - noises.DETAIL_SOC < depth < hints.deepest + noises.DETAIL_SOC:
            self.fade.weigh(depth - load.later_charge, ((high - low) / 4) ** 2 + noises.ERROR_SOC**2, share)
            if not model.is_flat:  # on a plateau, only a finished charge confirms the count
                self.fade.confirm()

    def hint_soc(self, depth: float, soc: float, std: float) -> None:
        if not self.anchored:
            self.hints = self.hints._replace(depth=float(depth), soc=soc, soc_std=std)

    def weigh_soc(self, depth: float, change: float, variance: float) -> None:
        """A measurement that the SOC at this depth is higher by `change`."""
        hints, scale = self.hints, self.scale
        measured = scale.soc(depth) + change
        held = hints.soc - scale.per_depth * (depth - hints.depth)
        precision = 1 / (hints.soc_std**2 + scale.per_depth_variance * (depth - hints.depth) ** 2)
        total = precision + 1 / variance
        soc = (precision * held + measured / variance) / total
        self.hints = hints._replace(depth=depth, soc=soc, soc_std=max(total**-0.5, SECANT_SOC))
        if not self._string.by_label and (self.hints.soc_std < hints.soc_std / 1.2 or abs(change) > 0.01):
            self.rematch()

    def assume_capacity(self, ratio: float, std: float) -> None:
        self.hints = self.hints._replace(capacity=ratio, capacity_std=max(std, SECANT_SOC))
        self.scale = Scale(1.0, 1 / ratio, 0.0, 0.0, (std / ratio**2) ** 2)
        self.curve_v = self._stretched_v()
        self._string.assume_curve(self.curve_v)
        self.show()

    def changes_v(self, soc: Floats) -> tuple[Floats, Floats]:
        """Of the OCV and the hysteresis, from the built-in ones."""
        depth = self.scale.depth(soc)
        ocv_v = np.interp(depth, KNOTS, self.curve_v - self._stretched_v())
        hysteresis_v = np.maximum(np.interp(depth, HYSTERESIS_KNOTS, self._shown[HYSTERESIS]), 0)
        start_v = np.interp(depth, HYSTERESIS_KNOTS, self._model.prior_mean[HYSTERESIS])
        return ocv_v * bool(self._shown_facts[2]), hysteresis_v - start_v

    def _stretched_v(self) -> Floats:
        return self._model.built_in_v(self.scale.soc(KNOTS))

    def show(self) -> None:
        """Bring up to date all that follows from the stored values."""
        ocv_change_v, hysteresis_change_v = self.changes_v(SOCS)
        self.tables.correct(SOCS, ocv_change_v, hysteresis_change_v)
        per_quantity = self._model.terms_per_quantity(self._typical[None], 0.5)[0, :, windows.LOADS]
        terms = per_quantity.dot(self._typical[windows.LOADS])
        learned_v, built_in_v = (
            per_term(0.5, each).dot(terms) for each in (self._shown, self._model.prior_mean)
        )
        self._resistance_scale = float(clamp(learned_v / max(built_in_v, 1e-6), 0.3, 30.0))
        self.progress = self._progress(ocv_change_v)

    def visited(self, soc: Floats) -> Floats:
        """1 where the pack has been, and NaN elsewhere."""
        depth = self.scale.depth(soc)
        shallowest, deepest, studied, _ = self._shown_facts
        return np.where(
            (depth >= shallowest - noises.DETAIL_SOC) & (depth <= deepest) & (studied > 0), 1.0, np.nan
        )

    def _progress(self, ocv_change_v: Floats) -> Learning:
        built_in_v = self._model.built_in_v(SOCS)
        learned_v = (built_in_v + ocv_change_v) * self.visited(SOCS)
        curve = LearnedCurve(*(tuple(values.tolist()) for values in (SOCS, learned_v, built_in_v)))
        studied, capacity_std = self._shown_facts[2:]
        if self._model.is_flat and not self.anchored:
            advice = "Charge to full once. The voltage of LFP says little, so the count needs a start."
            return Learning("starting", advice, curve)
        if studied < _LEARNING_CHARGE:
            advice = "The built-in curve is still in use. Use and recharge the pack as usual."
            return Learning("starting", advice, curve)
        if capacity_std > KNOWN_CAPACITY_STD:
            advice = (
                "The curve is learned where the pack has been. One deeper discharge would show its capacity."
            )
            return Learning("learning", advice, curve)
        if studied < RECENT_CHARGE:
            return Learning("learning", "A few more ordinary cycles will confirm the curve.", curve)
        return Learning(
            "learned", "The pack's curve and capacity are known, and follow it as it ages.", curve
        )
