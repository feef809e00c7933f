"""How algorithms and policies are named: a built-in name, FILE:NAME or MODULE:NAME.

Nothing here imports the code that it names, so validating a configuration runs none.
"""

import difflib
import os
import reprlib
from collections.abc import Mapping
from pathlib import Path

from ppdc_controller.model.errors import InputError

DEFAULT_ALGORITHM = "exact"
DEFAULT_POLICY = "history"

# A built-in name is short for a MODULE:NAME.
ALGORITHMS = {
    name: f"ppdc_controller.planner.algorithms.built_in:{name.replace('-', '_').upper()}"
    for name in ("exact", "dp", "mpareto", "exhaustive", "primal-dual", "steering", "greedy")
}
POLICIES = {
    "history": "ppdc_controller.planner.policies.planner:OnlinePlanner",
    "latest": "ppdc_controller.planner.policies.simple:Latest",
    "never": "ppdc_controller.planner.policies.simple:Never",
}


def is_built_in(spec: str) -> bool:
    return spec in ALGORITHMS or spec in POLICIES


def file_of(spec: str) -> str | None:
    """The FILE of FILE:NAME."""
    source = spec.rpartition(":")[0]
    return source if source.endswith(".py") or "/" in source else None


def require_spec(spec: str, built_in: Mapping[str, str]) -> str:
    """`spec`, if it is one of `built_in` or has the form of FILE:NAME or MODULE:NAME."""
    source, _, name = spec.rpartition(":")
    has_source = _is_dotted(source) or (file_of(spec) and "\0" not in source)
    if spec in built_in or (has_source and _is_dotted(name)):
        return spec
    hint = ""
    if spec.endswith(".py"):
        hint = f"; add the name that it defines, as in {os.path.basename(spec)[-80:]}:NAME"
    elif close := difflib.get_close_matches(spec[:80].lower(), built_in, n=1):
        hint = f"; did you mean {close[0]!r}?"
    raise InputError(
        f"use one of {', '.join(built_in)}, FILE:NAME or MODULE:NAME, "
        f"not {reprlib.repr(spec)}{hint}"
    )


def beside(spec: str, folder: Path) -> str:
    """`spec` with a relative FILE taken from `folder`."""
    if file := file_of(spec):
        return f"{folder / os.path.expanduser(file)}:{spec.rpartition(':')[2]}"
    return spec


def label(spec: str) -> str:
    """The name in plans and decisions, which leaves out a FILE's folder."""
    return os.path.basename(spec) if file_of(spec) else spec


def _is_dotted(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))
