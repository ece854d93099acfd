"""Strict pydantic models for users' files, and their errors in plain words."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)
from pydantic_core import ErrorDetails

from bmsd.errors import InputError, nearest, suggest
from bmsd.toml_slips import number_hint

MAX_ERRORS_SHOWN = 10


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        regex_engine="python-re",  # pydantic's own takes 18 MiB for one pattern with a counted \w
        defer_build=True,  # most are only ever validated as part of another
    )


SectionT = TypeVar("SectionT", bound=Section)


def beside_file(path: Path | str, info: ValidationInfo) -> Path:
    """A service's working directory is arbitrary, so paths count from the file that names them."""
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(path).expanduser()


RelativePath = Annotated[Path, Field(strict=False), AfterValidator(beside_file)]


OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
"""For a list whose brackets may be left out."""


def short_for(key: str) -> BeforeValidator:
    """For a table that may be written as the text of its main key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


def one_of(*choices: str) -> AfterValidator:
    def check(value: str) -> str:
        if value not in choices:
            raise ValueError(f"{value!r} is not valid; {suggest(value, choices)}")
        return value

    return AfterValidator(check)


def validate(model: type[SectionT], data: object, path: Path) -> SectionT:
    try:
        return model.model_validate(data, context={"folder": path.parent})
    except ValidationError as error:
        problems = [
            f"{path}: {_explain(model, data, detail)}" for detail in error.errors()[:MAX_ERRORS_SHOWN]
        ]
        raise InputError("\n".join(problems)) from None


def refuse_newer_format(data: object, newest: int, path: Path) -> None:
    version = data.get("format_version") if isinstance(data, dict) else None
    if isinstance(version, int) and version > newest:
        raise InputError(f"{path}: format_version {version} is newer than this bmsd reads; upgrade bmsd")


def _as_written(data: Any, location: tuple[int | str, ...]) -> tuple[int | str, ...]:
    """Less the lists and tables that OneOrMore and short_for have added."""
    written: list[int | str] = []
    for part in location:
        if isinstance(data, dict) and isinstance(part, str):
            data = data.get(part)
        elif isinstance(data, list) and isinstance(part, int):
            data = data[part]
        else:
            continue
        written.append(part)
    return tuple(written)


def _explain(model: type[Section], data: object, detail: ErrorDetails) -> str:
    location = _as_written(data, detail["loc"])
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    match detail["type"]:
        case "extra_forbidden":
            cause = f"unknown key; {_way_out(model, location)}"
        case "missing":
            cause = "missing; add this key"
        case "value_error":
            cause = detail["msg"].removeprefix("Value error, ")
        case "model_type":
            cause = f"should be a table of keys, not {detail['input']!r:.60}"
        case "too_long":
            cause = "has {actual_length} entries, and the limit is {max_length}".format_map(detail["ctx"])
        case "path_type":
            cause = f"should be a path in quotes, not {detail['input']!r:.60}"
        case "float_type" | "int_type" if isinstance(detail["input"], str) and (
            hint := number_hint(str(location[-1]), detail["input"], in_quotes=True)
        ):
            cause = f"should be a number, not {detail['input']!r:.60}; {hint}"
        case _:
            # A mistyped secret must not end up in the journal.
            given = "" if "password" in location else f", not {detail['input']!r:.60}"
            cause = detail["msg"].removeprefix("Input ") + given
    return f"{key}: {cause}" if key else cause


def _sections_in(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _key_paths(model: type[Section], prefix: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for name, field in model.model_fields.items():
        path = (*prefix, field.alias or name)
        yield path
        for section in _sections_in(field.annotation):
            yield from _key_paths(section, path)


def _way_out(model: type[Section], location: tuple[int | str, ...]) -> str:
    *table, key = (part for part in location if isinstance(part, str))
    paths = list(_key_paths(model))
    siblings = [path[-1] for path in paths if list(path[:-1]) == table]
    homes = [".".join(path) for path in paths if path[-1] == key]
    if homes and nearest(key, siblings) is None:
        return f"it belongs at {homes[0]}"
    return suggest(key, siblings)
