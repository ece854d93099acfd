"""The cell profile: a versioned JSON file of tables over temperature (rows) and SOC (columns)."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bmsd.errors import InputError, suggest
from bmsd.textfiles import read_text
from bmsd.validation import Section, refuse_newer_format, validate

FORMAT_VERSION = 1
MAX_PROFILE_MIB = 4
MAX_SHAPES = 2
BUILT_IN_FOLDER = Path(__file__).parent / "profiles"
_FULL_WITHIN_V, _FLAT_RISE_V = 0.12, 0.15

Table = list[list[Annotated[float, Field(ge=0, le=100)]]]


class Branch(Section):
    """One RC pair."""

    time_constant_s: float = Field(ge=0.1, le=1e6)
    resistance_ohm_ah: Table


class Profile(Section):
    """Resistances are stored times the capacity (volts per C), so that one profile serves any size."""

    format_version: Literal[1]
    chemistry: str
    source: str
    capacity_ah: float | None = Field(gt=0)
    soc: list[float] = Field(min_length=2, max_length=500)
    temperature_c: list[Annotated[float, Field(ge=-60, le=100)]] = Field(min_length=1, max_length=50)
    ocv_v: Table
    hysteresis_v: Table
    hysteresis_span: float = Field(gt=0, le=1)
    ohmic_ohm_ah: Table
    transfer_v: Table
    branches: list[Branch] = Field(max_length=3)
    residual_v: Table
    ocv_std_v: Table
    ocv_shapes_v: list[list[Annotated[float, Field(ge=-2, le=2)]]] = Field(
        default_factory=list, max_length=MAX_SHAPES
    )
    capacity_share: list[Annotated[float, Field(ge=0, le=2)] | None] | None = None
    """At each temperature, the share of the capacity that a discharge delivered before its cut-off."""
    resistance_std: float = Field(gt=0, le=5)
    soc_std_floor: float = Field(ge=0, le=0.3)
    from_service: bool = False
    """Whether it comes from a pack in service. `capacity_ah` is then only the label's."""

    @property
    def is_generic(self) -> bool:
        """Whether it is only a start, such as a whole chemistry's, rather than one measured cell's."""
        return self.capacity_ah is None or self.from_service

    @property
    def is_flat(self) -> bool:
        """Whether the curve is a plateau that ends in a wall, as LFP's is."""
        low_v, high_v = np.interp([0.3, 0.8], self.soc, np.mean(self.ocv_v, axis=0))
        return bool(high_v - low_v < _FLAT_RISE_V)

    @property
    def full_v(self) -> float:
        """What a tapered charge must hold to count as finished: the charge branch at 99 %, near 25 °C."""
        row = int(np.argmin(np.abs(np.array(self.temperature_c) - 25)))
        full_v = float(np.interp(0.99, self.soc, np.add(self.ocv_v[row], self.hysteresis_v[row])))
        # Where the curve ends in a wall, a typical cell's 99 % is too near another cell's plateau.
        return max(full_v, self.ocv_v[row][-1] - _FULL_WITHIN_V) if self.is_generic else full_v

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        for name, axis in (("soc", self.soc), ("temperature_c", self.temperature_c)):
            if any(low >= high for low, high in pairwise(axis)):
                raise ValueError(f"{name} must rise strictly")
        if (self.soc[0], self.soc[-1]) != (0, 1):
            raise ValueError("soc must run from 0 to 1")
        names = ("ocv_v", "hysteresis_v", "ohmic_ohm_ah", "transfer_v", "residual_v", "ocv_std_v")
        tables: dict[str, Table] = {name: getattr(self, name) for name in names}
        tables |= {f"branches[{n}]": branch.resistance_ohm_ah for n, branch in enumerate(self.branches, 1)}
        for name, table in tables.items():
            if len(table) != len(self.temperature_c) or any(len(row) != len(self.soc) for row in table):
                raise ValueError(f"{name} needs a row for each temperature_c and a column for each soc")
        if self.capacity_share is not None and len(self.capacity_share) != len(self.temperature_c):
            raise ValueError("capacity_share needs a value for each temperature_c")
        if any(len(shape) != len(self.soc) for shape in self.ocv_shapes_v):
            raise ValueError("each of ocv_shapes_v needs a value for each soc")
        if any(low > high for row in self.ocv_v for low, high in pairwise(row)):
            raise ValueError("ocv_v must not fall as soc rises")
        return self


def dump_profile(profile: Profile) -> str:
    """JSON with a key on each line."""
    fields = profile.model_dump(exclude=None if profile.from_service else {"from_service"})
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.json"))


def load_profile(name_or_path: str) -> Profile:
    """Load a built-in chemistry or a profile file."""
    path = Path(name_or_path)
    if name_or_path.lower() in built_in_names():
        path = BUILT_IN_FOLDER / f"{name_or_path.lower()}.json"
    elif not path.suffix and not path.exists():
        raise InputError(
            f"{path.name!r} is neither a built-in chemistry nor a file; "
            f"{suggest(path.name, built_in_names())}"
        )
    try:
        data = json.loads(read_text(path, MAX_PROFILE_MIB))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); give a cell profile or a chemistry") from None
    refuse_newer_format(data, FORMAT_VERSION, path)
    return validate(Profile, data, path)
