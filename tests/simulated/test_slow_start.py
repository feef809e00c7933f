"""A controller that is behind with its events, as when a large fabric connects."""

import subprocess
import sys

import pytest

from tests.support.simulated_rig import running, tables

PREPARED = """
import eventlet
eventlet.monkey_patch(thread=False)
from ppdc_controller.control import green
from ppdc_controller.openflow import launcher
"""
ALWAYS_BEHIND = """
start = green.clock.start
green.clock.start = lambda backlog: start(lambda: 1000)
launcher.main()
"""
WAITING_READERS = """
from ppdc_controller.openflow import binding
from ppdc_controller.openflow.app import PpdcController
binding.current = lambda: (None, None)
app = PpdcController()
for _ in range(700):
    green.spawn(app._send_event, None, None)
green.sleep(0)
print(app._backlog())
"""


def test_it_finds_the_same_fabric_and_writes_the_same_rules(tmp_path_factory):
    def outcome(**options):
        with running(tmp_path_factory.mktemp("start"), **options) as (rig, network):
            placement, graph = rig.switches(), rig.state()[1:3]
            rig.move(placement)  # returns once no update is under way
            return placement, graph, tables(network)

    assert outcome(manager=(sys.executable, "-c", PREPARED + ALWAYS_BEHIND)) == outcome()


@pytest.mark.parametrize(
    "hidden", ["", "import sys; sys.modules['ryu'] = None"], ids=["Ryu", "os-ken"]
)
def test_switches_that_wait_to_queue_an_event_count_as_backlog(hidden):
    command = sys.executable, "-c", hidden + PREPARED + WAITING_READERS
    assert subprocess.check_output(command, text=True, timeout=60) == "700\n"
