"""The reference's tables that come from the code. `scripts/update-docs` writes them.

Routes come whole from OpenAPI. Keys and their defaults come from the configuration's model, and
each key keeps the meaning that the page gives it.
"""

import re
from pathlib import Path
from typing import get_args
from unittest.mock import MagicMock

from pydantic import BaseModel

from ppdc_controller.api.operations import PREFIX
from ppdc_controller.api.routes import routes
from ppdc_controller.model.config import Config
from ppdc_controller.model.schema import Bytes, Seconds, SecondsOrZero

REFERENCE = Path(__file__).parents[2] / "docs/reference"
# A marker, a table's two header lines, and its rows.
KEYS = re.compile(r"(<!-- keys: (\S*) -->\n.*\n.*\n)((?:\|.*\n)*)")
ROUTES = re.compile(r"(<!-- routes -->\n.*\n.*\n)(?:\|.*\n)*")


def _model_in(annotation):
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _keys(model, prefix, seen):
    """Dotted names and fields. A model that is used again, as Match is in `deny`, is one key."""
    for name, field in model.model_fields.items():
        inner = _model_in(field.annotation)
        if inner and inner not in seen:
            seen.add(inner)
            yield from _keys(inner, f"{prefix}{name}.", seen)
        else:
            yield prefix + name, field


def _default(field):
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}):
        return ""
    if isinstance(value, tuple):
        return f"`{list(value)}`"
    if isinstance(value, float):
        if value >= 1e6 and Bytes.__metadata__[-1] in field.metadata:
            return f"`{value / 1e6:g}MB`"
        is_time = any(kind.__metadata__[-1] in field.metadata for kind in (Seconds, SecondsOrZero))
        return f"`{value:.12g}{'s' * is_time}`"
    return f"`{str(value).lower()}`"


def _row(*cells):
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells) + "\n"


def with_keys(page):
    """Each key goes in the table whose marker is the longest prefix of its name."""
    prefixes = {found[2]: f"{found[2]}.".lstrip(".") for found in KEYS.finditer(page)}
    tables = {prefix: {} for prefix in prefixes.values()}
    for key, field in _keys(Config, "", set()):
        prefix = max(filter(key.startswith, tables), key=len)
        tables[prefix][key.removeprefix(prefix)] = _default(field)

    def table(found):
        meanings = dict(re.findall(r"^\| `(.+?)` \|.*?\| (.*) \|$", found[3], re.M))
        defaults = tables[prefixes[found[2]]]
        rows = (_row(f"`{key}`", value, meanings.get(key)) for key, value in defaults.items())
        return found[1] + "".join(rows)

    return KEYS.sub(table, page)


def _parameters(operation, schemas):
    found = [(p["name"], p["required"]) for p in operation["parameters"] if p["in"] == "query"]
    if body := operation.get("requestBody"):
        schema = schemas[body["content"]["application/json"]["schema"]["$ref"].split("/")[-1]]
        found += [(name, name in schema.get("required", ())) for name in schema["properties"]]
    return ", ".join(f"**`{name}`**" if required else f"`{name}`" for name, required in found)


def with_routes(page):
    spec = routes(MagicMock()).openapi()
    rows = "".join(
        _row(
            f"`{method.upper()} {path.removeprefix(PREFIX)}`",
            _parameters(operation, spec["components"]["schemas"]),
            " ".join(operation["summary"].split()),
        )
        for path, methods in spec["paths"].items()
        for method, operation in methods.items()
    )
    return ROUTES.sub(lambda found: found[1] + rows, page)


PAGES = {"configuration.md": with_keys, "rest.md": with_routes}

if __name__ == "__main__":
    for name, update in PAGES.items():
        (REFERENCE / name).write_text(update((REFERENCE / name).read_text()))
