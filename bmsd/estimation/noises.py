"""The noises of every estimate, in one table. Charge is in rated capacities, and currents are in C.

Each figure is a standard deviation unless it is a span or a chance. A walk is the standard deviation that one
unit of its cause adds. A span is the charge after which an error is a new one. A share is relative.
"""

# The count.
COUNT_WALK_PER_CHARGE = 0.007
COUNT_WALK_PER_HOUR = 0.0005
STRING_WALK_PER_CHARGE = 0.02  # strings in parallel do not share the current evenly
BALANCER_WALK_PER_HOUR = 0.005  # while a cell's balancer is on
SELF_DISCHARGE_C = 0.0001
GOOD_OFFSET_C = 0.001  # of a good current sensor, and what its dead band may hide
USUAL_OFFSET_C = 0.007  # what a capacity is estimated with; its error bar allows for the next
ROGUE_OFFSET_C = 0.01  # of a bad one
SENSOR_GAIN = 0.02
OFFSET_WALK_PER_HOUR_C = 0.00004
LEAK_DAYS = 7.0  # after which a fitted cell's offset, which includes leaks and unseen loads, is a new one
LABEL_WALK_PER_CHARGE = 0.05  # stands for the label's error, until the capacity can be learned

# Starts and gaps.
GUESS_SOC = 0.15  # of an `initial_soc`
GUESS_CHANCE = 0.5  # that it is even that good
TOLD_SOC = 0.02  # of an SOC set by hand
TOLD_CHANCE = 0.99  # that it, or one carried over from another config, is right
EMPTY_GAP_CHANCE = 0.8  # that nothing happened in a long gap, until the pack's own habits are known
SLIP_CHANCE = 0.001  # that the count has gone wrong unseen, whenever a voltage refutes it
UNUSUAL_ODDS = 0.3  # that in a gap a pack stayed nearly empty, or went deeper than it ever had
UNKNOWN_CURRENT_C = 1.0  # at any one moment of a gap
UNSEEN_LOAD_C = 0.1  # on average over it
WIDEST_GAP_SOC = 0.4  # however long it is
HYSTERESIS_AFTER_GAP = 0.8  # as a share, also after a long rest
LEAN_SHARE = 0.5  # of the first current and its hysteresis, which have probably been there for some time

# What no model explains.
SENSOR_V = 0.0015
ERROR_V = 0.0035
ERROR_SOC = 0.005  # how well one place on the curve repeats, a finished charge included
ERROR_PER_POLARISATION = 0.08  # over a window
ERROR_PER_HYSTERESIS = 0.2
MOMENTARY_ERROR_PER_POLARISATION = 0.15  # in a single reading
ERROR_AT_FREEZING_V = 0.014  # of a built-in profile; it grows with the square of the cold
ERROR_SPAN = 0.06
OCV_ERROR_SPAN = 1.0  # of a fitted curve
LOAD_ERROR_PER_RESIDUAL = 0.5  # the part of a fit's residual that outlasts a reading
LOAD_ERROR_SPAN = 0.005
FULL_RESIDUAL_C = 0.4  # the load at which all of that residual shows
CHANGE_ERROR_PER_RESIDUAL = 0.2  # the part that shows in a change of voltage
CHANGE_ERROR_PER_DRIFT = 0.5  # of what the curve and the RC pairs add to that change
PULSE_SHARE = 0.015  # of a pulse's voltage drop, even where the resistances are known
TIMING_STEPS = 1.5  # of when a reading was taken: half a step, but alike in several running
TAILS = 4.0  # the degrees of freedom of Student's t
NOISE_SCALES = (0.3, 100.0)  # how far a variance may be adapted: part of the error is too slow to show
FIRST_SAY = 0.07  # a new curve's say against the count, as odds

# How a pack's capacity may differ from its label, and its curve from its profile.
CAPACITY_BELOW = 0.12
CAPACITY_ABOVE = 0.03  # which is also how far above the label it is likeliest
CAPACITY_UNKNOWN = 0.15  # the same, as one Gaussian
CAPACITY_PER_UNSEEN_SOC = 0.21  # when it rests on the curve's shape, for the SOC never reached or lost
STEP_RISE_LIKELIEST = 0.15  # how much higher an LFP cell's step lies than a new prismatic cell's, as a share
STEP_RISE = 0.12
LEVEL_V = 0.015  # of the whole curve, with the voltage sensor's offset
CURVE_SPAN = 0.2
DETAIL_SOC = 0.025  # how well one cell's curve can be made to lie on another's
DETAIL_SPAN = 0.04
KNEE_DETAIL_SOC = 0.04  # the same for sloping curves, whose knees differ more
ANOTHER_CELL_V = 0.03  # of a profile that was fitted to a cell of another size
FOREIGN_CELL_V = 0.1  # of one whose resistance shows it to be another cell's
CURVE_V_PER_K = 0.0002

# How its resistance may differ.
FAST_RESISTANCE_SHARE = 1.0  # wide, since busbars and contacts count too
POLARISATION_SHARE = 0.5  # of the slower terms, and of hysteresis
LOCAL_RESISTANCE_SHARE = 0.3  # from one SOC, or one cell, to another
LASTING_LOAD_V_PER_C = 0.04  # laboratory records, which are short and hard, show little of these two
LIGHT_LOAD_V_PER_C = 0.15
RESISTANCE_SHARE_PER_K = 0.015
RESISTANCE_SPAN_K = 20.0
# Shares of a pulse's drop: of the whole before and after it has been measured, and then of the ohmic term,
# the charge transfer and the RC pairs. The profile is either the cell's own or another's.
OWN_RESPONSE = (0.4, 0.04, 0.04, 0.1, 0.2)
BORROWED_RESPONSE = (1.2, 0.2, 0.3, 0.7, 0.7)

# Ageing.
FORGETTING = 0.3  # the capacity regressions' forgetting factor, for one capacity of charge moved
FADE_WALK_PER_CHARGE = 0.005  # forgetting adds no more doubt than this
SPANNED_FADE_WALK_PER_CHARGE = 0.025  # and this more, while spans from full to the knee keep coming
HIDDEN_FADE_PER_CHARGE = 0.0002  # until the knee is seen again, it can pass for a change of the curve
DISTORTION_PER_FADE = 0.04  # a worn cell's curve is not just the new one, shrunk
RESISTANCE_PER_FADE = 0.6
CURVE_WALK_PER_CHARGE_V = 0.0004
RESISTANCE_WALK_PER_CHARGE = 0.03

# How one cell may differ from the others.
CELL_SOC = 0.04
CELL_CAPACITY = 0.06  # also from the cell that a profile was fitted to
CELL_ERROR_SHARE = 0.3  # most of the model's error is common to all cells
LEAK_PER_DAY = 0.01
DRIFT_WALKS_PER_DAY = (0.002, 0.001, 0.0002)  # of its lead in SOC, its capacity and its leak
UNSEEN_SOC = 0.05  # of a cell that has lost its voltage, or whose SOC was kept through a change of config
LEAP_SHARE = 0.2  # of a lasting surprise, as after one cell was charged on its own
