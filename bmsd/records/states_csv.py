"""`replay --out`: a row per step and cell."""

from typing import TextIO

import numpy as np

from bmsd.estimation.state import PackState

_VALUES = (
    "voltage_v",
    "current_a",
    "temperature_c",
    "soc",
    "soc_std",
    "capacity_ah",
    "capacity_std_ah",
    "soh",
)
_VALUES_FORMAT = ",".join(["%.7g"] * len(_VALUES))


class StatesCsv:
    def __init__(self, file: TextIO) -> None:
        self._file = file
        file.write(",".join(["time_s", "cell", *_VALUES, "estimator"]) + "\n")

    def write(self, state: PackState) -> None:
        table = np.empty((len(state.cells.soc), len(_VALUES)))
        for column, name in enumerate(_VALUES):
            table[:, column] = state.current_a if name == "current_a" else getattr(state.cells, name)
        rows: list[tuple[int | str, list[float]]] = list(enumerate(table.tolist(), 1))
        if len(rows) > 1:
            rows.append(("pack", [getattr(state, name) for name in _VALUES]))
        for cell, values in rows:
            numbers = (_VALUES_FORMAT % tuple(values)).replace("nan", "")
            self._file.write(f"{state.time_s:.15g},{cell},{numbers},{state.estimator}\n")
