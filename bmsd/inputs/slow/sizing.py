"""The size of a pack that `init` or `replay` has found."""

from typing import NamedTuple

import numpy as np

from bmsd.inputs.can.detection import physics
from bmsd.inputs.can.detection.findings import Findings
from bmsd.inputs.quantity import Quantity
from bmsd.inputs.slow.survey import SlowSurvey

_LFP_PLATEAU_V, _MOST_LFP_CELLS_TOLD_APART = 3.28, 16


class Told(NamedTuple):
    cell: str | None = None
    cells: int | None = None
    strings: int | None = None
    positive: str | None = None


def size_pack(found: Findings, survey: SlowSurvey, reporting: int, told: Told) -> None:
    """The number of cells, and a proposal for their chemistry."""
    found.strings = told.strings or 1
    cells_v = [series.typical for series in survey.cell_voltages()]
    pack_v = survey.one(Quantity.PACK_VOLTAGE).within(*physics.PACK_V).typical
    if told.cells:
        found.cells, found.reasons["cells"] = told.cells, "as given"
    elif reporting:
        found.cells, found.reasons["cells"] = reporting, "one for each voltage that arrives"
    elif cells_v and pack_v > 0:
        found.cells = round(pack_v / np.mean(cells_v)) * found.strings
        found.reasons["cells"] = f"{pack_v:.4g} V over the cells' {np.mean(cells_v):.3g} V"
    elif (told.cell or "").lower() == "lfp" and pack_v < (_MOST_LFP_CELLS_TOLD_APART + 1) * _LFP_PLATEAU_V:
        found.cells = min(round(pack_v / _LFP_PLATEAU_V), _MOST_LFP_CELLS_TOLD_APART) * found.strings
        found.reasons["cells"] = f"a guess from {pack_v:.4g} V"
        found.doubts.append("the number of cells; give --cells")
    if reporting and not told.cells:
        misfit = physics.cells_over_pack(
            survey.all(Quantity.VOLTAGE)[:reporting], survey.one(Quantity.PACK_VOLTAGE)
        )
        if physics.sum_is_off(misfit / found.strings - 1, max(reporting // found.strings, 1)):
            found.doubts.append("the cells do not add up to the pack voltage; listen longer, or give --cells")
    if not cells_v and found.cells and pack_v > 0:
        cells_v = [pack_v * found.strings / found.cells]
    if cells_v:
        found.chemistry, others = physics.propose_chemistry(cells_v)
        found.reasons["cell"] = f"the cells read {np.median(cells_v):.2f} V; {others}"
