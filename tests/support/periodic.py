"""The periodic planner with the default configuration, on a k=4 fat-tree in simulated time."""

from dataclasses import replace

from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.policies.planner import OnlinePlanner
from ppdc_controller.planner.problem import configured
from ppdc_controller.planner.solve import solve

GRAPH = fat_tree(4)
MBIT = 125_000


def in_pod(pod, rate, chain="default"):
    """A flow from one rack of a pod to the other."""
    return Flow(f"h{4 * pod + 1}", f"h{4 * pod + 3}", rate, chain)


class Periodic:
    """It starts placed for an even load, and carries out every move."""

    def __init__(self, **config):
        self.config, self.fabric = Config.model_validate(config), Fabric(GRAPH)
        self.planner, self.now, self.moves, self.current = OnlinePlanner(), 0.0, [], {}
        chains = self.config.chains
        even = [Flow(host, host, 1, chain.name) for chain in chains for host in self.fabric.hosts]
        single = tuple(chain.model_copy(update={"replicas": 1}) for chain in chains)
        self.current = solve(replace(self.problem(even), chains=single)).placement

    def problem(self, flows):
        return configured(self.config, self.fabric, Demand.of(self.fabric, flows), self.current)

    def run(self, flows, periods=1, **changes):
        """The last advice."""
        for _ in range(periods):
            self.now += self.config.planner.period
            problem = replace(self.problem(flows), **changes)
            advice = self.planner.review(problem, self.now, self.config.planner)
            if advice.move:
                self.current = advice.plan.placement
                self.moves.append(advice)
        return advice

    def pods(self, chain="default"):
        """Where the chain's VNFs are, with None for the core."""
        return {GRAPH.nodes[at].get("pod") for s, at in self.current.items() if s.chain == chain}

    def periods_to_reach(self, pod, flows, most=360):
        for period in range(1, most + 1):
            self.run(flows)
            if self.pods() == {pod}:
                return period
        return float("inf")
