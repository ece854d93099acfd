"""The capacity that a learned curve implies: how far the chemistry's curve must be stretched to lie on it."""

from typing import NamedTuple, TypeVar

import numpy as np

from bmsd.arrays import Floats
from bmsd.estimation import noises
from bmsd.estimation.learning.pack_model import CAPACITIES, CURVE, KNOTS, PackModel, alike
from bmsd.estimation.thresholds import MEANINGLESS_STD, SECANT_SOC

_SHIFTS = np.linspace(-0.18, 0.36, 28)
_OVERRULED = 1e-4
_LEAST_NEWS = 0.1
_TAILS = 30.0
_Depth = TypeVar("_Depth", float, Floats)


class Scale(NamedTuple):
    """soc = at_zero - per_depth * depth, with the covariance of those two."""

    at_zero: float = 1.0
    per_depth: float = 1.0
    at_zero_variance: float = 0.0
    covariance: float = 0.0
    per_depth_variance: float = 0.0

    def soc(self, depth: _Depth) -> _Depth:
        return self.at_zero - self.per_depth * depth

    def depth(self, soc: Floats) -> Floats:
        return (self.at_zero - soc) / self.per_depth

    def soc_variance(self, depth: float) -> float:
        return max(self.at_zero_variance - depth * (2 * self.covariance - depth * self.per_depth_variance), 0)


class Hints(NamedTuple):
    """What bears on the scale beside the curve's shape."""

    shallowest: float = float(KNOTS[-1])
    deepest: float = 0.0
    depth: float = 0.0
    soc: float = 0.0
    soc_std: float = np.inf
    """That the SOC at that depth was this, by the owner's word or the charger's."""
    capacity: float = 1.0
    capacity_std: float = np.inf
    """From before a change of config or release."""
    empty: float = 1.0
    empty_std: float = np.inf
    """The depth at which the pack is empty, by the times that it came close."""


class _Candidates:
    """Each capacity, with each place of the LFP step if full is at depth 0, or else each depth of full."""

    def __init__(self, model: PackModel, anchored: bool) -> None:
        self.capacity, shift = (grid.ravel() for grid in np.meshgrid(CAPACITIES, _SHIFTS))
        self.top = shift * (not anchored)
        self.empty = self.top + self.capacity
        stretch = self.capacity * (1 + shift * anchored)
        self.curves_v = model.built_in_v((self.empty[:, None] - KNOTS) / stretch[:, None])
        self.lines = np.array([self.empty / self.capacity, 1 / self.capacity])
        self.log_prior = np.tile(np.log(model.capacity_chance), len(_SHIFTS))
        rise = (shift - noises.STEP_RISE_LIKELIEST) / noises.STEP_RISE
        self.log_prior -= (rise / 1.8) ** 6 if anchored else 0.5 * (shift / MEANINGLESS_STD) ** 2


def _log_hint(apart: Floats, std: float) -> Floats:
    return np.log(np.exp(-0.5 * np.square(apart / std)) + (1 - noises.TOLD_CHANCE))


class CurveMatch:
    def __init__(self, model: PackModel) -> None:
        self._model = model
        self._candidates = _Candidates(model, anchored=model.is_flat)
        self._whitening = np.linalg.inv(np.linalg.cholesky(model.prior_covariance[CURVE, CURVE]))

    def match(self, mean: Floats, covariance: Floats, hints: Hints, before: Scale) -> tuple[Scale, Floats]:
        """Also the curve: the learned one where the pack has been, and the stretched built-in one beyond."""
        candidates, curve_v, doubt = self._candidates, mean[CURVE], covariance[CURVE, CURVE]
        # Divide the filter's prior out, which leaves what the pack itself has shown.
        left, directions = np.linalg.eigh(self._whitening @ doubt @ self._whitening.T)
        news = left < 1 - _LEAST_NEWS
        left, seen = np.maximum(left[news], 0), directions.T[news] @ self._whitening
        start_v = self._model.prior_mean[CURVE]
        shown = seen.dot(start_v) + seen.dot(curve_v - start_v) / (1 - left)
        apart = shown - candidates.curves_v @ seen.T
        unlike = self._unlike(curve_v, before) @ seen.T
        precision = np.linalg.inv(seen @ unlike + np.diag(left / (1 - left)))
        distance = np.vecdot(apart @ precision, apart)

        log_chance = candidates.log_prior - (_TAILS + len(left)) / 2 * np.log1p(distance / _TAILS)
        for beyond in (hints.deepest - candidates.empty, candidates.top - hints.shallowest):
            log_chance += np.log(_OVERRULED + (1 - np.tanh(beyond / SECANT_SOC - 1)) / 2)
        log_chance += _log_hint(candidates.lines.T.dot((1, -hints.depth)) - hints.soc, hints.soc_std)
        log_chance += _log_hint(candidates.capacity - hints.capacity, hints.capacity_std)
        # The knee was seen in this pack, so another cell's curve may not overrule it.
        log_chance -= (
            _TAILS / 2 * np.log1p(((candidates.empty - hints.empty) / hints.empty_std) ** 2 / _TAILS)
        )
        chance = np.exp(log_chance - log_chance.max())
        chance /= chance.sum()
        # Near the mode: the mean would follow the long tail of worn packs, and read a new one low.
        peak = chance * chance * chance
        peak /= peak.sum()
        line = candidates.lines.dot(peak)
        spread = candidates.lines - line[:, None]
        # As for a Gaussian, whose square has half its variance. The far tails would swamp the rest.
        (first, both), (_, second) = (2 * spread * chance**2 @ spread.T / chance.dot(chance)).tolist()
        best_v = peak.dot(candidates.curves_v) + unlike @ precision.dot(peak.dot(apart))
        return Scale(float(line[0]), float(line[1]), first, both, second), best_v

    def _unlike(self, curve_v: Floats, scale: Scale) -> Floats:
        """How a cell's curve may differ from the built-in one, once that has been stretched to suit it."""
        model, ones = self._model, np.ones(len(KNOTS))
        slope_v, soc = np.gradient(curve_v, KNOTS), scale.soc(KNOTS)
        fine = alike(noises.ERROR_V * ones, noises.DETAIL_SPAN / 2) + alike(
            (noises.DETAIL_SOC if model.is_flat else noises.KNEE_DETAIL_SOC) * slope_v, noises.CURVE_SPAN / 2
        )
        if not model.is_flat:
            return fine + model.between_cells(soc)
        return fine + alike(noises.ERROR_V * ones, noises.CURVE_SPAN) + noises.LEVEL_V**2
