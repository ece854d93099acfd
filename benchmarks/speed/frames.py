"""From a bus to Samples, beside python-can's Notifier with cantools. Both empty a full virtual bus."""

import time
from functools import partial

import can
import cantools
from can.interfaces import virtual

from benchmarks.speed import race_car
from benchmarks.speed.rows import Row, cpu_s, in_turns
from bmsd.service import assembly
from bmsd.service.clocks import FrameClock

_CHANNEL = "bench"
_RUNS = 3


def _emptying_s(frames, work_is_left):
    """The CPU time of all threads, from filling the one open bus until its frames have been dealt with."""
    (queue,) = virtual.channels[_CHANNEL]
    started_s = time.process_time()
    with queue.not_empty:  # all at once, since sending them costs more than either side does
        queue.queue.extend(frames)
        queue.not_empty.notify()
    while work_is_left():
        time.sleep(0.1)  # as the daemon does
    return time.process_time() - started_s


def _ours_s(pack, frames, mapped):
    clock, samples = FrameClock(), []
    live = assembly.pack_input(*pack, clock.stamp)

    def work_is_left():
        received = live.counters.frames
        samples.extend(live.take(clock.now_s()))
        return received < mapped or live.behind

    live.start()
    assert live.wait_open(10)
    used_s = _emptying_s(frames, work_is_left)
    live.stop()
    assert len(samples) >= frames[-1].timestamp - frames[0].timestamp - 2 and samples[-1].fresh.any()
    return used_s


def _theirs_s(database, frames):
    heard = 0

    def decode(frame):
        nonlocal heard
        heard += 1
        try:  # noqa: SIM105, as `suppress` would slow the baseline
            database.decode_message(frame.arbitration_id, frame.data, decode_choices=False)
        except (KeyError, cantools.database.DecodeError):
            pass

    with can.Bus(_CHANNEL, "virtual") as bus, can.Notifier(bus, [decode], timeout=0.1):
        return _emptying_s(frames, lambda: heard < len(frames))


def _receiving_s(frames):
    """What both sides pay python-can before they see a frame."""
    with can.Bus(_CHANNEL, "virtual") as bus:
        bus.queue.queue.extend(frames)
        return cpu_s(lambda: [bus.recv(0.1) for _ in frames])


def measure(folder):
    frames, pack = race_car.frames(), race_car.pack_of(race_car.write_config(folder, "virtual", _CHANNEL))
    mapped = list(filter(assembly.pack_decoder(*pack).wants, frames))
    database = cantools.database.load_file(race_car.write_mended_dbc(folder), strict=False)
    ours_s, filtered_s, receiving_s, theirs_s = in_turns(
        _RUNS,
        partial(_ours_s, pack, frames, len(mapped)),
        partial(_ours_s, pack, mapped, len(mapped)),
        partial(_receiving_s, frames),
        partial(_theirs_s, database, frames),
    )

    def rate(used_s):
        return f"{round(len(frames) / used_s, -3):,.0f} frames/s"

    yield Row(
        "Frame to Sample, 140 cells",
        rate(ours_s),
        "3 times faster",
        theirs_s / ours_s >= 3,
        f"{rate(theirs_s)}: Notifier and cantools",
        f"{theirs_s / ours_s:.1f} times faster",
    )
    for measurement, used_s in (
        ("Its `recv` calls alone", receiving_s),
        ("With other ids filtered out beforehand", filtered_s),
    ):
        yield Row(
            measurement, rate(used_s), baseline="The same", ratio=f"{theirs_s / used_s:.1f} times faster"
        )
