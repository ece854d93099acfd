"""The filters' settings: one set for all cells. Currents are C-rates, and spans are in SOC."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    guess_std: float = 0.15
    guess_wrong_chance: float = 0.1
    unknown_current_c: float = 1.0
    """Standard deviation of the current in a gap."""
    history_std_c: float = 0.3
    """Standard deviation of the current before the first reading."""

    counting_noise: float = 0.003
    """SOC's random walk over one capacity of charge moved."""
    drift_per_hour: float = 0.0003
    """SOC's random walk over an hour: self-discharge and balancers."""
    capacity_std: float = 0.1
    capacity_span: float = 5.0
    offset_std_c: float = 0.012
    offset_time_s: float = 7 * 86400.0
    resistance_span: float = 3.0
    resistance_correlation: float = 0.7

    error_span: float = 0.3
    """Net charge after which the model's voltage error is a new one."""
    error_per_residual: float = 1.0
    branch_error: float = 0.15
    """Error of an RC pair's current, as a share of the recent current."""
    noise_per_residual: float = 6.0
    """Measurement noise at 1 Hz. Far above the sensor's, because model error is not white."""
    noise_per_polarisation: float = 0.3

    outlier_sigmas: float = 4.0
    contradiction_sigmas: float = 4.0
    contradiction_time_s: float = 60.0
