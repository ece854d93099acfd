"""A pack's mode, by the quantities that its sources have."""

from collections.abc import Mapping
from typing import Generic, TypeVar

from bmsd.estimation.spec import Voltages
from bmsd.inputs.quantity import Quantity

EXTREMES = (Quantity.LOWEST_VOLTAGE, Quantity.HIGHEST_VOLTAGE)

_UNUSED = {
    "cells": EXTREMES,
    "min_max": (Quantity.BALANCING,),
    "pack_voltage": (*EXTREMES, Quantity.BALANCING),
}

T = TypeVar("T")


class Supply(Generic[T]):
    """Where each quantity comes from, less those that the mode has no use for."""

    def __init__(self, offered: Mapping[Quantity, T]) -> None:
        self.voltages: Voltages = "cells"
        if Quantity.VOLTAGE not in offered:
            self.voltages = "min_max" if all(each in offered for each in EXTREMES) else "pack_voltage"
        self.by_quantity = {key: value for key, value in offered.items() if key not in _UNUSED[self.voltages]}
        self.measures_current = Quantity.CURRENT in offered
        self.has_voltage = self.voltages != "pack_voltage" or Quantity.PACK_VOLTAGE in offered
