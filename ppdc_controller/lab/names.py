"""Between a topology's own names and those that the lab and its controller use."""

import itertools
from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import Any

import networkx as nx

from ppdc_controller.formats.names import Names, name_of
from ppdc_controller.lab.blueprint import nodes_of
from ppdc_controller.model.errors import InputError

_NETWORK = IPv4Address("10.0.0.0")  # as Mininet numbers its hosts


class LabNames(Names):
    """`own` maps each node of the blueprint to the node of the graph that it was made from.

    A host that is named by an IPv4 address, as in a controller's own topology, has that address.
    """

    def __init__(self, graph: nx.Graph, blueprint: nx.Graph) -> None:
        super().__init__(graph)
        self._blueprint = blueprint
        self.own = {node: data.get("given_name", node) for node, data in blueprint.nodes(data=True)}
        self._in_lab = {name_of(own): node for node, own in self.own.items()}
        hosts = nodes_of(blueprint, "host")
        named = {host: str(self.own[host]) for host in hosts if _is_address(self.own[host])}
        taken = set(named.values())
        free = (ip for n in itertools.count(1) if (ip := str(_NETWORK + n)) not in taken)
        self.addresses = {host: named.get(host) or next(free) for host in hosts}

    def of(self, given: Any, kind: str | None = None) -> str:
        """The lab's name for a node, which may be given by either name."""
        is_labs = isinstance(given, str) and given in self.own
        node: str = given if is_labs else self._in_lab[self.find(given, "the lab")]
        if kind and self._blueprint.nodes[node]["kind"] != kind:
            raise InputError(f"{given} is not a {kind}")
        return node

    def find_all(self, given: Mapping[Any, str]) -> dict[Any, str]:
        """As the controller's configuration must have them, with a host by its address."""
        known = {*self.own, *self.addresses.values()}
        found = super().find_all({each: at for each, at in given.items() if each not in known})
        nodes = {each: self._in_lab[found[each]] if each in found else each for each in given}
        return {each: self.addresses.get(node, node) for each, node in nodes.items()}


def _is_address(name: Any) -> bool:
    try:
        ip = IPv4Address(str(name))
    except ValueError:
        return False
    return not (ip.is_loopback or ip.is_multicast or ip.is_reserved or ip.is_unspecified)
