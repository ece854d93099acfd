"""Rebuild the built-in profiles from the `fit` records: python -m tools.build_profiles CELLS_FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell.fitting import SOC_KNOTS, TIME_CONSTANTS_S, FittedTables, fit_tables
from bmsd.cell.profile import BUILT_IN_FOLDER, Profile
from tools import lab_records

HYSTERESIS_SPAN = 0.08
NMC_TEMPERATURES_C = [-20.0, -10.0, 0.0, 10.0, 25.0, 40.0]
LFP_TEMPERATURES_C = [-25.0, -5.0, 25.0, 45.0]
SECOND_NMC_SHARE = 0.5


def fit(folder: Path, cell: str, temperatures_c: list[float]) -> FittedTables:
    records = [lab_records.load(folder, entry) for entry in lab_records.index(folder, cell, "fit")]
    return fit_tables(records, np.array(temperatures_c), HYSTERESIS_SPAN)


def write(
    chemistry: str,
    source: str,
    temperatures_c: list[float],
    tables: FittedTables,
    ocv_v: Floats,
    ocv_std_v: Floats,
    shapes_v: list[Floats],
    resistance_std: float,
) -> None:
    def rounded(table: Floats) -> object:
        return np.round(table, 4).tolist()

    content = {
        "format_version": 1,
        "chemistry": chemistry,
        "source": source,
        "capacity_ah": None,
        "soc": rounded(SOC_KNOTS),
        "temperature_c": temperatures_c,
        "ocv_v": rounded(ocv_v),
        "hysteresis_v": rounded(tables.hysteresis_v),
        "hysteresis_span": HYSTERESIS_SPAN,
        "ohmic_ohm_ah": rounded(tables.ohmic_ohm_ah),
        "transfer_v": rounded(tables.transfer_v),
        "branches": [
            {"time_constant_s": time_constant_s, "resistance_ohm_ah": rounded(table)}
            for time_constant_s, table in zip(TIME_CONSTANTS_S, tables.branches_ohm_ah, strict=True)
        ],
        "residual_v": rounded(tables.residual_v),
        "ocv_std_v": rounded(np.broadcast_to(ocv_std_v, ocv_v.shape)),
        "ocv_shapes_v": rounded(np.array(shapes_v)),
        "resistance_std": resistance_std,
        "soc_std_floor": 0.015,
    }
    Profile.model_validate(content)
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (BUILT_IN_FOLDER / f"{chemistry}.json").write_text(f"{{\n{lines}\n}}\n")


def stranger_std_v(ocv_v: Floats, least_v: float, middle_shift: float) -> Floats:
    """Another maker's curve stands a little higher or lower, and has its steps a little earlier or later.

    Full is where the charger stops, so that end hardly shifts.
    """
    shift = np.interp(SOC_KNOTS, [0.1, 0.25, 0.85, 0.95, 1], [0.025, middle_shift, middle_shift, 0.015, 0.006])
    std_v: Floats = np.hypot(least_v, shift * np.gradient(ocv_v, SOC_KNOTS, axis=1))
    return std_v


def main(folder: Path) -> None:
    first = fit(folder, "lg_hg2", NMC_TEMPERATURES_C)
    second = fit(folder, "calce_20r", [0.0, 25.0, 45.0])
    # Cells are mostly seen on the discharge branch, which is also the one that both sets measure well.
    at_25_c = NMC_TEMPERATURES_C.index(25)
    apart_v = (second.ocv_v - second.hysteresis_v)[1] - (first.ocv_v - first.hysteresis_v)[at_25_c]
    ocv_v = np.maximum.accumulate(first.ocv_v + SECOND_NMC_SHARE * apart_v, axis=1)
    write(
        "nmc",
        "Fitted to records of an LG 18650HG2 (P. Kollmeyer, McMaster University, doi:10.17632/cp3473x7xv.3); "
        "half of the OCV is that of a Samsung INR18650-20R (CALCE, University of Maryland).",
        NMC_TEMPERATURES_C,
        first,
        ocv_v,
        stranger_std_v(ocv_v, 0.016, 0.017),
        [0.3 * apart_v, 0.025 * np.minimum((1 - SOC_KNOTS) / 0.35, 1)],
        resistance_std=0.1,
    )
    tables = fit(folder, "a123_plett", LFP_TEMPERATURES_C)
    write(
        "lfp",
        "Fitted to records of an A123 26650 (G. Plett, University of Colorado Colorado Springs).",
        LFP_TEMPERATURES_C,
        tables,
        tables.ocv_v,
        stranger_std_v(tables.ocv_v, 0.015, 0.12),
        [],
        # This is a power cell; a storage cell has several times its resistance per Ah.
        resistance_std=1.5,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
