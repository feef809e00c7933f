"""The keys of a firewall."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ppdc_controller.model.match import Match
from ppdc_controller.model.schema import unless_default
from ppdc_controller.model.vnf_type import VnfType

INVALID, NOT_ALLOWED = "invalid", "allow"


def denial_name(number: int) -> str:
    return f"deny[{number}]"


def _not_blank(value: Any) -> Any:
    # Commenting out the last entry in YAML must not open the firewall.
    if value is None:
        raise ValueError("is blank; write [] to allow nothing, or leave it out to allow everything")
    return value


class Firewall(VnfType):
    deny: tuple[Match, ...] = Field(default=(), max_length=1000)
    allow: Annotated[tuple[Match, ...] | None, BeforeValidator(_not_blank)] = unless_default(
        None, max_length=1000
    )

    tracks_connections = True
    reconfigurable = frozenset({"deny", "allow"})
    trial = {"deny": [{"protocol": "tcp", "dst_port": 23}]}

    def counted_rules(self) -> dict[str, Match | None]:
        """By the comment on each one's counter. The last drops what is part of no connection."""
        denials = {denial_name(n): match for n, match in enumerate(self.deny)}
        return {**denials, NOT_ALLOWED: None, INVALID: None}

    def denials(self) -> tuple[Match, ...]:
        return self.deny

    def allowances(self) -> tuple[Match, ...] | None:
        return self.allow

    def report(self, counters: Mapping[str, Any]) -> dict[str, Any]:
        drops = [
            {
                "rule": rule,
                "match": match and match.model_dump(mode="json", exclude_none=True),
                "packets": counters["rules"][rule],
            }
            for rule, match in self.counted_rules().items()
            if rule in counters["rules"]
        ]
        return {"drops": drops or None}
