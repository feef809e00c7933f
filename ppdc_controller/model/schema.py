"""Building blocks of the validated models."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ppdc_controller.model.errors import warn


class Strict(BaseModel):
    """Immutable, and refuses unknown keys so that a typo never passes as a default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _quantity(
    units: Mapping[str, float], example: str, check: Callable[[str], None] = lambda _: None
) -> BeforeValidator:
    def parse(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(f"expected a value such as {example}")
        if not isinstance(value, str):
            return value
        found = re.fullmatch(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*([a-z/]*)\s*", value.lower())
        if not found or (found[2] and found[2] not in units):
            raise ValueError(f"expected a value such as {example}, not {value!r}")
        check(value)
        return float(found[1]) * units.get(found[2], 1)

    return BeforeValidator(parse, json_schema_input_type=float | str)


def _refuse_small_b(rate: str) -> None:
    if _SMALL_B.search(rate):
        raise ValueError(f"{rate!r} could be bits or bytes; write it as in 10Mbit or 10MB/s")


def _warn_of_small_b(rate: str) -> None:
    """Released configurations may rely on this reading, so it stays."""
    if _SMALL_B.search(rate):
        warn(f"the rate {rate!r} is read as bytes a second; for bits, write it as in 10Mbit")


def unless_default(default: Any, **rules: Any) -> Any:
    """A key that is written only when it is set, since earlier releases refuse unknown ones."""
    return Field(default=default, exclude_if=lambda value: value == default, **rules)


def require_unique(names: Iterable[str], what: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f"two {what} {name!r}")
        seen.add(name)


_SMALL_B = re.compile(r"b(/[sS])?\s*$")
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600}
_DELAYS = {"us": 1e-6, "ms": 1e-3, "s": 1}
_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_BITS = {"bit": 1 / 8, "kbit": 1e3 / 8, "mbit": 1e6 / 8, "gbit": 1e9 / 8}
_RATES = {unit + per: size for unit, size in (_BYTES | _BITS).items() for per in ("", "/s")}

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,62}$"
NAME_RULE = "must be up to 63 letters, digits, '_', '.' and '-', not starting with '.' or '-'"

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
FileName = Annotated[str, Field(pattern=r"^[^\x00]+$")]
SwitchName = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
Seconds = Annotated[float, Field(gt=0, le=1e9), _quantity(_SECONDS, "10s")]
SecondsOrZero = Annotated[float, Field(ge=0, le=1e9), _quantity(_SECONDS, "1h")]
Delay = Annotated[float, Field(ge=0, le=1e3), _quantity(_DELAYS, "1.5ms")]
Cores = Annotated[float, Field(ge=0, le=1e9), _quantity({}, "2 or 0.5")]
Bytes = Annotated[float, Field(ge=0, le=1e18), _quantity(_BYTES, "1MB")]
Rate = Annotated[float, Field(ge=1, le=1e10), _quantity(_RATES, "1MB/s", _warn_of_small_b)]
Bandwidth = Annotated[float, Field(ge=1, le=1e15), _quantity(_RATES, "10Mbit", _refuse_small_b)]
"""Bytes a second."""
