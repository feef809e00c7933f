"""More connections than the controller may have files open."""

import contextlib
import socket

from ppdc_controller.lab.controller import MANAGER
from tests.support.simulated import HELLO
from tests.support.simulated_rig import Rig

SOFT, HARD = 40, 100


def test_it_goes_past_the_soft_limit_and_recovers_from_the_hard_one(tmp_path):
    def connect(address):
        return stack.enter_context(socket.create_connection(address, timeout=60))

    def is_greeted(switch):
        return switch.recv(8)[1] == HELLO

    with Rig(tmp_path, manager=("prlimit", f"--nofile={SOFT}:{HARD}", *MANAGER)) as rig:
        with contextlib.ExitStack() as stack:
            switches = [connect(rig.address) for _ in range(HARD)]
            assert all(map(is_greeted, switches[: SOFT + 10]))
            rig.says("new OpenFlow connections have to wait: Too many open files")
            connect(rig.rest)
            rig.says("new REST connections have to wait")
        with contextlib.ExitStack() as stack:
            assert is_greeted(connect(rig.address))
            assert "connections" in {alarm["kind"] for alarm in rig.api.get("/status")["alarms"]}
