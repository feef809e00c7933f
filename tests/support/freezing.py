"""Stalls the lab's own ovs-vswitchd, as a busy machine does."""

import os
import random
import signal
import threading
from contextlib import contextmanager

from ppdc_controller.agent.queues import OWN_VSWITCHD


@contextmanager
def freezing(seconds, seed, longest_gap=1.0):
    """Stops it for `seconds` at a time, at random moments. Yields the list of gaps so far."""
    pid, chance, over, gaps = (
        int(os.environ[OWN_VSWITCHD]),
        random.Random(seed),
        threading.Event(),
        [],
    )

    def freeze():
        while not over.wait(gap := chance.uniform(0.05, longest_gap)):
            gaps.append(gap)
            os.kill(pid, signal.SIGSTOP)
            over.wait(seconds)
            os.kill(pid, signal.SIGCONT)

    thread = threading.Thread(target=freeze)
    thread.start()
    try:
        yield gaps
    finally:
        over.set()
        thread.join()
