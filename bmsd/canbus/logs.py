"""CAN logs: `candump -L` text, and the formats that python-can knows by their suffix."""

import logging
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import can

from bmsd.errors import InputError
from bmsd.textfiles import Progress, read_lines

log = logging.getLogger(__name__)

_LIBRARY_SUFFIXES = {".asc", ".blf", ".trc"}
_CANDUMP = re.compile(
    r"\s*\((?P<time>-?\d{1,11}(?:\.\d+)?)\)\s+(?P<channel>\S+)\s+(?P<id>[0-9A-F]{3}|[0-9A-F]{8})#"
    r"(?:(?P<remote>R\d?)|(?P<fd>#[0-9A-F])?(?P<data>(?:[0-9A-F]{2}){0,64}))(?:_[0-9A-F])?(?:\s+[RT])?\s*",
    re.IGNORECASE,
)
_ERROR_FLAG = 0x20000000
_LINES_TO_RECOGNISE = 50
_FRAMES_TO_FIND_CHANNELS = 5000
_BAD_LINES_NAMED = 5
_CLOCK_JUMP_S = 1.0


def _has_library_suffix(path: Path) -> bool:
    return Path(path.name.lower().removesuffix(".gz")).suffix in _LIBRARY_SUFFIXES


def is_can_log(path: Path) -> bool:
    return _has_library_suffix(path) or any(
        map(_CANDUMP.fullmatch, islice(read_lines(path), _LINES_TO_RECOGNISE))
    )


def read_frames(
    path: Path, channel: str, progress: Progress | None = None
) -> Iterator[tuple[float, can.Message]]:
    """Each frame with its time. `channel` chooses among the buses of a log that holds several."""
    frames = _library_frames(path) if _has_library_suffix(path) else _candump_frames(path, progress)
    head = list(islice(frames, _FRAMES_TO_FIND_CHANNELS))
    channels = sorted({str(frame.channel) for frame in head if frame.channel is not None})
    if len(channels) > 1 and channel not in channels:
        raise InputError(f"{path}: holds the buses {', '.join(channels)}; set can.channel to the pack's")
    shift_s, last_s = 0.0, float("-inf")
    for frame in chain(head, frames):
        if channel in channels and str(frame.channel) != channel:
            continue
        if frame.timestamp + shift_s < last_s - _CLOCK_JUMP_S:
            if not shift_s:
                log.warning("%s: the clock jumps back after %.3f s; counting on from there", path, last_s)
            shift_s = last_s - frame.timestamp
        last_s = frame.timestamp + shift_s
        yield last_s, frame


def _library_frames(path: Path) -> Iterator[can.Message]:
    count = 0
    try:
        with can.LogReader(path) as reader:
            for frame in reader:
                count += 1
                yield frame
    except Exception as error:  # each of python-can's readers fails in its own way
        raise InputError(
            f"{path}, after frame {count}: python-can cannot read it ({error}); "
            "check the path, or export it again"
        ) from None


def _candump_frames(path: Path, progress: Progress | None) -> Iterator[can.Message]:
    """python-can's own reader gives up at the first damaged line, and a power cut leaves one."""
    bad_count, first_bad = 0, []
    for number, line in enumerate(read_lines(path, progress), 1):
        if match := _CANDUMP.fullmatch(line):
            identifier = int(match["id"], 16)
            yield can.Message(
                timestamp=float(match["time"]),
                channel=match["channel"],
                arbitration_id=identifier & (_ERROR_FLAG - 1),
                is_extended_id=len(match["id"]) > 3,
                is_error_frame=bool(identifier & _ERROR_FLAG),
                is_remote_frame=bool(match["remote"]),
                is_fd=bool(match["fd"]),
                data=bytearray.fromhex(match["data"] or ""),
            )
        elif line.strip():
            bad_count += 1
            if bad_count <= _BAD_LINES_NAMED:
                first_bad.append(str(number))
    if bad_count:
        log.warning(
            "%s: skipped %d lines that are not frames, first at line %s",
            path,
            bad_count,
            ", ".join(first_bad),
        )
