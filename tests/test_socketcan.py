import platform
import subprocess
import sys

from tests.support import ROOT, program, shared


def test_reads_real_socketcan_and_survives_losing_the_interface():
    program(f"qemu-system-{platform.machine()}", "qemu-system")
    program("candump", "can-utils")
    command = [shared("vm/run"), "--timeout", "500", "--", sys.executable, "-m", "tests.socketcan_guest"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (_, first), (_, second), status = map(str.split, done.stdout.splitlines())
    assert 0.55 < float(first) < 0.85
    assert 0.55 < float(second) < 0.85
    assert status == ["status", "0"]
