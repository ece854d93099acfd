"""Frames in, Samples out."""

import can
from cantools.database.errors import DecodeError

from bmsd.canbus.sampler import Sampler
from bmsd.canbus.signal_map import Quantity, SignalMap
from bmsd.estimation.sample import VALID_CELL_V, Sample

_MOST_CELLS_NAMED = 12


class Decoder:
    def __init__(self, signal_map: SignalMap, max_current_a: float, timeout_s: float) -> None:
        self._map = signal_map
        self.sampler = Sampler(signal_map.cells, signal_map.temperature_sensors, max_current_a, timeout_s)
        self.decoded_frames = 0
        self.undecodable_frames = 0
        self._spares_in_use: set[int] = set()

    def wants(self, frame: can.Message) -> bool:
        mapped = (frame.arbitration_id, frame.is_extended_id) in self._map.messages
        return mapped and not (frame.is_error_frame or frame.is_remote_frame)

    def feed(self, time_s: float, frame: can.Message) -> list[Sample]:
        """Returns the steps that ended before this frame."""
        sampler = self.sampler
        samples = sampler.advance(time_s)
        if not self.wants(frame):
            return samples
        message, targets = self._map.messages[frame.arbitration_id, frame.is_extended_id]
        try:
            values = message.decode_simple(bytes(frame.data), decode_choices=False)
        except DecodeError:
            self.undecodable_frames += 1
            return samples
        self.decoded_frames += 1
        readings = [
            (target, value * target.scale + target.offset)
            for name, value in values.items()
            if (target := targets.get(name)) and isinstance(value, int | float)
        ]
        # The current goes first, so that voltages in its frame are paired with it.
        for target, value in readings:
            if target.quantity is Quantity.CURRENT:
                sampler.read_current(value)
        for target, value in readings:
            if target.quantity is Quantity.VOLTAGE and target.position >= self._map.cells:
                if VALID_CELL_V[0] <= value <= VALID_CELL_V[1]:
                    self._spares_in_use.add(target.position)
            elif target.quantity is Quantity.VOLTAGE:
                sampler.read_voltage(target.position, value)
            elif target.quantity is Quantity.TEMPERATURE:
                sampler.read_temperature(target.position, value)
        return samples

    def troubles(self) -> list[str]:
        """What has been missing or wrong so far, in words."""
        found = []
        if self.undecodable_frames:
            found.append(
                f"{self.undecodable_frames} frames were too short or had an unknown multiplexer value, "
                "and were skipped"
            )
        if not self.decoded_frames:
            return [*found, "no frame has held a mapped signal; check the channel, bit rate and DBC"]
        if not self.sampler.has_read_current:
            found.append(
                f"no valid reading of the current ({self._map.current_name}); "
                "check signals.current, and capacity_ah, as readings above 100 C are dropped"
            )
        if self._spares_in_use:
            found.append(
                f"{len(self._spares_in_use)} more cells than the configured {self._map.cells} report a "
                "voltage, and are ignored; check cells"
            )
        unread = [str(cell) for cell, missing in enumerate(self.sampler.unread_cells, 1) if missing]
        if unread:
            named = ", ".join(unread[:_MOST_CELLS_NAMED]) + (
                ", ..." if len(unread) > _MOST_CELLS_NAMED else ""
            )
            found.append(
                f"no valid voltage from {len(unread)} of the cells ({named}); "
                "check cells and signals.cell_voltages"
            )
        return found
