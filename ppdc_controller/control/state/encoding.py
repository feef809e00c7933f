"""The saved state as JSON, one text a section and one a decision, as every store holds it."""

import json
from collections.abc import Iterable, Sequence
from operator import index
from typing import Any

from pydantic import ValidationError

from ppdc_controller.control.state.saved import Saved, SavedWiring
from ppdc_controller.formats.config import explain
from ppdc_controller.model.errors import InputError

FORMAT = 2
"""Format 2 adds the sections on gateways, and IPv6 addresses. Format 1 reads as it is."""

OPTIONAL = frozenset({"maintenance", "anchors"})
"""Sections that are left out while empty, so that a release which lacks them reads the rest."""

ERRORS = ValueError, TypeError, KeyError, RecursionError
"""What `load` raises for texts that are corrupt."""

_ROWS_AT_ONCE = 1000


def require_known(version: int, where: str) -> None:
    if version > FORMAT:
        raise InputError(
            f"{where} has format {version}, newer than this controller's {FORMAT}; "
            "upgrade ppdc_controller"
        )


def is_stored(saved: Saved, section: str) -> bool:
    return section not in OPTIONAL or bool(getattr(saved, section))


def dump(saved: Saved, section: str) -> str:
    value = getattr(saved, section)
    if isinstance(value, SavedWiring):
        return f'{{"switches": {_rows(value.switches)}, "links": {_rows(value.links)}}}'
    if section in ("hosts", "ports", "next_hops"):
        return _rows(value)
    return json.dumps(saved.model_dump(mode="json", include={section})[section])


def _rows(rows: Sequence[Any]) -> str:
    """For what grows with the fabric. In one call it would keep the event loop waiting."""
    starts = range(0, len(rows), _ROWS_AT_ONCE)
    return f"[{', '.join(json.dumps(rows[at : at + _ROWS_AT_ONCE])[1:-1] for at in starts)}]"


def load(sections: Iterable[tuple[str, str | bytes]], decisions: Iterable[str | bytes]) -> Saved:
    fields = {name: json.loads(text, object_hook=_upgraded) for name, text in sections}
    fields["decisions"] = [json.loads(text) for text in decisions]
    for decision in fields["decisions"]:
        index(decision["id"])  # stores tell decisions apart by this integer
    try:
        return Saved.model_validate(fields)
    except ValidationError as error:
        raise ValueError(explain(error, Saved)) from None


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """Before VNFs had a `reply_ratio`, one with no `traffic_ratio` was stored with 1."""
    if record.get("traffic_ratio") == 1 and "reply_ratio" not in record:
        del record["traffic_ratio"]
    return record
