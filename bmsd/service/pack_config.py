"""A [[pack]] of the config."""

import re
from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from bmsd.canbus.settings import BusSettings, SignalSettings
from bmsd.cell.profile import built_in_names
from bmsd.estimation.engine import ESTIMATORS
from bmsd.estimation.sample import VALID_CELL_V
from bmsd.estimation.spec import DEFAULT_ESTIMATOR
from bmsd.validation import Section, beside_file, one_of

MAX_CELLS = 2000
CAPACITY_RANGE_AH = (0.001, 1e6)


class Limits(Section):
    charge_current_a: float | None = Field(default=None, ge=0)
    discharge_current_a: float | None = Field(default=None, ge=0)
    full_cell_v: float | None = Field(default=None, ge=VALID_CELL_V[0], le=VALID_CELL_V[1])
    tail_current_a: float | None = Field(default=None, gt=0)


class PackConfig(Section):
    name: str
    cell: str = Field(min_length=1)
    capacity_ah: float | None = Field(default=None, ge=CAPACITY_RANGE_AH[0], le=CAPACITY_RANGE_AH[1])
    cells: int = Field(ge=1, le=MAX_CELLS)
    estimator: Annotated[str, one_of(*ESTIMATORS)] = DEFAULT_ESTIMATOR
    initial_soc: float | None = Field(default=None, ge=0, le=1)
    can: BusSettings
    signals: SignalSettings
    limits: Limits = Limits()

    @field_validator("name")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ValueError(f"{name!r:.70} cannot be part of a topic; use 1 to 64 of a-z, A-Z, 0-9, _ and -")
        return name

    @field_validator("cell")
    @classmethod
    def _locate_file(cls, cell: str, info: ValidationInfo) -> str:
        return cell if cell.lower() in built_in_names() else str(beside_file(cell, info))
