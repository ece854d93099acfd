"""What both gauges assume. Currents are in C, and each deviation is of an SOC unless it says otherwise."""

WINDOW_S = 300.0
"""The capacity is updated once in this time."""
KNOWN_CAPACITY_STD = 0.06
"""An SOH is published once its deviation is this small."""
SHOULDER_SOC = 0.27
"""Below it an LFP curve slopes, and is much alike in new and worn cells."""

GUESS_STD = 0.15
TOLD_CHANCE = 0.99
"""That an SOC set by hand, or carried over from another config, is right."""
UNKNOWN_CURRENT_C = 1.0
"""The deviation of the current in a gap."""
MEANINGLESS_STD = 0.3
"""Wider than "anywhere from empty to full"."""

UNSEEN_DRAIN_C, UNSEEN_DRAIN_AFTER_HOURS = 0.001, 24.0
"""What a sensor may miss in a pack that has been idle for that long."""
BALANCER_WALK_PER_HOUR = 0.005
"""While a cell's balancer is known to be on."""
STRING_WALK_PER_CHARGE = 0.02
"""Strings in parallel do not share the current evenly."""
OUTLIER_SIGMAS = 3.0
LEAST_SLOPE_V = 1e-3
