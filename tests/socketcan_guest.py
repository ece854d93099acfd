"""Run inside the guest by test_socketcan.py, as root, where vcan0 is its own."""

import subprocess
import tempfile
from pathlib import Path

from bmsd.simulators import frames
from bmsd.simulators.pack import Scenario
from tests import live
from tests.support import BMSD, eventually, free_port, get, parse_metrics

PATIENCE_S = 200  # the guest's CPU is emulated


def main():
    config, port = Path(tempfile.mkdtemp(), "bmsd.toml"), free_port()
    config.write_text(
        frames.config_toml(Scenario(cells=4), "socketcan", "vcan0") + f'[http]\nlisten = "127.0.0.1:{port}"'
    )

    def wait_until_online(online):
        eventually(
            lambda: parse_metrics(get(port, "/metrics"))["bmsd_pack_online", "virtual", None] == online,
            PATIENCE_S,
        )

    with live.daemon(config) as daemon:
        for _ in range(2):
            with live.process([*BMSD, "simulate", "--cells", 4, "--channel", "vcan0"]):
                wait_until_online(1)
                print("soc", parse_metrics(get(port, "/metrics"))["bmsd_pack_soc_ratio", "virtual", None])
            subprocess.run("ip link del vcan0", shell=True, check=True)
            wait_until_online(0)
            subprocess.run("ip link add vcan0 type vcan && ip link set vcan0 up", shell=True, check=True)
        daemon.terminate()
        print("status", daemon.wait(PATIENCE_S))


if __name__ == "__main__":
    main()
