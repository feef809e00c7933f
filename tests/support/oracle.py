"""The paper's costs and pseudo-code, written plainly on NetworkX with none of the product."""

import itertools
import math

import networkx as nx


def switches_of(graph):
    return [node for node, kind in graph.nodes(data="kind") if kind != "host"]


class Oracle:
    """Flows are (src, dst, rate, ...) tuples and placements are sequences of switch names."""

    def __init__(self, graph):
        self.graph = graph
        self.switches = switches_of(graph)
        self.between = dict(nx.all_pairs_dijkstra_path_length(graph.subgraph(self.switches)))

    def distance(self, node, switch):
        if node in self.between:
            return self.between[node].get(switch, math.inf)
        uplinks = self.graph.edges(node, data="weight", default=1)
        return min((w + self.distance(s, switch) for _, s, w in uplinks), default=math.inf)

    def length(self, src, placement, dst):
        inner = sum(self.distance(a, b) for a, b in itertools.pairwise(placement))
        return self.distance(src, placement[0]) + inner + self.distance(dst, placement[-1])

    def communication(self, flows, placement):
        return sum(rate * self.length(src, placement, dst) for src, dst, rate, *_ in flows)

    def migration(self, current, mu, placement):
        """`current` holds None for a VNF that has no switch yet."""
        moves = zip(current, mu, placement, strict=True)
        return sum(m * self.distance(old, new) for old, m, new in moves if old is not None)

    def optimum(self, flows, current, mu, exclude=()):
        allowed = [switch for switch in self.switches if switch not in exclude]
        return min(
            self.communication(flows, placement) + self.migration(current, mu, placement)
            for placement in itertools.permutations(allowed, len(current))
        )

    def stroll(self, source, target, n, max_edges):
        """Algo. 2 line by line: the first n distinct switches, or None if it is still circling."""
        others = [u for u in self.switches if u != target]
        cost = {(u, 1): self.distance(u, target) for u in others}
        successor = {(u, 1): target for u in others}
        for r in range(n + 1, max_edges + 1):
            for e, ui, u in itertools.product(range(2, r + 1), others, others):
                if u != ui and ui != successor.get((u, e - 1)):
                    via = self.distance(ui, u) + cost.get((u, e - 1), math.inf)
                    if cost.get((ui, e), math.inf) > via:
                        cost[ui, e], successor[ui, e] = via, u
            if (source, r) not in successor:
                continue
            found, b = [], source
            for e in range(r, 1, -1):
                b = successor[b, e]
                if b not in (source, target, *found):
                    found.append(b)
            if len(found) >= n:
                return found[:n]
        return None

    def frontiers(self, routes):
        """Definition 2, given each VNF's route."""
        return [[r[min(i, len(r) - 1)] for r in routes] for i in range(max(map(len, routes)))]
