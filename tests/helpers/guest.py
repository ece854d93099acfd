"""Run by test_guest.py, as root, in a guest whose writes are discarded.

It keeps to the standard library, as importing numpy or pytest takes an emulated CPU a long time.
"""

import json
import os
import re
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection
from itertools import cycle
from pathlib import Path

INSTALLER = Path(__file__).parents[2] / "deploy/install.sh"
PASSWORD = "only-in-a-credential"
PATIENCE_S = 300
ERROR_FLAG = 0x2000_0000
CONTROLLER_PROBLEM, PROTOCOL_VIOLATION, BUS_OFF, RESTARTED = 0x04, 0x08, 0x40, 0x100
DISCHARGED = "bmsd_pack_discharged_ah_total"


def sh(command, status=0):
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == status, f"{command}: status {done.returncode}\n{done.stdout}"
    return done.stdout.strip()


def install(options, status=0):
    return sh(f"PIP_NO_INDEX=1 PIP_NO_DEPS=1 PYTHONPATH=/opt/dependencies {INSTALLER} {options}", status)


def write(path, text, mode=0o644):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    Path(path).chmod(mode)


def wait_until(check):
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        with suppress(OSError):
            if check():
                return
        assert time.monotonic() < deadline_s, "never came true"
        time.sleep(0.5)


def unit(setting):
    return sh(f"systemctl show bmsd --value --property {setting}")


def journal():
    return sh("journalctl --sync; journalctl --output cat --unit bmsd --unit 'bmsd-can@*'")


def metric(name):
    connection = HTTPConnection("127.0.0.1", 9470, timeout=60)
    connection.request("GET", "/metrics")
    found = re.search(rf"^{name}{{.*}} (\S+)$", connection.getresponse().read().decode(), re.MULTILINE)
    return found and float(found[1])


def published(topic):
    lines = Path("mqtt.log").read_text().split("\n")[:-1]
    return [line.partition(" ")[2] for line in lines if line.startswith(f"bmsd/virtual/{topic} ")]


def wait_until_pack_is(availability):
    online = availability == "online"
    wait_until(lambda: metric("bmsd_pack_online") == online)
    wait_until(lambda: published("availability")[-1:] == [availability])
    if not online:
        assert metric("bmsd_pack_current_amperes") is None
        return
    seen = len(published("state"))
    wait_until(lambda: any(json.loads(state)["soc_percent"] for state in published("state")[seen:]))
    assert 0.55 < metric("bmsd_pack_last_known_soc_ratio") < 0.85


class Pack(threading.Thread):
    """Plays a candump log on vcan0, round and round, and counts the frames that the interface took."""

    def __init__(self):
        super().__init__(daemon=True)
        self.awake, self.sent, self.lock = True, 0, threading.Lock()

    def send(self, identifier, data=bytes(8)):
        with self.lock, socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW) as bus:
            bus.bind(("vcan0",))
            bus.send(struct.pack("=IB3x8s", identifier, len(data), data))
            self.sent += 1

    def run(self):
        last_s = 0
        for stamp, identifier, data in cycle(
            re.findall(r"\((.*)\) \w+ (\w+)#(\w*)", Path("pack.log").read_text())
        ):
            time.sleep(min(max(float(stamp) - last_s, 0), 1))
            last_s = float(stamp)
            with suppress(OSError):
                if self.awake:
                    flag = socket.CAN_EFF_FLAG if len(identifier) > 3 else 0
                    self.send(int(identifier, 16) | flag, bytes.fromhex(data))

    def between_frames(self, command):
        """A frame that is sent while the interface changes its state can be lost without an error."""
        with self.lock:
            sh(command)

    def check_that_nobody_else_sent(self):
        with self.lock:
            assert 0 < self.sent == int(Path("/sys/class/net/vcan0/statistics/tx_packets").read_text())


pack = Pack()


def prepare_the_machine():
    Path("/proc/sys/kernel/randomize_va_space").write_text("0")  # lets the emulator reuse its translations
    sh("ip link del vcan0")
    sh("systemctl start systemd-udevd")
    sh("mkdir -p /opt/dependencies && mount --bind dependencies /opt/dependencies")
    write(
        "/etc/systemd/system/bmsd.service.d/test.conf",
        "[Service]\nEnvironment=PYTHONPATH=/opt/dependencies\n",
    )
    write("/etc/credstore/bmsd.mqtt-password", f"{PASSWORD}\n", 0o600)
    sh(f"mosquitto_passwd -c -b passwords gateway {PASSWORD}")
    write("mosquitto.conf", "user root\nlistener 1883 127.0.0.1\npassword_file passwords\nlog_dest none\n")
    subprocess.Popen(["mosquitto", "-c", "mosquitto.conf"])
    wait_until(lambda: socket.create_connection(("127.0.0.1", 1883)))
    subprocess.Popen(
        f"mosquitto_sub -h 127.0.0.1 -u gateway -P {PASSWORD} -v -t 'bmsd/#' >mqtt.log", shell=True
    )
    pack.start()


def installs_and_waits_for_a_config():
    said = install("--from good/*.whl --can vcan0 --bitrate 500000")
    assert "no vcan0 yet" in said, said
    assert (unit("UnitFileState"), unit("ActiveState")) == ("enabled", "inactive")
    assert "LISTEN_ONLY=on" in Path("/etc/bmsd/vcan0.conf").read_text()
    assert sh("PYTHONPATH=/opt/dependencies /usr/local/bin/bmsd --version").startswith("bmsd")


