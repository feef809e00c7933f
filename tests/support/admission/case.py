"""A placement case as a user writes it, and a checker of its limits.

Nothing here comes from the planner: routes, loads and delays are worked out again from the graph
and the configuration's text.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import networkx as nx

import ppdc_controller as ppdc
from ppdc_controller.model.placement import Slot

SLACK = 1 + 1e-9  # for rounding in sums of floats
GBIT = 125e6  # bytes a second
UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "Gbit": GBIT, "Mbit": GBIT / 1e3}


def amount(text, default=math.inf):
    """Seconds, or bytes a second."""
    if text is None:
        return default
    number, unit = re.fullmatch(r"([\d.]+) ?([A-Za-z]+)", text).groups()
    return float(number) * UNITS[unit]


@dataclass
class Case:
    """`flows` are (src, dst, bytes a second, chain, reply). `running` is a placement."""

    name: str
    graph: nx.Graph
    config: dict
    flows: list
    running: dict = field(default_factory=dict)

    def plan(self, **options):
        running = {Slot(*slot): switch for slot, switch in self.running.items()}
        earlier = ppdc.Plan("manual", running, (), 0, 0, 0, 0, False, 0) if running else None
        return ppdc.plan(self.graph, self.flows, config=self.config, current=earlier, **options)


class Checker:
    """Its chains have no state, and its hosts one uplink each, without delay or bandwidth."""

    def __init__(self, case):
        self.case, config = case, case.config
        graph = case.graph
        self.switches = [node for node, kind in graph.nodes(data="kind") if kind != "host"]
        self.network = nx.Graph(graph.subgraph(self.switches))
        self.chains = {chain["name"]: chain for chain in config["chains"]}
        self.flows = {name: [f for f in case.flows if f[3] == name] for name in self.chains}
        self.traffic = {name: sum(f[2] for f in flows) for name, flows in self.flows.items()}
        self.required = {name for name, c in self.chains.items() if c.get("required", True)}
        self.running = {chain for chain, _, _ in case.running}
        self.utilization = config.get("planner", {}).get("max_utilization", 0.8)
        own = {frozenset(link["between"]): link for link in config.get("links", ())}
        for a, b, link in self.network.edges(data=True):
            given = config.get("fabric", {}) | own.get(frozenset((a, b)), {})
            link.update(delay=amount(given.get("delay"), 0), limit=amount(given.get("bandwidth")))
            link.setdefault("weight", 1)
        self.far = cache(lambda to: nx.single_source_dijkstra_path_length(self.network, to))
        self.route = cache(self._route)

    def rack(self, node):
        return node if node in self.network else next(iter(self.case.graph[node]))

    def _route(self, source, target):
        """Each link's share of the traffic, and the delay of the slowest equal-cost path."""
        if source == target:
            return {}, 0
        far = self.far(target)
        links = self.network[source]
        hops = [n for n in links if far[n] + links[n]["weight"] <= far[source] * SLACK]
        shares, worst = Counter(), 0
        for near in hops:
            rest, delay = self.route(near, target)
            worst = max(worst, links[near]["delay"] + delay)
            shares["link", source, near] += 1 / len(hops)
            for link, share in rest.items():
                shares[link] += share / len(hops)
        return shares, worst

    def limit(self, resource):
        kind, *where = resource
        if kind == "link":
            return self.network.edges[where]["limit"] * self.utilization
        if kind == "throughput":
            chain, _, name = where
            vnf = next(vnf for vnf in self.chains[chain]["vnfs"] if vnf["name"] == name)
            return amount(vnf.get("throughput")) * self.utilization
        default = {"cpu": math.inf, "capacity": 1}[kind]
        given = self.case.config.get("switches", {}).get(kind, default)
        if isinstance(given, dict):
            return given.get(where[0], given.get("default", default))
        return given

    def allowed(self, vnf):
        excluded = self.case.config.get("switches", {}).get("exclude", ())
        return [s for s in vnf.get("switches", self.switches) if s not in excluded]

    def bound(self, chain):
        return amount(self.chains[chain].get("max_delay"))

    def pair(self, flow):
        ends = self.rack(flow[0]), self.rack(flow[1])
        return flow[3], *(ends[::-1] if flow[4] else ends)

    def trip(self, flow, number, path):
        """What a flow uses of each resource through this replica, its cost and its delay."""
        src, dst, rate, chain, reply = flow
        stops = list(zip(self.chains[chain]["vnfs"], path, strict=True))[:: -1 if reply else 1]
        use, here, delay = Counter(), self.rack(src), 0
        cost = rate * (here != src)
        for vnf, there in [*stops, (None, self.rack(dst))]:
            shares, slowest = self.route(here, there)
            for link, share in shares.items():
                use[link] += rate * share
            cost, delay, here = cost + rate * self.far(there)[here], delay + slowest, there
            if vnf:
                use["cpu", there] += vnf.get("cpu_per_gbit", 0) * rate / GBIT
                use["throughput", chain, number, vnf["name"]] += rate
                delay += amount(vnf.get("delay"), 0)
                rate *= (reply and vnf.get("reply_ratio")) or vnf.get("traffic_ratio", 1)
        return use, cost + rate * (here != dst), delay

    def standing(self, chain, number, path):
        """What a replica uses with no traffic, and the cost of getting its VNFs there."""
        use, cost, running = Counter(), 0, self.case.running
        for vnf, switch in zip(self.chains[chain]["vnfs"], path, strict=True):
            use["capacity", switch] += 1
            use["cpu", switch] += vnf.get("cpu", 0)
            copies = {n: at for (c, n, v), at in running.items() if (c, v) == (chain, vnf["name"])}
            if copies:
                origins = [copies[number]] if number in copies else copies.values()
                mu = self.case.config["planner"]["mu"]
                cost += mu * min(self.far(switch)[origin] for origin in origins)
        return use, cost

    def nearest(self, pair, paths):
        chain, client, server = pair
        ways = [(client, server, 1, chain, False), (server, client, 1, chain, True)]
        ways = ways[: 1 + self.chains[chain].get("symmetric", False)]
        scores = {n: sum(self.trip(way, n, paths[n])[1] for way in ways) for n in sorted(paths)}
        return next(n for n, score in scores.items() if score <= min(scores.values()) * SLACK)

    def rank(self, admitted):
        """The higher of two sets of chains is to be preferred."""
        sums = (sum(map(self.traffic.get, some)) for some in (admitted & self.running, admitted))
        return self.required <= admitted, *(round(total, 3) for total in sums)

    def check(self, placement, assignment=None):
        verdict = Verdict()
        use = verdict.use
        for name, chain in self.chains.items():
            numbers = {number for of, number, _ in placement if of == name}
            if not numbers:
                continue
            verdict.admitted.add(name)
            verdict.traffic += self.traffic[name]
            paths = {n: [placement[name, n, vnf["name"]] for vnf in chain["vnfs"]] for n in numbers}
            for number, path in paths.items():
                more, cost = self.standing(name, number, path)
                use.update(more)
                verdict.cost += cost
                if number >= chain.get("replicas", 1):
                    verdict.broken.append(("replicas", name, number))
                for vnf, switch in zip(chain["vnfs"], path, strict=True):
                    if switch not in self.allowed(vnf):
                        verdict.broken.append(("switches", name, vnf["name"], switch))
            for flow in self.flows[name]:
                number = (assignment or {}).get(self.pair(flow), min(paths))
                if len(paths) > 1 and self.pair(flow) not in (assignment or {}):
                    number = self.nearest(self.pair(flow), paths)
                more, cost, delay = self.trip(flow, number, paths[number])
                use.update(more)
                verdict.cost += cost
                if delay > self.bound(name) * SLACK:
                    verdict.broken.append(("delay", *self.pair(flow), delay, self.bound(name)))
        for resource, used in use.items():
            if used > self.limit(resource) * SLACK:
                verdict.broken.append((*resource, used, self.limit(resource)))
        return verdict

    def check_plan(self, plan):
        """Also holds the plan's own figures against what was found."""
        verdict = self.check(plan.placement, plan.assignment)
        if not math.isclose(verdict.cost, plan.total_cost, rel_tol=1e-6, abs_tol=1e-6):
            verdict.broken.append(("total_cost", plan.total_cost, verdict.cost))
        refused = sorted(each["chain"] for each in plan.to_json().get("refused", ()))
        if refused != sorted(set(self.chains) - verdict.admitted):
            verdict.broken.append(("refused", refused))
        return verdict


@dataclass
class Verdict:
    """Each of `broken` is a kind of limit, its place, and for most the amount and the limit."""

    admitted: set = field(default_factory=set)
    traffic: float = 0
    cost: float = 0
    use: Counter = field(default_factory=Counter)
    broken: list = field(default_factory=list)
