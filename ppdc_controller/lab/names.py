"""Between a topology's own names and those that the lab and its controller use."""

from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import Names, name_of
from ppdc_controller.lab.blueprint import nodes_of
from ppdc_controller.model.errors import InputError

_NETWORK = IPv4Address("10.0.0.0")  # Mininet numbers the hosts from here, in order


class LabNames(Names):
    """`own` maps each node of the blueprint to the node of the graph that it was made from."""

    def __init__(self, graph: nx.Graph, blueprint: nx.Graph) -> None:
        super().__init__(graph)
        self._blueprint = blueprint
        self.own = {node: data.get("given_name", node) for node, data in blueprint.nodes(data=True)}
        self._in_lab = {name_of(own): node for node, own in self.own.items()}
        hosts = enumerate(nodes_of(blueprint, "host"), 1)
        self._addresses = {host: str(_NETWORK + number) for number, host in hosts}

    def of(self, given: Any, kind: str | None = None) -> str:
        """The lab's name for a node, which may be given by either name."""
        is_labs = isinstance(given, str) and given in self.own
        node: str = given if is_labs else self._in_lab[self.find(given, "the lab")]
        if kind and self._blueprint.nodes[node]["kind"] != kind:
            raise InputError(f"{given} is not a {kind}")
        return node

    def address(self, host: str) -> str:
        return self._addresses[host]

    def find_all(self, given: Mapping[Any, str]) -> dict[Any, str]:
        """As the controller's configuration must have them, with a host by its address."""
        known = {*self.own, *self._addresses.values()}
        found = super().find_all({each: at for each, at in given.items() if each not in known})
        nodes = {each: self._in_lab[found[each]] if each in found else each for each in given}
        return {each: self._addresses.get(node, node) for each, node in nodes.items()}
