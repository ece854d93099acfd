"""`bmsd replay` of a candump log, beside a script that only decodes it. Each is a whole process."""

import sys
from functools import partial

from benchmarks.speed import race_car
from benchmarks.speed.rows import Row, command_cpu_s, in_turns
from tests.support import BMSD

_RUNS = 3
_PEERS = """
import sys
sys.modules["asammdf"] = None  # as in bmsd; where it is installed, python-can would take long to import it
import can, cantools

database = cantools.database.load_file(sys.argv[1], strict=False)
decoded = 0
for frame in can.LogReader(sys.argv[2]):
    try:
        database.decode_message(frame.arbitration_id, frame.data, decode_choices=False)
        decoded += 1
    except (KeyError, cantools.database.DecodeError):
        pass
assert decoded
"""


def measure(folder):
    ours = [*BMSD, "replay", race_car.CAPTURE, "--config", race_car.write_config(folder)]
    theirs = [sys.executable, "-c", _PEERS, race_car.write_mended_dbc(folder), race_car.CAPTURE]
    ours_s, theirs_s = in_turns(_RUNS, partial(command_cpu_s, ours), partial(command_cpu_s, theirs))
    yield Row(
        "Replay of its candump log",
        f"{ours_s:.2f} s",
        "2 times faster",
        theirs_s / ours_s >= 2,
        f"{theirs_s:.2f} s: LogReader and cantools, decoding only",
        f"{theirs_s / ours_s:.1f} times faster",
    )
