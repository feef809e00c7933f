"""What a cluster's leader shows its agents, and when it may ask them for a change."""

import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

log = logging.getLogger("ppdc")

_STALE = re.compile(r"no longer leads: this agent has seen (\d{1,19})\b")


@dataclass
class Lease:
    """One for all agents, since they pass the generation on to each other."""

    generation: int
    holds: Callable[[], bool]

    def wait(self) -> None:
        while not self.holds():
            time.sleep(0.02)

    def goes_past(self, refusal: str) -> bool:
        """Raises the generation above the one that an agent remembers, if that is its reason."""
        if not (found := _STALE.search(refusal)):
            return False
        self.wait()  # with the lease held after the refusal, that is no later leader's
        if (known := int(found[1])) > self.generation:
            log.info("an agent remembered generation %d; going past it", known)
            self.generation = known + 1
        return True
