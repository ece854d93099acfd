"""The TOML config. docs/configuration.md is its reference."""

import re
import tomllib
from pathlib import Path
from typing import Annotated

from pydantic import Field, ValidationInfo, field_validator

from bmsd.canbus.settings import BusSettings, SignalSettings
from bmsd.cell.profile import built_in_names
from bmsd.errors import InputError
from bmsd.estimation.engine import DEFAULT_ESTIMATOR, ESTIMATORS
from bmsd.estimation.sample import VALID_CELL_V
from bmsd.outputs.http import HttpSettings
from bmsd.outputs.mqtt_settings import MqttSettings
from bmsd.textfiles import read_text
from bmsd.validation import Section, beside_file, one_of, validate

MAX_CONFIG_MIB = 1
MAX_PACKS = 64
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


class Config(Section):
    pack: list[PackConfig] = Field(min_length=1, max_length=MAX_PACKS)
    mqtt: MqttSettings | None = None
    http: HttpSettings = HttpSettings()

    @field_validator("pack", mode="before")
    @classmethod
    def _is_a_list(cls, packs: object) -> object:
        if isinstance(packs, dict):
            raise ValueError("start each pack with [[pack]], in double brackets")
        return packs

    @field_validator("pack")
    @classmethod
    def _names_differ(cls, packs: list[PackConfig]) -> list[PackConfig]:
        names = [pack.name for pack in packs]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two packs are named {name!r}; give each its own name")
        return packs


def load_config(path: Path) -> Config:
    try:
        data = tomllib.loads(read_text(path, MAX_CONFIG_MIB))
    except ValueError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}; text needs straight quotes, and numbers a dot"
        ) from None
    except RecursionError:
        raise InputError(
            f"{path}: nested too deeply to be a config; check that this is the right file"
        ) from None
    return validate(Config, data, path)
