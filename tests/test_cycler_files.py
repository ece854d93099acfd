import math

import pytest

from bmsd.errors import InputError
from bmsd.records.cycler import read_rows
from tests.support import DATA, bmsd, read_csv, replay_json

CLEAN = (DATA / "cycler.csv").read_text()
CELL = ("--cell", "nmc", "--capacity-ah", 3)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Prüfung\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\n").encode("cp1252"),
        CLEAN.upper().replace(",", ", ").replace("\n", "\r").encode(),
        CLEAN.replace("temperature_c", "Temperature (°C)").replace("time_s", '"Time [s]"').encode(),
    ],
    ids=["bom", "utf-16 tabs", "german excel", "capitals", "labels"],
)
def test_a_file_as_people_save_it_reads_the_same(content, tmp_path):
    (tmp_path / "saved.csv").write_bytes(content)
    assert list(read_rows(tmp_path / "saved.csv")) == list(read_rows(DATA / "cycler.csv"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("current_a", "amps", "no column current_a"),
        ("3.801", "3.8o1", "line 4: voltage_v is '3.8o1'"),
        ("3.801", "inf", "line 4: voltage_v is 'inf'"),
        ("3.801", "3,801", "line 4: more values than the header has columns"),
        ("1200", '"1,200"', "line 4: time_s is '1,200'"),
        ("2400", "#REF!", "line 6: time_s is '#REF!'"),
        ("2400", "100", "line 6: time_s goes back"),
        (CLEAN, "", "neither a CAN frame nor a header"),
        (CLEAN, CLEAN.splitlines()[0], "no rows follow"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_name_the_line(old, new, message, tmp_path):
    (tmp_path / "bad.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        list(read_rows(tmp_path / "bad.csv"))


def test_replay_gives_a_row_for_each_row_and_keeps_unknown_empty(tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN.replace("3.801", "").replace("0.75", ""))
    figures = replay_json(tmp_path / "in.csv", *CELL, "--estimator", "aukf", "--out", tmp_path / "out.csv")
    assert figures["discharged_ah"] == pytest.approx(1.5 * 1200.5 / 3600)
    assert (figures["charged_ah"], figures["cell_v_min"], figures["last_cell_v"]) == (0, 3.722, [3.785])
    rows = read_csv(tmp_path / "out.csv")
    assert [row["time_s"] for row in rows] == ["0", "600", "1200", "1800.5", "2400", "3000"]
    assert {(row["cell"], row["soh"], row["estimator"]) for row in rows} == {("1", "", "aukf")}
    assert (rows[2]["voltage_v"], rows[4]["current_a"]) == ("", "")
    assert float(rows[4]["soc_std"]) > 0.15  # ten minutes of unknown current
    assert math.isclose(float(rows[0]["capacity_ah"]), 3)


def test_a_failed_replay_keeps_the_earlier_output(tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN + "oops\n")
    (tmp_path / "out.csv").write_text("earlier")
    bmsd("replay", tmp_path / "in.csv", *CELL, "--out", tmp_path / "out.csv", status=2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "in.csv": CLEAN + "oops\n",
        "out.csv": "earlier",
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "which cell is this?"),
        (["--cell", "nmc"], "--capacity-ah"),
        ([*CELL, "--initial-soc", 80], "--initial-soc"),
        ([*CELL, "--initial-soc", "nan"], "not a finite number"),
        ([*CELL, "--estimator", "ekff"], "did you mean 'ekf'?"),
        ([*CELL, "--out", "in.csv"], "uses that file already"),
        ([*CELL, "--out", "nowhere/out.csv"], "cannot write it"),
    ],
)
def test_bad_flags(words, message, tmp_path):
    (tmp_path / "in.csv").write_text(CLEAN)
    assert message in bmsd("replay", "in.csv", *words, status=2, cwd=tmp_path).stderr
