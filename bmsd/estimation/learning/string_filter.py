"""One Kalman filter for the whole string: its depth, its sensor's offset and its curve, all in one state.

Since the curve is a state, its error is known to be the same at every visit, and a repeated voltage is no new
evidence against the count. Where the depth has several explanations, each is a filter with a weight.
"""

import math

import numpy as np

from bmsd.arrays import Floats, clamp
from bmsd.cell.equations import HOURS_PER_DAY, SECONDS_PER_HOUR
from bmsd.estimation import kalman, noises
from bmsd.estimation.learning.mixture import Mixture, median_and_spread
from bmsd.estimation.learning.pack_model import (
    CURVE,
    DEPTH,
    ERROR,
    HISTORY_ERROR,
    HYSTERESIS,
    HYSTERESIS_ERROR,
    KNOTS,
    OFFSET,
    WALL_DEPTH,
    WALL_V,
    Load,
    PackModel,
    basis_at,
    design,
    readings_worth,
)
from bmsd.estimation.learning.windows import HYSTERESIS_SPAN, Window
from bmsd.estimation.stored import Stored, stored_as
from bmsd.estimation.thresholds import ADRIFT_SOC, LOAD_MEMORY_S, RELAXATION_HOURS, SECANT_SOC

MOST_HYPOTHESES = 12
PLACES = np.linspace(0, 1.05, 22)
"""The depths at which a pack is looked for."""

# Gauss-Hermite quadrature, of five points.
_POINTS = np.array([-1, -1, 0, 1, 1]) * np.sqrt(5 + math.sqrt(10) * np.array([1, -1, 0, -1, 1]))
_POINT_WEIGHTS = 4.8 / (_POINTS**4 - 6 * _POINTS**2 + 3) ** 2
_MOMENTS = np.array([_POINT_WEIGHTS, _POINT_WEIGHTS * _POINTS])
COMMIT_CHARGE = 0.25
"""What is learned is aged, and confirmed, once in this much."""
_COUNT = slice(DEPTH, OFFSET + 1)
_TRANSIENT = slice(ERROR, HYSTERESIS_ERROR + 1)


def _padded(values: Floats) -> Floats:
    return np.concatenate([values, np.zeros((MOST_HYPOTHESES - len(values), *values.shape[1:]))])


