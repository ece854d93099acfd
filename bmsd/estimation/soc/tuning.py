"""The filters' settings: one set for all cells. Currents are C-rates, and spans are in SOC."""

from dataclasses import dataclass

from bmsd.cell.equations import SECONDS_PER_DAY


@dataclass(frozen=True)
class Tuning:
    guess_right_chance: float = 0.1
    right_guess_std: float = 0.012
    parked_right_chance: float = 0.8
    """That a pack which fell silent at rest was neither charged nor used."""
    parked_drain_c: float = 0.0001
    guess_wrong_chance: float = 0.1
    history_std_c: float = 0.08
    """Standard deviation of the current before the first reading, beside that reading's own."""
    history_lean: float = 0.3
    """The share of the first current, up to 1 C, that has probably been flowing for some time."""
    hysteresis_lean: float = 0.7
    """While the branch is in doubt, a cell that is discharging has probably been discharging."""
    resting_lean: float = 0.3
    """So has one that is first seen at rest, as most charges go on until full. Not after a gap, as
    unwatched packs are often being charged."""

    counting_noise: float = 0.004
    """SOC's random walk over one capacity of charge moved."""
    drift_per_hour: float = 0.0003
    """SOC's random walk over an hour: self-discharge and balancers."""
    capacity_std: float = 0.063
    capacity_span: float = 5.0
    offset_std_c: float = 0.0087
    offset_time_s: float = 7 * SECONDS_PER_DAY
    zero_time_s: float = 60.0
    """A reading that stays next to zero for this long shows that the sensor's offset is no larger."""

    fast_resistance_std: float = 0.8
    """Wide, since busbars and contacts count too; every change of current reveals it."""
    slow_resistance_share: float = 0.43
    resistance_per_fade: float = 0.63
    resistance_span: float = 3.0
    shape_span: float = 30.0

    ocv_error_span: float = 0.69
    """Net charge after which the error of the OCV curve is a new one."""
    load_error_span: float = 0.0024
    load_error_per_residual: float = 0.5
    load_error_per_slow_voltage: float = 0.021
    load_error_per_hysteresis: float = 0.07
    residual_share_at_rest: float = 0.06
    full_residual_c: float = 0.27
    branch_error: float = 0.18
    """Error of an RC pair's current, as a share of the recent current."""
    branch_error_per_resistance_std: float = 0.11

    # Measurement noise at 1 Hz. Far above the sensor's, because model error is not white.
    noise_per_residual: float = 6.0
    noise_per_polarisation: float = 0.11
    noise_per_ocv_std: float = 6.1
    noise_per_bend: float = 9.5
    least_secant: float = 0.02

    # A fitted profile whose resistance is far off is another cell's, and so may its OCV be.
    foreign_log_resistance: tuple[float, float] = (0.65, 0.95)
    foreign_ocv_std_v: float = 0.1

    outlier_sigmas: float = 4.0
    contradiction_sigmas: float = 4.0
    contradiction_time_s: float = 60.0
    knee_shift: float = 0.015
    """Near a knee, a voltage that this much SOC would explain contradicts nothing."""
