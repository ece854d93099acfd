"""All that the learning gauge assumes, in one table. Charge is in rated capacities, and currents are in C.

Each figure is a standard deviation unless it is a span, a time or a chance. A walk is the standard deviation
that one unit of its cause adds.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Noises:
    # The count.
    count_walk_per_charge: float = 0.008
    count_walk_per_hour: float = 0.0007
    offset_c: float = 0.0008
    worst_offset_c: float = 0.003
    """Of a cheap sensor. A sloping curve shows the offset soon enough to start from this."""
    offset_walk_per_hour_c: float = 0.00004
    label_walk_per_charge: float = 0.05
    """Stands for the label's error, until the capacity can be learned."""
    full_depth: float = 0.006
    """How far one finished charge is from the next."""

    # What the model cannot explain. Its error is a new one after `error_span` of charge, or `error_hours`.
    error_v: float = 0.003
    error_per_polarisation: float = 0.08
    error_at_freezing_v: float = 0.014
    """It grows with the square of the distance below 15 °C."""
    error_depth: float = 0.005
    error_span: float = 0.06
    error_hours: float = 6.0
    white_share: float = 0.7
    tails: float = 4.0
    """The degrees of freedom of Student's t."""
    first_say: float = 0.07
    """The curve's say against the count at first, as odds."""
    spans_to_trust: float = 3.0
    """After this many spans from full to full, those odds have grown by one."""

    # How a pack may differ from the built-in profile, beside what that profile itself says.
    capacity_likeliest: float = 1.03
    capacity_below: float = 0.12
    capacity_above: float = 0.03
    step_rise_likeliest: float = 0.15
    step_rise: float = 0.12
    """How much higher in SOC an LFP cell's step lies than a new prismatic cell's, as a share."""
    level_v: float = 0.015
    plateau_v: float = 0.003
    fine_v: float = 0.003
    fine_depth: float = 0.02
    """With `fine_v`, how well one cell's curve can be made to lie on another's."""
    sloping_fine_depth: float = 0.04
    """Those cells' knees differ twice as much as LFP's do."""
    curve_span: float = 0.2
    detail_depth: float = 0.025
    detail_v: float = 0.004
    detail_span: float = 0.04
    hysteresis_share: float = 0.5
    fast_resistance_share: float = 1.0
    """Wide, since busbars and contacts count too."""
    slow_resistance_share: float = 0.6
    resistance_shape_share: float = 0.25
    lasting_load_v_per_c: float = 0.04
    light_load_v_per_c: float = 0.15
    curve_v_per_k: float = 0.0002
    resistance_share_per_k: float = 0.015

    # Ageing, which is how the learned profile forgets.
    forgetting: float = 0.7
    """The capacity regression's forgetting factor, for one capacity of charge moved."""
    fade_most_per_charge: float = 0.006
    """Forgetting adds no more doubt than a walk of this size."""
    hidden_fade_per_charge: float = 0.0002
    """Until the knee is seen again, slow fade can pass for a change of the curve. This one adds up."""
    fade_walk_per_charge: float = 0.002
    """Of one cell beside the others, and of the extremes that the pack has reached."""
    curve_walk_per_charge_v: float = 0.0004
    resistance_walk_per_charge: float = 0.01
    fast_resistance_walk_per_charge: float = 0.04

    # Gaps.
    gap_depth: float = 0.02
    gap_c: float = 0.1
    empty_gap_chance: float = 0.8
    """That nothing happened in a gap of an hour or more, until the pack's own habits are known."""
    hysteresis_after_gap: float = 0.8
    slip_chance: float = 0.001
    """That the count has gone wrong unseen, whenever a voltage is four deviations off."""

    # How one cell may differ from the others.
    cell_depth: float = 0.04
    cell_capacity: float = 0.06
    cell_sensor_v: float = 0.002
    cell_resistance_share: float = 0.3
    cell_walk_per_hour: float = 0.0004
    cell_error_share: float = 0.3
    """Most of the model's error is common to all cells."""
