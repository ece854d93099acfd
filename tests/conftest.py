import pytest
from hypothesis import Phase, settings

from bmsd.cell.profile import load_profile
from tests.support import bmsd

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def nmc():
    return load_profile("nmc")


@pytest.fixture(scope="session")
def lfp():
    return load_profile("lfp")


@pytest.fixture(scope="session")
def virtual(tmp_path_factory):
    """A folder with two minutes of a four-cell virtual pack: pack.log, truth.csv and pack.toml."""
    folder = tmp_path_factory.mktemp("virtual")
    files = ["--out", "pack.log", "--truth", "truth.csv", "--config-out", "pack.toml"]
    bmsd("simulate", "--cells", 4, "--duration", 120, *files, cwd=folder)
    return folder
