"""Describes the fabric in the log."""

import logging

from ppdc_controller.control import green
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.model.config import Config
from ppdc_controller.model.shape import recognise

log = logging.getLogger("ppdc")

_TIERS = ("core", "aggregation", "edge", "spine", "leaf")


def log_fabric(network: Network, config: Config) -> None:
    switches, links = len(network.switches), len(network.links)
    size = f"{switches} switch{'es' * (switches != 1)}, {links} link{'s' * (links != 1)}"
    now, edges = network.map(), network.edge_switches()
    graph = green.off_loop(lambda: now.graph)
    shape = green.off_loop(recognise, graph, edges)
    log.info("fabric: %s%s", size, f"; {shape.describe()}" if shape else "")
    absent = [f"switch {name}" for name in config.switches.exclude if name not in graph]
    absent += [
        f"link {a}-{b}" for a, b in (x.between for x in config.links) if not graph.has_edge(a, b)
    ]
    if absent:
        log.warning("the configuration names what has not been found: %s", ", ".join(absent))
    if shape is None:
        return
    groups: dict[str, dict[str, list[str]]] = {}
    by_pod = sorted(shape.tier, key=lambda s: (shape.pod.get(s, -1), _TIERS.index(shape.tier[s])))
    for switch in by_pod:
        pod = f"pod {shape.pod[switch]}: " if switch in shape.pod else ""
        groups.setdefault(pod, {}).setdefault(shape.tier[switch], []).append(switch)
    for pod, tiers in groups.items():
        log.info("  %s%s", pod, ", ".join(f"{t} {' '.join(s)}" for t, s in tiers.items()))
