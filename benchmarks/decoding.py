"""CPU time from frames to Samples, beside cantools decoding the same frames.

python benchmarks/decoding.py [FOLDER], where FOLDER holds the race car's DBC and captures.
"""

import sys
import time
import timeit
from pathlib import Path

from bmsd.canbus.dbc import load_dbc
from bmsd.canbus.decoder import Decoder
from bmsd.canbus.logs import read_frames
from bmsd.canbus.plan import Plan
from bmsd.canbus.settings import BusSettings, SignalSettings
from bmsd.canbus.signal_map import map_pack

RUNS = 9
SIGNALS = {
    "current": {"signal": "IVT_I", "positive": "discharge"},
    "cell_voltages": "VoltageCell{n}",
    "temperatures": "TempChannel{n}",
}


def main(folder: Path) -> None:
    dbc = folder / "2024CAR.dbc"
    signal_map = map_pack([BusSettings(dbc=dbc)], SignalSettings.model_validate(SIGNALS), 140, "benchmark")
    decoders = [Decoder(signal_map, 3560, 5) for _ in range(RUNS)]
    frames = list(read_frames(folder / "postregen-drive.log.gz", "can0"))
    mapped = [(time_s, frame) for time_s, frame in frames if decoders[0].wants(frame)]
    messages = {message.frame_id: message for message in load_dbc(dbc).messages}
    plans = {
        frame_id: Plan(channel for channel in signal_map.channels if channel.frame_id == frame_id)
        for frame_id, _ in signal_map.frame_ids(0)
    }

    def ours() -> None:
        feed = decoders.pop().feed
        for time_s, frame in mapped:
            feed(time_s, frame)

    def theirs() -> None:
        for _, frame in mapped:
            messages[frame.arbitration_id].decode_simple(bytes(frame.data), decode_choices=False)

    def plan_alone() -> None:
        for _, frame in mapped:
            plans[frame.arbitration_id].read(frame.data, [])

    print(f"{len(mapped)} mapped frames of {len(frames)}; the best of {RUNS} runs")
    for name, run in [("decoding and sampling", ours), ("decoding", plan_alone), ("cantools", theirs)]:
        best_s = min(timeit.repeat(run, timer=time.process_time, repeat=RUNS, number=1))
        print(f"{name:22} {1e6 * best_s / len(mapped):5.1f} us a frame")


if __name__ == "__main__":
    default = Path(__file__).parent.parent.parent / "shared/can/uwaterloo"
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else default)
