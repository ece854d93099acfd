"""A config as people type or paste it."""

import pytest

from bmsd.errors import InputError
from bmsd.service.config import load_config

CONFIG = '[[pack]]\nname = "house"\ncell = "lfp"\ncells = 16\ncan = { device = "jk" }\n'


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("capacity_ah = 280Ah", "line 6.*with no unit: capacity_ah = 280$"),
        ("capacity_ah = 2,5 Ah  # from the label\n", "with no unit: capacity_ah = 2.5$"),
        ('capacity_ah = "280 Ah"', "should be a number.*with no unit: capacity_ah = 280$"),
        ('capacity_ah = "280"', "leave out the quotes"),
        ("```", "Markdown"),
        ("capacity_ah = 3000mAh", "in Ah: capacity_ah = 3$"),
        ("capacity_ah = 14.3kWh", "divide the Wh by the nominal voltage"),
        ("limits = { min_soc = 0.1, max_cell_v = 3650 mV }", "in V: max_cell_v = 3.65$"),
        ("initial_soc = 80%", "initial_soc = 0.8$"),
        ("capacity_ah\N{NO-BREAK SPACE}= 280", r"line 6.*no-break space \(U\+00A0\)"),
        ("capacity_ah = 280\n\N{ZERO WIDTH SPACE}strings = 1\n", "line 7.*zero width space"),
        ('model = "C:\\Users\\me.model"', "backslashes in single quotes"),
        ("estimator = “ekf”", "straight quotes"),
        ("capacity_ah = 2,5", "numbers a dot"),
        ('[mqtt]\nhost = "a"\n[mqtt]\n', "line 8.*move its keys to the first, and remove this line"),
        ("cells = 8\n", "line 6.*that key is already set"),
    ],
)
def test_a_slip_gets_its_own_hint(line, hint, tmp_path):
    (tmp_path / "bmsd.toml").write_text(CONFIG + line, encoding="utf-8")
    with pytest.raises(InputError, match=hint):
        load_config(tmp_path / "bmsd.toml")
