"""Which of a pack's sources gives what, and so the pack's mode."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from bmsd.inputs.quantity import Quantity
from bmsd.inputs.supply import EXTREMES, Supply

Suppliers = Supply[list[int]]
"""The sources' numbers: one, or for the temperatures all that have some."""


class Offer(NamedTuple):
    quantities: Collection[Quantity]
    is_sensor: bool = False
    """A current sensor is fitted because it is better than the BMS's own."""


def choose_suppliers(offers: Sequence[Offer]) -> Suppliers:
    """The first that has it; for the current a sensor comes before a BMS, and for all else after."""
    chosen = {}
    for quantity in Quantity:
        needed = EXTREMES if quantity in EXTREMES else (quantity,)
        numbers = [n for n, offer in enumerate(offers) if all(each in offer.quantities for each in needed)]
        numbers.sort(key=lambda n: offers[n].is_sensor != (quantity is Quantity.CURRENT))
        if numbers:
            chosen[quantity] = numbers if quantity is Quantity.TEMPERATURE else numbers[:1]
    return Supply(chosen)
