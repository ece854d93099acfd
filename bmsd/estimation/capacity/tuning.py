"""The capacity estimate's settings: one set for all cells. Charge is in rated capacities, currents in C."""

FORGETTING = 0.1
"""The forgetting factor, for one capacity of charge moved."""
FADE_NOISE, FADE_NOISE_OF_SPANS = 0.004, 0.025
"""Forgetting adds no more doubt than a random walk of this size. The second adds to it after a span."""
SPAN_MEMORY = 4.0
WINDOWS_BESIDE_A_SPAN = 0.001
"""Their weight just after a span from full to the knee, which owes nothing to the curve's shape."""
DISTORTION_PER_FADE = 0.025
"""A worn cell's curve is not just the new one, shrunk."""
LEAST_STD = 0.004
CURVE_STD, CURVE_STD_PER_FADE = 0.008, 0.21
"""Of a capacity that rests on the curve's shape."""

# Lithium that an LFP cell loses cuts its curve off at the top and leaves the rest as it was, so only a span
# from full down to the slope near empty shows it.
WINDOWS_ON_A_PLATEAU = 0.03
"""Their weight, beside rests and finished charges."""
LOST_TOP_STD = 0.075
"""The part of PRIOR_STD that is lost in that way, rather than by the whole curve shrinking."""
LOST_TOP_NOISE = 0.005
"""Its random walk, beside FADE_NOISE."""
LOST_TOP_FADES = (0.8, 0.95)
"""The SOC over which that shift of the curve dies away: the knee at full stays at full."""

PRIOR_STD = 0.15
OFFSET_STD_C = 0.0069
ROGUE_OFFSET_STD_C = 0.01
"""A few sensors are much further off. The error bar allows for that, though the estimate does not."""
OFFSET_WANDER_C_PER_HOUR = 1e-5
COUNTING_NOISE = 0.003
LEAK_NOISE_PER_HOUR = 0.0003

# What may be lastingly unlike the profile, and the charge moved after which it may be unlike it anew.
FAST_RESISTANCE_STD = 0.37
SLOW_RESISTANCE_STD = 0.075
RESISTANCE_SHAPE_STD = 0.15
RESISTANCE_SPAN = 12.0
RESISTANCE_SPAN_K = 40.0
HYSTERESIS_STD = 0.3
OCV_ERROR_SHARE = 0.67
LEAST_OCV_ERROR_V = 0.002
OCV_SPAN = 71.0
LEAST_DISTORTION = 0.00088
DISTORTION_SPAN = 5.9
MIDDLE_DISTORTION = 0.97
EMPTY_END, FULL_END = 0.094, 0.03
"""The SOC over which a distortion dies away at each end."""

# The noise of one window's voltage.
NOISE_PER_RESIDUAL = 0.89
NOISE_PER_POLARISATION = 0.045
NOISE_PER_HYSTERESIS = 0.2
NOISE_PER_OCV_STD = 0.088
NOISE_PER_UNFITTED_K_V = 0.0005
"""For each kelvin beyond the temperatures that the profile was fitted at."""
NOISE_PER_HISTORY = 0.5
LEAST_NOISE_V = 0.002
SOC_NOISE = 0.0022
SOC_NOISE_PER_FADE = 0.034
SOC_NOISE_IN_KNEE = 0.5
"""As a share of the SOC that is left."""
INDEPENDENT_SPAN = 0.059
"""A window counts in full only if the SOC has moved this far: the model's error is much the same nearby."""
REST_NOISE_FACTOR = 0.25
"""On the variance, at a rest."""

KNEE_SOC = 0.06
KNEE_BEND = 5.0
"""The root by which the resistances' last rise is crowded toward empty."""
SYSTEMATIC_SHARE = 1.8
"""The least error bar, over what the lasting errors of the zones seen so far would give."""
