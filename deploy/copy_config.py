"""For the installer: copy a config and the files that it names into a folder that the service may read."""

import filecmp
import re
import shutil
import sys
import tomllib
from pathlib import Path

from bmsd.errors import InputError
from bmsd.textfiles import read_text

CONFIG_NAME = "bmsd.toml"
MAX_CONFIG_MIB = 1
_STRING, _COMMENT = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'""", r"#.*"
# Other strings and comments are matched too, so that what they hold is never taken for a setting.
_FILE_SETTING = re.compile(
    rf"""(?P<key>(?P<quote>["']?)\b(?:cell|dbc|model|\w+_file)(?P=quote)\s*=\s*)"""
    rf"(?P<value>{_STRING}|\[(?:{_STRING}|{_COMMENT}|[\s,])*+\])|{_STRING}|{_COMMENT}"
)
_LEFT_IN_PLACE = ("/etc", "/run", "/usr", "/opt/bmsd/current")
"""The service sees these, and their files are renewed there: certificates, credentials, bmsd's own DBCs."""


def copy_config(config: Path, folder: Path) -> None:
    """The copy keeps the config's layout and comments. A config that it replaces stays as bmsd.toml.old."""
    copies = {CONFIG_NAME: config}

    def relocate(token: re.Match[str]) -> str:
        written = "" if token[0].startswith("#") else tomllib.loads(f"path = {token[0]}")["path"]
        file = config.parent / Path(written).expanduser()
        if any(map(Path(written).is_relative_to, _LEFT_IN_PLACE)) or not file.is_file():
            return token[0]
        name = re.sub(r"[^\w.-]", "_", file.name)
        while not filecmp.cmp(copies.setdefault(name, file), file, shallow=False):
            name = f"_{name}"
        (folder / name).touch(0o640)
        shutil.copyfile(file, folder / name)
        return f'"{name}"'

    def rewrite(setting: re.Match[str]) -> str:
        if not setting["key"]:
            return setting[0]
        return setting["key"] + re.sub(f"{_STRING}|{_COMMENT}", relocate, setting["value"])

    text = read_text(config, MAX_CONFIG_MIB)
    try:
        tomllib.loads(text)
        text = _FILE_SETTING.sub(rewrite, text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{config}: not valid TOML: {error}; mend it, and run this again") from None
    target = folder / CONFIG_NAME
    if target.exists() and target.read_bytes() != text.encode():
        target.replace(folder / f"{CONFIG_NAME}.old")
    target.touch(0o640)
    target.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    try:
        copy_config(Path(sys.argv[1]), Path(sys.argv[2]))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
