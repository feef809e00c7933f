"""Elections that run as a controller runs them, and large states to save."""

import random
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.steering.wiring import Host, Port


def until(condition, timeout=20):
    """Waits for the condition, and gives the seconds that it took."""
    started = time.monotonic()
    while not condition():
        assert time.monotonic() < started + timeout, "the condition never came true"
        time.sleep(0.005)
    return time.monotonic() - started


def candidate(config, name="a", folder=Path()):
    return Election(config, folder, f"http://{name}")


def winner(config, name="a", folder=Path()):
    election = candidate(config, name, folder)
    until(lambda: election.step() or election.holds() or time.sleep(0.1))
    return election


@contextmanager
def running(election):
    done = threading.Event()

    def loop():
        while not done.is_set():
            election.step()
            done.wait(0.1)

    (thread := threading.Thread(target=loop)).start()
    try:
        yield election
    finally:
        done.set()
        thread.join()


def large_state(hosts, decisions, decision_bytes):
    """The decisions are random digits, which compress worse than real ones."""
    rng = random.Random(1)
    rows = [
        Host(
            ip=f"10.0.{n >> 8}.{n & 255}",
            mac=rng.randbytes(6).hex(":"),
            port=Port(n // 32 + 1, n % 32 + 1),
        )
        for n in range(hosts)
    ]
    return Saved(
        hosts=rows,
        ports=[(host.port, rng.randbytes(6).hex(":")) for host in rows],
        decisions=[
            {"id": n, "flows": rng.randbytes(decision_bytes // 2).hex()}
            for n in range(decisions, 0, -1)
        ],
    )