def refuses_mistaken_options():
    mistakes = {
        "--can can0": "needs --bitrate",
        "--can can0 --bitrate 500k": "bits a second",
        "--can=../can0 --bitrate=500000": "give a name",
        "--config absent.toml": "not a file",
        "--config": "needs a value",
        "--uninstall --can can0": "no other option",
    }
    for options, cause in mistakes.items():
        assert cause in install(options, status=2)


def takes_a_config_and_is_ready_with_no_bus():
    release = Path("/opt/bmsd/current").resolve()
    install("--from good/*.whl --config pack.toml")
    assert metric("bmsd_pack_online") == 0  # ready means serving: no waiting
    assert Path("/opt/bmsd/current").resolve() == release


def runs_unprivileged_in_a_sandbox():
    process = Path("/proc", unit("MainPID"))
    assert process.owner() == "bmsd"
    assert re.search(r"CapBnd:\s+0+\n", (process / "status").read_text())
    print(sh("systemd-analyze security --threshold=20 bmsd").splitlines()[-1])


def publishes_once_the_interface_is_plugged_in():
    sh("ip link add vcan0 type vcan")  # down: bmsd-can@vcan0 has to bring it up
    wait_until_pack_is("online")
    wait_until(lambda: "virtual: online" in unit("StatusText"))


def counts_error_frames_and_reads_on_after_bus_off():
    kinds = [CONTROLLER_PROBLEM, PROTOCOL_VIOLATION, BUS_OFF, RESTARTED]
    for kind in kinds:
        pack.send(ERROR_FLAG | kind)
    wait_until(lambda: metric("bmsd_can_error_frames_total") == len(kinds))
    assert "vcan0 is bus-off" in journal()
    frames = metric("bmsd_can_frames_total")
    wait_until(lambda: metric("bmsd_can_frames_total") > frames + 20)
    wait_until_pack_is("online")
    assert metric("bmsd_can_decode_errors_total") == 0


def outlives_an_interface_that_is_set_down():
    pack.between_frames("ip link set vcan0 down")
    wait_until_pack_is("offline")
    wait_until(lambda: metric("bmsd_can_open") == 0)
    pack.between_frames("ip link set vcan0 up")
    wait_until_pack_is("online")


def outlives_an_interface_that_is_unplugged():
    pack.check_that_nobody_else_sent()
    pack.between_frames("ip link del vcan0")
    pack.sent = 0
    wait_until_pack_is("offline")
    publishes_once_the_interface_is_plugged_in()


def feeds_the_watchdog_on_a_silent_bus():
    pack.awake = False
    wait_until_pack_is("offline")
    assert metric("bmsd_can_open") == 1
    fed = unit("WatchdogTimestampMonotonic")
    wait_until(lambda: unit("WatchdogTimestampMonotonic") != fed)
    assert unit("NRestarts") == "0"


def goes_back_when_an_upgrade_does_not_start():
    release, discharged_ah = Path("/opt/bmsd/current").resolve(), metric(DISCHARGED)
    said = install("--from broken/*.whl", status=1)
    assert "this release is broken" in said, said
    assert list(Path("/opt/bmsd").glob("release-*")) == [release]
    assert metric(DISCHARGED) >= discharged_ah > 0  # with the bus asleep, only the store can know


def upgrades_and_keeps_its_config_and_state():
    release, discharged_ah = Path("/opt/bmsd/current").resolve(), metric(DISCHARGED)
    install("--from good/*.whl")
    assert not release.exists()
    assert metric(DISCHARGED) >= discharged_ah
    assert 0.55 < metric("bmsd_pack_last_known_soc_ratio") < 0.85
    pack.awake = True
    wait_until_pack_is("online")
    pack.check_that_nobody_else_sent()
    assert "Traceback" not in journal()


def is_restarted_by_the_watchdog_when_it_hangs():
    hung = unit("MainPID")
    os.kill(int(hung), signal.SIGSTOP)
    wait_until(lambda: not Path("/proc", hung).exists())
    wait_until(lambda: unit("MainPID") not in (hung, "0"))
    assert "Watchdog timeout" in journal()


def uninstalls_and_keeps_its_config_and_state():
    install("--uninstall")
    assert unit("LoadState") == "not-found"
    assert sh("find /opt /usr/local/bin /etc/systemd/system -maxdepth 2 -name 'bmsd*' ! -name '*.d'") == ""
    assert Path("/var/lib/bmsd/state.db").is_file()
    assert Path("/etc/bmsd/bmsd.toml").is_file()
    assert PASSWORD not in journal()


STEPS = [
    prepare_the_machine,
    installs_and_waits_for_a_config,
    refuses_mistaken_options,
    takes_a_config_and_is_ready_with_no_bus,
    runs_unprivileged_in_a_sandbox,
    publishes_once_the_interface_is_plugged_in,
    counts_error_frames_and_reads_on_after_bus_off,
    outlives_an_interface_that_is_set_down,
    outlives_an_interface_that_is_unplugged,
    feeds_the_watchdog_on_a_silent_bus,
    goes_back_when_an_upgrade_does_not_start,
    upgrades_and_keeps_its_config_and_state,
    is_restarted_by_the_watchdog_when_it_hangs,
    uninstalls_and_keeps_its_config_and_state,
]

if __name__ == "__main__":
    assert Path("/run/vm").is_dir(), "this changes the machine: it is only for the guest"
    os.chdir(sys.argv[1])
    try:
        for step in STEPS:
            print(f"{time.monotonic():4.0f} s: {step.__name__}", flush=True)
            step()
    finally:
        print(journal())
