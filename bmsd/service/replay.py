"""Run a recorded file through the engine."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bmsd.canbus.decoder import Decoder
from bmsd.canbus.logs import read_frames
from bmsd.errors import InputError
from bmsd.estimation.engine import Engine
from bmsd.estimation.sample import Sample
from bmsd.estimation.spec import PackSpec
from bmsd.records.states_csv import StatesCsv
from bmsd.records.summary import Summary
from bmsd.textfiles import Progress

log = logging.getLogger(__name__)


def log_samples(
    path: Path, decoder: Decoder, channel: str, progress: Progress | None = None
) -> Iterator[Sample]:
    for time_s, frame in read_frames(path, channel, progress):
        yield from decoder.feed(time_s, frame)
    yield from decoder.sampler.finish()
    if not decoder.decoded_frames:
        raise InputError(f"{path}: {'; '.join(decoder.troubles())}")
    for trouble in decoder.troubles():
        log.warning("%s: %s", path, trouble)


def replay(path: Path, samples: Iterable[Sample], spec: PackSpec, table: StatesCsv | None) -> dict[str, Any]:
    """Returns the summary's figures."""
    engine, summary = Engine(spec), Summary(spec.cells)
    for sample in samples:
        state = engine.step(sample)
        summary.add(sample, state)
        if table:
            table.write(state)
    if summary.empty:
        raise InputError(f"{path}: too short to hold one step; give a longer recording")
    if state.mismatch:
        log.warning("%s: do not trust this estimate: %s", path, state.mismatch)
    return summary.figures()
