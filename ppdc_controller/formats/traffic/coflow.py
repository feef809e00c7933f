"""Traces of the coflow benchmark.

The first line is `racks coflows`, then each is `id arrival_ms n rack... n rack:MB...`: the
mappers, then the reducers.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import non_negative


class Coflow(NamedTuple):
    arrival: float  # seconds
    mappers: list[int]
    reducers: list[int]
    megabytes: list[float]  # for each reducer, which takes them equally from the mappers


def is_coflow(text: str) -> bool:
    # Two more numbers, and no others, would make it a 2 x 2 matrix.
    return re.match(r"\s*\d+[ \t]+\d+[ \t]*(\n|$)(?!\s*\S+[ \t]+\S+\s*$)", text) is not None


def parse_coflows(text: str, path: str | Path) -> tuple[int, list[Coflow]]:
    """The number of racks, and the coflows, of a text for which `is_coflow` holds."""
    (first, header), *lines = (
        (number, line.split()) for number, line in enumerate(text.split("\n"), 1) if line.strip()
    )
    number, coflows = first, []
    try:
        racks, count = (_whole(word, "a count") for word in header)
        for number, words in lines:  # noqa: B007 (the message needs it)
            coflows.append(_coflow(words, racks))
    except InputError as error:
        raise InputError(f"{path}:{number}: {error}") from None
    if len(coflows) != count:
        raise InputError(
            f"{path}:{first}: {count} coflows are announced, but {len(coflows)} follow"
        )
    return racks, coflows


def _coflow(words: list[str], racks: int) -> Coflow:
    def rack(word: str) -> int:
        if (number := _whole(word, "a rack")) >= racks:
            raise InputError(f"rack {number} is not among the racks 0 to {racks - 1}")
        return number

    if len(words) < 3 or len(words) < (end := 3 + _whole(words[2], "the mappers' count")) + 1:
        raise InputError("the line ends early; write id arrival_ms n rack... n rack:MB...")
    count, reducers = _whole(words[end], "the reducers' count"), words[end + 1 :]
    if count != len(reducers):
        raise InputError(f"{count} reducers are announced, but {len(reducers)} follow")
    if end == 3 or not reducers:
        raise InputError("a coflow needs a mapper and a reducer")
    parts = [word.partition(":") for word in reducers]
    return Coflow(
        non_negative(words[1], "the arrival") / 1000,
        [rack(word) for word in words[3:end]],
        [rack(at) for at, _, _ in parts],
        [non_negative(size, "the size in rack:MB") for _, _, size in parts],
    )


def _whole(word: str, what: str) -> int:
    if not re.fullmatch(r"\d{1,15}", word):
        raise InputError(f"{what} must be a whole number, not {word[:30]!r}")
    return int(word)
