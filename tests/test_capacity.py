import numpy as np
import pytest

from bmsd.estimation.capacity import CapacityEstimator

NO_REST = np.zeros(2, bool)


def cycle(estimator, health, cycles, depth=0.8, soc_std=0.01, offset_c=0.0):
    """Cycle down from full at C/2, telling the SOC with noise."""
    noise, removed = np.random.default_rng(0), 0.0
    steps = round(depth * health.min() * 120)
    for rate_c in ([-0.5] * steps + [0.5] * steps) * cycles:
        removed -= rate_c / 60
        soc = 1 - removed / health + noise.normal(0, soc_std, 2)
        estimator.step(60, rate_c + offset_c, (soc, np.full(2, soc_std**-2)), NO_REST)


@pytest.mark.parametrize("offset_c", [0, 0.02])
def test_is_biased_neither_by_noise_nor_by_a_sensor_offset(offset_c):
    estimator, health = CapacityEstimator(2, 0.005), np.array([0.8, 0.95])
    cycle(estimator, health, 4, soc_std=0.015, offset_c=offset_c)
    assert estimator.known.all()
    # The rated capacity still pulls a little, as it should while the error bar is 3 points.
    assert estimator.ratio == pytest.approx(health, abs=0.02)
    assert np.all(np.abs(estimator.ratio - health) < estimator.ratio_std / 2)


def test_forgets_so_that_it_follows_ageing():
    estimator = CapacityEstimator(2, 0.005)
    cycle(estimator, np.full(2, 1.0), 30)
    cycle(estimator, np.full(2, 0.9), 30)
    assert estimator.ratio == pytest.approx([0.9, 0.9], abs=0.01)


def test_shallow_cycles_leave_it_unknown_however_many():
    estimator = CapacityEstimator(2, 0.015)
    cycle(estimator, np.full(2, 0.8), 100, depth=0.08)
    assert not estimator.known.any()


def test_charge_that_moved_in_a_gap_is_not_taken_for_capacity():
    estimator = CapacityEstimator(2, 0.005)
    for _ in range(6):
        for step in range(1, 71):
            estimator.step(60, -0.5, (np.full(2, 0.9 - step / 120 / 0.85), np.full(2, 1e4)), NO_REST)
        estimator.step(7200, np.nan, None, NO_REST)
    assert estimator.ratio == pytest.approx([0.85, 0.85], abs=0.02)
