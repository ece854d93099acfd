"""Tell an MQTT log from other files, without the cost of importing its reader."""

import re
from pathlib import Path

from bmsd.errors import InputError
from bmsd.textfiles import MEBIBYTE, LongLineError, read_blocks

LONGEST_LINE = 16 * MEBIBYTE
_A_MESSAGE = re.compile(r'^[ \t,\[]*(\{.*)?"topic"[ \t]*:', re.MULTILINE)


def is_mqtt_log(path: Path) -> bool:
    try:
        blocks = read_blocks(path, max_characters=LONGEST_LINE) if path.is_file() else ()
        start = next((block for _, block in blocks if block), "")
    except LongLineError as error:
        start = error.start
    except InputError:  # which the reader of tables words for all
        return False
    return _A_MESSAGE.search(start) is not None
