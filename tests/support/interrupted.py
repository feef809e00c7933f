"""`ryu-manager`, which signals itself in a phase of a move when a file in its folder says so.

The file holds [phase, signal, seconds]. The signal comes that long into the phase, or at its end.
"""

import json
import os
import sys
from contextlib import contextmanager
from pathlib import Path

ORDER = "interrupt.json"


def main():
    from ppdc_controller.openflow import compat, launcher

    compat.silence_deprecations()
    import eventlet

    eventlet.monkey_patch(thread=False)
    from ppdc_controller.control.act.rollout import Rollout

    order, usual = Path(ORDER), Rollout._phase

    def interrupt(number):
        if order.exists():
            order.unlink()
            os.kill(os.getpid(), number)

    @contextmanager
    def phase(self, name):
        wanted, number, seconds = json.loads(order.read_text()) if order.exists() else [None] * 3
        if name == wanted:
            eventlet.spawn_after(seconds, interrupt, number)
        with usual(self, name):
            yield
        if name == wanted:
            interrupt(number)

    Rollout._phase = phase
    return launcher.main()


if __name__ == "__main__":
    sys.exit(main())
