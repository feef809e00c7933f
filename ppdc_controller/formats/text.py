"""Reading a text file, whichever system saved it."""

import codecs
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

from ppdc_controller.model.errors import InputError

MAX_BYTES = 2**30
MAX_DEPTH = 100  # of JSON; what prints or compares a value recurses as deep
TITLE_LINES = 100  # that may precede a header

_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"BZh91AY", b"\x28\xb5\x2f\xfd")
_XML_ROOT = re.compile(
    r"(?:\s|<\?[^>]*>|<!--(?:(?!-->).)*-->|<!(?!--)[^>]*>|\]>)*<(?:\w+:)?(\w+)", re.S
)

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


@contextmanager
def open_file(path: str | Path) -> Iterator[BufferedReader]:
    try:
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: str | Path, legacy: bool = False, limit: int | None = None) -> str:
    """The file's text, without a byte order mark and with every line ending as ``\\n``.

    With `legacy`, a file that is not Unicode is read in the encoding that its XML declaration
    names, or else as Windows-1252. That suits files whose only text is names that must match.
    """
    with open_file(path) as file:
        return text_of(file, path, legacy, limit)


def text_of(file: BufferedReader, path: str | Path, legacy: bool, limit: int | None = None) -> str:
    """`read_text` for a file that is open, since a pipe can be opened only once."""
    data = _read_bytes(file, path, limit or MAX_BYTES)
    if data.startswith(_ARCHIVES):
        raise InputError(f"{path}: an archive or a workbook; unpack it, or save it as CSV")
    encoding = next((name for name, marks in _ENCODINGS.items() if data.startswith(marks)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)", data)
        # Valid multi-byte characters mean damaged UTF-8, which a code page would garble.
        damaged = encoding != "utf-8" or not data.decode("utf-8", "ignore").isascii()
        if not legacy or (damaged and not declared):
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{path}:{line}: not {encoding.upper()} text; save it as UTF-8"
            ) from None
        encoding = declared[1].decode() if declared else "cp1252"
        try:
            text = data.decode(encoding, "replace")
        except (LookupError, UnicodeError):
            raise InputError(f"{path}:1: unknown encoding {encoding}; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def xml_root(text: str) -> str:
    """The name of the first element, or nothing if the text is not XML."""
    found = _XML_ROOT.match(text, 0, 100_000)
    return found[1] if found else ""


def declaration_first(text: str) -> str:
    """Blank lines may not precede XML's declaration; moving it keeps the line numbers."""
    return re.sub(r"\A(\s+)(<\?xml.*?\?>)", r"\2\1", text)


def parse_json(text: str, path: str | Path) -> Any:
    try:
        data = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    level = [data]
    for _ in range(MAX_DEPTH):
        inside = (x.values() if type(x) is dict else x for x in level if type(x) in (dict, list))
        level = [value for values in inside for value in values if type(value) in (dict, list)]
    if level:
        raise InputError(f"{path}: the JSON is nested more than {MAX_DEPTH} deep")
    return data


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        key = next(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
        raise ValueError(f"the key {key!r} appears twice in one object")
    return found


def _read_bytes(file: BufferedReader, path: str | Path, limit: int) -> bytes:
    data = bytearray()
    size = os.fstat(file.fileno()).st_size  # 0 for a pipe, which is counted as it comes
    while size <= limit and (block := file.read(2**20)):
        data += block
        size = len(data)
        if b"\0" * 8 in block:  # no text, in any encoding; the caller says so
            break
    if size > limit:
        raise InputError(f"{path}: the file is over the limit of {limit:,} bytes")
    return bytes(data)
