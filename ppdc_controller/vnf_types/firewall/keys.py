"""The keys of a firewall."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from ppdc_controller.model.match import Match
from ppdc_controller.model.vnf_type import VnfType

INVALID = "invalid"


class Firewall(VnfType):
    deny: tuple[Match, ...] = Field(default=(), max_length=1000)

    tracks_connections = True
    trial = {"deny": [{"protocol": "tcp", "dst_port": 23}]}

    def counted_rules(self) -> dict[str, Match | None]:
        """By the comment on each one's counter. The last drops what is part of no connection."""
        return {**{f"deny[{n}]": match for n, match in enumerate(self.deny)}, INVALID: None}

    def denials(self) -> tuple[Match, ...]:
        return self.deny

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