class StringFilter(Stored):
    STORED = stored_as(
        weight="_stored_weight",
        mean="_stored_mean",
        covariance="_stored_covariance",
        trusted_mean="trusted_mean",
        trusted_covariance="trusted_covariance",
        reference="reference",
        noise_scale="noise_scale",
        by_label="by_label",
        closed_spans="closed_spans",
        counted="_counted",
        is_counting="is_counting",
        unaged="_unaged",
        zero_hours="_zero_hours",
        idle_depth="_idle_depth",
    )

    def __init__(self, model: PackModel) -> None:
        self._model = model
        self.trusted_mean, self.trusted_covariance = model.prior_mean.copy(), model.prior_covariance.copy()
        """What has been confirmed. All that the mixture has learned since is provisional."""
        self.mixture = Mixture.of(self.trusted_mean, model.label_covariance)
        self.reference = model.prior_mean.copy()
        """The curve whose slopes tell the depth. Those of a curve that is still being learned would only
        hand the depth back, as if it were evidence."""
        self.noise_scale = 1.0
        """The variance of the model's error, over what the table of noises expects."""
        self.by_label = model.is_flat
        """Until an LFP pack has been full, its depth is read off the built-in curve, at the label's scale."""
        self.closed_spans = self._counted = 0.0
        self.is_counting = False
        """Whether the depth still rests on the count from an LFP pack's finished charge."""
        self._unaged = self._zero_hours = self._idle_depth = 0.0

    @property
    def _stored_weight(self) -> Floats:
        return _padded(self.mixture.weight)

    @_stored_weight.setter
    def _stored_weight(self, weight: Floats) -> None:
        if count := int(np.count_nonzero(weight)):
            self.mixture = self.mixture.chosen([0] * count)._replace(weight=weight[:count])

    @property
    def _stored_mean(self) -> Floats:
        return _padded(self.mixture.mean)

    @_stored_mean.setter
    def _stored_mean(self, mean: Floats) -> None:
        self.mixture.mean[:] = mean[: len(self.mixture.weight)]

    @property
    def _stored_covariance(self) -> Floats:
        return _padded(self.mixture.covariance)

    @_stored_covariance.setter
    def _stored_covariance(self, covariance: Floats) -> None:
        self.mixture.covariance[:] = covariance[: len(self.mixture.weight)]

    @property
    def likeliest(self) -> tuple[Floats, Floats]:
        index = self.mixture.weight.argmax()
        return self.mixture.mean[index], self.mixture.covariance[index]

    def depth(self) -> tuple[float, float]:
        """And its standard deviation."""
        weight, mean, covariance = self.mixture
        return median_and_spread(weight, mean[:, DEPTH], covariance[:, DEPTH, DEPTH])

    def predict(self, window: Window) -> None:
        weight, mean, covariance = self.mixture
        hours, sensed = window.hours, window.sensed_hours
        mean[:, DEPTH] += mean[:, OFFSET] * sensed - window.charge
        covariance[:, DEPTH] += covariance[:, OFFSET] * sensed
        covariance[:, :, DEPTH] += covariance[:, :, OFFSET] * sensed
        self._counted -= window.charge
        self._age_errors(hours, window.moved)
        covariance[:, DEPTH, DEPTH] += self.count_variance(window.moved, hours)
        covariance[:, DEPTH, DEPTH] += noises.LABEL_WALK_PER_CHARGE**2 * window.moved * self.by_label
        self._allow_for_hidden_load(window)
        for each in (covariance, self.trusted_covariance):
            wandered = each[..., OFFSET, OFFSET] + noises.OFFSET_WALK_PER_HOUR_C**2 * hours
            each[..., OFFSET, OFFSET] = clamp(
                wandered,
                0.0,
                np.maximum(each[..., OFFSET, OFFSET], self._model.prior_covariance[OFFSET, OFFSET]),
            )
        self._unaged += window.moved
        if self._unaged >= COMMIT_CHARGE:
            ageing = self._model.ageing * self._unaged
            covariance += ageing
            self.trusted_covariance += ageing
            self._unaged = 0.0
        # No charge goes in past the wall, nor is any pack outside the table.
        beyond = mean[:, DEPTH] - clamp(
            mean[:, DEPTH], 0.0 if self._model.is_flat else 2 * KNOTS[0], KNOTS[-1]
        )
        if np.count_nonzero(beyond):
            weight *= np.exp(-np.abs(beyond) / (np.sqrt(covariance[:, DEPTH, DEPTH]) + SECANT_SOC)) + 1e-9
            weight /= weight.sum()
            mean[:, DEPTH] -= beyond

    def _allow_for_hidden_load(self, window: Window) -> None:
        """A current that reads exactly zero for days may hide a load in the sensor's dead band."""
        _, mean, covariance = self.mixture
        self._zero_hours = (self._zero_hours + window.hours) * (not window.sensed_hours)
        hidden_hours = self._zero_hours - HOURS_PER_DAY
        if hidden_hours <= 0:
            self._idle_depth = float(mean[:, DEPTH].min())
            return
        # The load lasts, so the doubt grows with the whole time. It never fills the pack.
        covariance[:, DEPTH, DEPTH] += 2 * noises.GOOD_OFFSET_C**2 * hidden_hours * window.hours
        mean[:, DEPTH] = np.maximum(mean[:, DEPTH], self._idle_depth)

    def count_variance(self, moved: float, hours: float) -> float:
        return noises.COUNT_WALK_PER_CHARGE**2 * moved + noises.COUNT_WALK_PER_HOUR**2 * hours

    def _age_errors(self, hours: float, moved: float) -> None:
        _, mean, covariance = self.mixture
        kept = np.exp(
            [
                -readings_worth(moved, hours),
                -hours * SECONDS_PER_HOUR / LOAD_MEMORY_S,
                -moved / HYSTERESIS_SPAN,
            ]
        )
        mean[:, _TRANSIENT] *= kept
        covariance[:, _TRANSIENT] *= kept[:, None]
        covariance[:, :, _TRANSIENT] *= kept
        kalman.diagonal(covariance)[:, _TRANSIENT] += (1 - kept**2) * (1, 1e-9, 1e-4)
        # What the last load left behind may relax further than the model knows, in a gap or in plain sight.
        variance = covariance[:, HYSTERESIS_ERROR, HYSTERESIS_ERROR]
        variance -= math.expm1(-hours / RELAXATION_HOURS) * np.maximum(
            noises.HYSTERESIS_AFTER_GAP**2 - variance, 0
        )

    def correct(self, load: Load) -> float:
        """Returns the square of how many deviations the voltage was off, for the likely hypotheses."""
        model, (weight, mean, covariance) = self._model, self.mixture
        depth, depth_variance = mean[:, DEPTH] + load.later_charge, covariance[:, DEPTH, DEPTH]
        # The line through the curve spans the depth's own doubt: a tangent would trust every wiggle.
        width = np.sqrt(depth_variance + SECANT_SOC**2)
        rows = design(depth[:, None] + width[:, None] * _POINTS, load.terms)
        points_v = rows.dot(self.reference)
        jacobian, rise = (_MOMENTS @ rows).transpose(1, 0, 2)
        middle_v, rise_v = _MOMENTS.dot(points_v.T)
        bend_variance = np.maximum(((points_v - middle_v[:, None]) ** 2).dot(_POINT_WEIGHTS) - rise_v**2, 0)
        line_variance = bend_variance + np.vecdot(
            rise, rise @ (model.label_covariance if self.by_label else self.trusted_covariance)
        )
        error_variance = model.error_variance(rise_v / width, load.terms) * self.noise_scale
        jacobian[:, ERROR], jacobian[:, HISTORY_ERROR] = np.sqrt(error_variance), model.history_v_per_c
        jacobian[:, HYSTERESIS_ERROR] = basis_at(depth)[:, HYSTERESIS].dot(self.reference[HYSTERESIS])
        innovation_v = load.voltage_v - np.vecdot(jacobian, mean)
        jacobian[:, DEPTH] = rise_v / width

        cross = (covariance @ jacobian[..., None])[..., 0]
        line_variance *= depth_variance / width**2
        noise_variance = error_variance / load.share + line_variance
        variance = np.vecdot(jacobian, cross) + noise_variance
        surprise = innovation_v**2 / variance
        # How sharply a hypothesis predicts counts once for each stretch of the curve, however long the stay.
        on_curve = (1 + surprise / noises.TAILS) ** (-(noises.TAILS + 1) / 2)
        on_curve *= (noise_variance / variance) ** (min(load.new_ground / load.share, 1) / 2)
        on_curve /= (error_variance + line_variance) ** (load.new_ground / 2)
        on_wall = model.is_flat * (innovation_v > 0) * np.exp(-np.maximum(depth, 0) / WALL_DEPTH)
        likelihood = np.maximum(on_curve, on_wall / WALL_V**load.new_ground) + 1e-100
        believed = on_curve / likelihood
        # A curve from a cycle or two may overrule the count only as far as it has earned.
        odds = noises.FIRST_SAY * (1 + self.closed_spans) ** 2
        earned = odds / (1 + odds) if self.is_counting else 1.0
        weight *= (likelihood / likelihood.max()) ** earned
        weight /= weight.sum()
        gain = cross * (believed / variance / np.maximum(surprise / noises.TAILS, 1))[:, None]
        learned = gain[:, :, None] * cross[:, None, :]
        gain[:, _COUNT] *= earned
        learned[:, _COUNT, _COUNT] *= earned * (2 - earned)  # Brink's partial update
        mean += gain * innovation_v[:, None]
        covariance -= learned
        self.is_counting &= bool(weight[np.abs(mean[:, DEPTH] - self._counted) < ADRIFT_SOC].sum() > 0.2)
        self._counted = float(mean[weight.argmax(), DEPTH]) if weight.max() > 0.9 else self._counted
        return float(weight.dot(surprise * believed))

    def reduce(self) -> None:
        self.mixture = self.mixture.reduced(MOST_HYPOTHESES)

    def is_sound(self) -> bool:
        weight, mean, covariance = self.mixture
        total = float(weight.sum() + mean.sum() + self.trusted_mean.sum() + self.trusted_covariance.sum())
        return math.isfinite(total + covariance.sum()) and bool((covariance[:, DEPTH, DEPTH] > 0).all())

    def trust_all(self) -> None:
        self.trusted_mean, self.trusted_covariance = (values.copy() for values in self.likeliest)

    def assume_curve(self, curve_v: Floats) -> None:
        """Before anything has been learned."""
        self.reference[CURVE] = curve_v

    def restart(self, anchored: bool) -> None:
        """From what is trusted."""
        if not np.isfinite(self.trusted_covariance + self.trusted_mean + self.reference).all():
            self.trusted_mean, self.reference = self._model.prior_mean.copy(), self._model.prior_mean.copy()
            self.trusted_covariance, self.noise_scale = self._model.prior_covariance.copy(), 1.0
        by_label = self._model.is_flat and not anchored
        self.mixture = Mixture.of(
            self.trusted_mean, self._model.label_covariance if by_label else self.trusted_covariance
        )
        self.by_label = by_label

    def place(self, depth: float, std: float) -> None:
        self.mixture, self._zero_hours = self.mixture.merged(), 0.0
        kalman.free_state(*self.mixture[1:], np.ones(1, bool), DEPTH, depth, std)

    def shift(self, depth: float) -> None:
        self.mixture.mean[:, DEPTH] += depth
        self._counted += depth

    def place_at_full(self) -> None:
        self.place(0.0, noises.ERROR_SOC)
        self.is_counting, self._counted = True, 0.0

    def rest_through(self, hours: float, charge: float, charge_std: float, history_c: float) -> None:
        """A gap, in which about this `charge` went in."""
        self._age_errors(hours, 0.0)
        _, mean, covariance = self.mixture
        mean[:, DEPTH] -= charge
        variance = kalman.diagonal(covariance)
        variance[:, DEPTH] += charge_std**2 + self.count_variance(0.0, hours) / 4
        variance[:, HISTORY_ERROR] += history_c**2

    def branch(self, stay_chance: float, chances: Floats, history_c: float) -> None:
        """Either the depth stands, or the pack is at one of PLACES, with these `chances`."""
        self._zero_hours = 0.0
        places = np.flatnonzero(chances > 1e-3 * chances.max())
        moved = self.mixture.merged().chosen([0] * len(places))
        depth_std = np.where(self._model.is_flat & (places == 0), SECANT_SOC, noises.DETAIL_SOC)
        for state, value, std in (
            (DEPTH, PLACES[places], depth_std),
            (ERROR, 0.0, 1.0),
            (HISTORY_ERROR, 0.0, history_c),
            (HYSTERESIS_ERROR, 0.0, noises.HYSTERESIS_AFTER_GAP),
        ):
            kalman.free_state(moved.mean, moved.covariance, np.ones(len(places), bool), state, value, std)
        moved.weight[:] = (1 - stay_chance) * chances[places] / chances[places].sum()
        self.mixture.weight[:] *= stay_chance
        self.mixture = self.mixture.joined(moved) if stay_chance else moved
