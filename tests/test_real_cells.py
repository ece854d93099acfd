"""A small part of the score, so that accuracy cannot slip unseen."""

import json
import shlex
import subprocess
import sys

import numpy as np

from tests.support import BMSD, ROOT, shared


def test_score(tmp_path):
    cell, limits = "lg_hg2", {"reboot": 0.9, "nameplate": 2.0}
    command = [sys.executable, ROOT / "benchmarks/score.py", "soc", "--cells", shared("cells"), "--set", cell]
    command += ["--bmsd", shlex.join(BMSD), "--json", tmp_path / "score.json"]
    subprocess.run([*command, *(f"--scenario={name}" for name in limits)], check=True)
    results = json.loads((tmp_path / "score.json").read_text())
    for scenario, limit in limits.items():
        group = [result for result in results if (result["group"], result["scenario"]) == (cell, scenario)]
        rmse, covered, std = (
            np.mean([result[key] for result in group]) for key in ("rmse", "covered", "std")
        )
        assert rmse <= limit
        assert covered >= 0.85
        assert std <= 2 * limit + 1
