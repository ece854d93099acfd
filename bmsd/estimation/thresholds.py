"""The sizes that several stages judge by. Currents are in C, and charge is in rated capacities."""

# How many deviations off a value is when it is unlikely, when it is weighted down, and when it is refuted.
UNLIKELY_SIGMAS = 2.0
OUTLIER_SIGMAS = 3.0
REFUTING_SIGMAS = 4.0
IN_A_ROW = 3
"""Readings that have to agree, since one bad frame can reach into two steps."""

LAG_S = 3.5
"""A BMS's voltages may be this much older than the current that they come with."""
LOOK_S = 9.5
"""Means over this long are hardly shifted by that."""
SCAN_S = 30.0
"""The slowest BMS has renewed all its readings."""
TRANSIENT_S = 60.0
"""Braking, a halt or a cloud is over, and so is the voltage's quick answer to it."""
WINDOW_S = 300.0
"""The capacity is updated once in this time, and the present load is the mean over it."""
LONGEST_ROW_S = WINDOW_S + SCAN_S
"""Between a logger's rows. More is a gap in its voltages."""
LASTING_S = 600.0
"""A rest or a finding that has held for this long is no passing one."""
LOAD_MEMORY_S = 1800.0
"""About how long a load goes on, and how long the voltage shows it afterwards."""
RELAXATION_HOURS = 6.0
"""After which a resting cell's voltage has all but stopped moving."""

IDLE_C = 0.004
"""A smaller current may be only a cheap sensor's offset."""
FLOWING_C = 0.02
"""No sensor's offset or noise is as large."""
REST_RATE_C = 0.03
TYPICAL_LOAD_C = 0.2

WINDOW_CHARGE = 0.015
"""Every cell's voltage answers this much."""
RECENT_CHARGE = 4.0
"""A few cycles, over which a cell stays as it is."""
LASTING_CHARGE = 40.0
"""After which ageing has made it another."""

KNEE_SOC = 0.06
"""The last fall of the curve, which is much alike in all cells."""
NEARLY_EMPTY_SOC = 0.15
SHOULDER_SOC = 0.27
"""Below it an LFP curve slopes, and is much alike in new and worn cells."""
NEARLY_FULL_DEPTH = 0.05

SECANT_SOC = 0.01
"""The least span over which a curve's slope is taken, or a curve is matched."""
ADRIFT_SOC = 0.1
"""An SOC that is this far off, or this unsure, is not the count's any more."""
MEANINGLESS_STD = 0.3
"""Wider than "anywhere from empty to full"."""
KNOWN_CAPACITY_STD = 0.06
"""An SOH is published once its deviation is this small."""
SOC_PER_CHARGE_RANGE = (0.5, 5.0)
"""No pack has more than twice its label's capacity, or is in use with under a fifth."""
MOST_MISSING_SHARE = 0.25
"""Of a string's cells. With more, the others do not speak for it."""

RESOLUTION_V = 0.001
"""Of the best BMS."""
CLEAR_MOVE_V = 0.025
"""More than noise, resolution or an LFP plateau explain."""
FAR_V = 0.055
"""A light load leaves no cell this far from its learned curve."""
LEAST_SLOPE_V = 1e-3
KNEE_SLOPE_V = 20.0
"""For each unit of SOC, past the end of a curve."""
LEAST_RESISTANCE_SHARE = 0.25
"""A voltage that has stuck must not pass for a cell without resistance."""
WARMING_K_PER_S = 0.02
"""The fastest that a sound cell's inside changes."""
