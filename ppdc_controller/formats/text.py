"""Reading a text file, whichever system saved it."""

import codecs
import re
from pathlib import Path

from ppdc_controller.model.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: str | Path) -> str:
    """The file's text, without a byte order mark and with every line ending as ``\\n``."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encoding = next((name for name, marks in _ENCODINGS.items() if data.startswith(marks)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{path}:{line}: not {encoding.upper()} text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
