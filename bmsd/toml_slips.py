"""What a person meant by a line that is not valid TOML, or by a number in quotes."""

import re
import unicodedata

_PLACE = re.compile(r"at line (\d+)")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'|#.*""")
_WITH_UNIT = re.compile(r"(?P<number>[+-]?\d+(?:[.,]\d+)?)\s*(?P<unit>[^\W\d_][^\W\d]{0,5}|%|°\s?[CF])")
_SETTING = re.compile(r"(?P<key>[\w.]+)\s*=\s*(?P<value>[^,{}\s](?:[^,{}]|(?<=\d),(?=\d))*)")
_UNITS_IN_NAMES = {"ah": "Ah", "a": "A", "v": "V", "s": "s", "c": "°C"}
_LONGEST_LINE = 500


def number_hint(key: str, text: str, in_quotes: bool = False) -> str | None:
    """For a number in quotes, or with a unit after it."""
    if re.fullmatch(r"\d+(\.\d+)?", text.strip()) and in_quotes:
        return "leave out the quotes"
    match = _WITH_UNIT.fullmatch(text.strip()[:_LONGEST_LINE])
    if not match:
        return None
    number, unit = match["number"].replace(",", "."), match["unit"].lower()
    own = _UNITS_IN_NAMES.get(key.rpartition("_")[2])
    if unit == "%":
        return f"write a ratio with no unit: {key} = {float(number) / 100:g}"
    if own and unit == f"m{own.lower()}":
        return f"write the number alone, in {own}: {key} = {float(number) / 1000:g}"
    if own == "Ah" and unit.endswith("wh"):
        return f"{key} is one cell's Ah, with no unit: divide the Wh by the nominal voltage"
    if own and unit.lstrip("° ") != own.lower().lstrip("°"):
        return f"write the number alone, in {own}"
    return f"write the number alone, with no unit: {key} = {number}"


def syntax_hint(text: str, error: str) -> str:
    """`error` is tomllib's, which names the line unless that is the last."""
    lines, place = text.split("\n"), _PLACE.search(error)
    line = lines[int(place[1]) - 1 if place else -1][:_LONGEST_LINE]
    if line.startswith("```"):
        return "remove that line, which marks code in Markdown"
    if error.startswith("Cannot declare"):
        return "that table is there twice: move its keys to the first, and remove this line"
    if error.startswith("Cannot overwrite"):
        return "that key is already set further up in its table; keep one of the two"
    bare = _QUOTED.sub('""', line)
    for character in bare:
        if unicodedata.category(character) in ("Zs", "Cf") and character != " ":
            name = unicodedata.name(character).lower()
            return f"that line has a {name} (U+{ord(character):04X}), as copied text may; type a plain space"
    for setting in _SETTING.finditer(bare.removesuffix('""') if "#" in line else bare):
        if hint := number_hint(setting["key"], setting["value"]):
            return hint
    if re.search(r'"[^"]*\\', line):
        return "write a path with backslashes in single quotes"
    return "text needs straight quotes, and numbers a dot"
