"""CAN logs, told by their content and streamed. docs/setup.md lists the formats."""

from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path

import can

from bmsd.canbus.logs.binary import binary_reader
from bmsd.canbus.logs.text import text_frames, text_parser
from bmsd.canbus.warn import warn_once
from bmsd.errors import InputError
from bmsd.textfiles import Progress

_FRAMES_TO_FIND_CHANNELS = 5000
_STEP_BACK_S = 1.0
_LEAP_S = 60.0


class SeveralBusesError(InputError):
    """The log holds several buses, and none has the name that was asked for."""


def is_can_log(path: Path) -> bool:
    return binary_reader(path) is not None or text_parser(path) is not None


def read_frames(
    path: Path, channel: str | Collection[str] | None, progress: Progress | None = None
) -> Iterator[tuple[float, can.Message]]:
    """Each frame with its time.

    `channel` chooses among the buses of a log that holds several, and None takes all. A log of one bus is
    read whatever that is called.
    """
    reader = binary_reader(path)
    frames = reader(path, progress) if reader else text_frames(path, progress)
    if channel is not None:
        frames = _on_channels(path, frames, {channel} if isinstance(channel, str) else set(channel))
    return _on_one_clock(path, frames)


def _on_channels(path: Path, frames: Iterator[can.Message], wanted: set[str]) -> Iterator[can.Message]:
    head = list(islice(frames, _FRAMES_TO_FIND_CHANNELS))
    seen = {str(frame.channel) for frame in head if frame.channel is not None}
    if len(seen) > 1 and not seen & wanted:
        raise SeveralBusesError(
            f"{path}: holds the buses {', '.join(sorted(seen)):.200}; set can.channel to the pack's"
        )
    kept = wanted if seen & wanted else wanted | seen
    for frame in chain(head, frames):
        if frame.channel in kept or frame.channel is None or str(frame.channel) in kept:
            yield frame


def _on_one_clock(path: Path, frames: Iterator[can.Message]) -> Iterator[tuple[float, can.Message]]:
    """A frame after a jump of the clock waits for the next, which tells a real jump from a damaged stamp."""
    first = next(frames, None)
    if first is None:
        return
    shift_s, last_s, waiting = 0.0, first.timestamp, None
    yield last_s, first
    for frame in chain(frames, [None]):
        in_step = frame is not None and -_STEP_BACK_S <= frame.timestamp - last_s <= _LEAP_S
        if waiting is not None and in_step:
            warn_once(f"{path}: skipped frames whose time stamp is far from both its neighbours'")
            waiting = None
        elif waiting is not None:
            if waiting.timestamp < last_s:
                if not shift_s:
                    warn_once(f"{path}: the clock jumps back after {last_s:.3f} s; counting on from there")
                shift_s += last_s - waiting.timestamp
            last_s = waiting.timestamp
            yield last_s + shift_s, waiting
            waiting = None
            in_step = frame is not None and -_STEP_BACK_S <= frame.timestamp - last_s <= _LEAP_S
        if frame is not None and in_step:
            last_s = frame.timestamp
            yield last_s + shift_s, frame
        else:
            waiting = frame
