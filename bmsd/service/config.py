"""The TOML config. docs/configuration.md is its reference."""

import tomllib
from pathlib import Path

from pydantic import Field, field_validator

from bmsd.errors import InputError
from bmsd.outputs.http import HttpSettings
from bmsd.outputs.mqtt_settings import MqttSettings
from bmsd.service.pack_config import PackConfig
from bmsd.textfiles import read_text
from bmsd.validation import Section, validate

MAX_CONFIG_MIB = 1
MAX_PACKS = 64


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
