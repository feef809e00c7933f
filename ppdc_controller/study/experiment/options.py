"""The options in a workload's or a policy's name, as in hot-spot:flows=200,dwell=4."""

import inspect
from collections.abc import Callable
from typing import Any

from ppdc_controller.model.errors import InputError

_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    **dict.fromkeys(("flows", "steps", "dwell", "replicas", "capacity"), (int, "a whole number")),
    **dict.fromkeys(("time_limit", "min_gain", "memory", "mu"), (float, "a number")),
    **dict.fromkeys(("algorithm", "start"), (str, "a name")),
    "floor": (lambda word: bool(("false", "true").index(word.lower())), "true or false"),
}


def options_of(spec: str, make: Callable[..., Any], text: str | None = None) -> dict[str, Any]:
    """The keywords in `name:key=value,key=value`, or in `text`."""
    known = [key for key in inspect.signature(make).parameters if key in _OPTIONS]
    options = {}
    for part in filter(None, (spec.partition(":")[2] if text is None else text).split(",")):
        key, _, value = (word.strip() for word in part.partition("="))
        if key not in known:
            raise InputError(f"{spec}: unknown option {key!r}; use {', '.join(known)}")
        if key in options:
            raise InputError(f"{spec}: {key} is given twice")
        convert, kind = _OPTIONS[key]
        try:
            options[key] = convert(value)
        except ValueError:
            raise InputError(f"{spec}: {key} must be {kind}, not {value!r}") from None
    return options
