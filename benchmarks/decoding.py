"""CPU time from frames to Samples, beside cantools decoding the same frames.

python benchmarks/decoding.py [FOLDER], where FOLDER holds the race car's DBC and captures.
"""

import sys
import time
from pathlib import Path

from bmsd.canbus.dbc import load_dbc
from bmsd.canbus.decoder import Decoder
from bmsd.canbus.logs import read_frames
from bmsd.canbus.settings import BusSettings, SignalSettings
from bmsd.canbus.signal_map import map_pack

SIGNALS = {
    "current": {"signal": "IVT_I", "positive": "discharge"},
    "cell_voltages": "VoltageCell{n}",
    "temperatures": "TempChannel{n}",
}


def main(folder: Path) -> None:
    dbc = folder / "2024CAR.dbc"
    signal_map = map_pack([BusSettings(dbc=dbc)], SignalSettings.model_validate(SIGNALS), 140, "benchmark")
    decoder, database = Decoder(signal_map, 3560, 5), load_dbc(dbc)
    frames = list(read_frames(folder / "postregen-drive.log.gz", "can0"))
    mapped = [(time_s, frame) for time_s, frame in frames if decoder.wants(frame)]
    messages = {message.frame_id: message for message in database.messages}

    started_s = time.process_time()
    for time_s, frame in mapped:
        decoder.feed(time_s, frame)
    ours_s = time.process_time() - started_s

    started_s = time.process_time()
    for _, frame in mapped:
        messages[frame.arbitration_id].decode_simple(bytes(frame.data), decode_choices=False)
    theirs_s = time.process_time() - started_s

    print(f"{len(mapped)} mapped frames of {len(frames)}")
    print(f"bmsd, decoding and sampling  {1e6 * ours_s / len(mapped):5.1f} us a frame")
    print(f"cantools, decoding alone     {1e6 * theirs_s / len(mapped):5.1f} us a frame")


if __name__ == "__main__":
    default = Path(__file__).parent.parent.parent / "shared/can/uwaterloo"
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else default)
