"""Every published quantity, with its name in MQTT and in Prometheus. These names are a promise."""

from typing import NamedTuple


class Quantity(NamedTuple):
    field: str
    """Of PackState, and of CellStates if `per_cell`."""
    key: str
    digits: int
    metric: str
    description: str
    per_cell: bool = True

    @property
    def key_scale(self) -> int:
        return 100 if self.key.endswith("_percent") else 1


QUANTITIES = (
    Quantity("soc", "soc_percent", 2, "soc_ratio", "State of charge"),
    Quantity("soc_std", "soc_std_percent", 2, "soc_std_ratio", "Standard deviation of the state of charge"),
    Quantity("display_soc", "display_soc_percent", 1, "display_soc_ratio", "Smoothed state of charge", False),
    Quantity("soh", "soh_percent", 1, "soh_ratio", "Capacity over rated capacity"),
    Quantity("capacity_ah", "capacity_ah", 3, "capacity_ah", "Capacity in ampere-hours"),
    Quantity(
        "capacity_std_ah", "capacity_std_ah", 3, "capacity_std_ah", "Standard deviation of the capacity"
    ),
    Quantity("voltage_v", "voltage_v", 4, "voltage_volts", "Voltage"),
    Quantity("current_a", "current_a", 3, "current_amperes", "Current, positive when charging", False),
    Quantity("temperature_c", "temperature_c", 1, "temperature_celsius", "Temperature"),
)
