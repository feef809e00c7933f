"""A real controller on free loopback ports, with simulated switches."""

import contextlib
import http.client
import json

from ppdc_controller.lab.controller import MANAGER, ControllerProcess, free_ports, wait_ready
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller
from tests.support.simulated import COUNT, Simulation


class Rig(Controller):
    def __init__(self, directory, config=MANUAL, manager=MANAGER):
        ports = free_ports(2)
        ControllerProcess.__init__(self, directory, config, ports, manager)
        self.rest = "127.0.0.1", ports[1]

    def call(self, method, path, body=None, headers=()):
        """The status and the decoded answer. A body that is a list of bytes goes in chunks."""
        with contextlib.closing(http.client.HTTPConnection(*self.rest, timeout=30)) as connection:
            connection.request(method, f"/api/v1{path}", body, dict(headers))
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")

    def state(self):
        routes = "/placement", "/chains", "/decisions"
        graph = self.api.get("/topology")
        return (
            [self.api.get(route)[route[1:]] for route in routes],
            sorted(sorted(node.items()) for node in graph["nodes"]),
            sorted(sorted((link["source"], link["target"])) for link in graph["links"]),
            self.api.get("/status")["pinned"],
        )


@contextlib.contextmanager
def running(directory, *args, **kwargs):
    """A ready controller, and two spines and three leaves with two hosts each."""
    with (
        Rig(directory, *args, **kwargs) as rig,
        Simulation(leaf_spine(2, 3, 2), rig.address[1]) as network,
    ):
        wait_ready(rig.api, **network.size)
        network.announce()
        wait_ready(rig.api, hosts=len(network.hosts))
        yield rig, network


def tables(network):
    """Every switch's rules and groups, apart from counters."""

    def of(switch):
        rules = {key: (v[0], v[2]) for key, v in switch.rules.items() if key[0] != COUNT}
        return rules, set(switch.groups)

    return network.do(lambda: {name: of(switch) for name, switch in network.switches.items()})
