"""A recording as a scenario for the lab, with each review's rates as a step."""

import networkx as nx
import numpy as np

from ppdc_controller.formats.names import Names
from ppdc_controller.formats.recording.read import read_reviews
from ppdc_controller.model.algorithms import POLICIES, is_built_in
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Fabric, is_host
from ppdc_controller.model.placement import Placement
from ppdc_controller.study import planning
from ppdc_controller.study.experiment.description import Experiment
from ppdc_controller.study.experiment.scenario import Scenario
from ppdc_controller.study.workloads import Workload


def recorded_scenario(experiment: Experiment) -> tuple[Scenario, Placement]:
    """With the placement that the recording begins with. Each host stays where it first was."""
    graph, steps, first, last = nx.Graph(), [], None, None
    for review in read_reviews(experiment.workload):
        first = first or review
        if last is None or review.graph is not last.graph:
            settled = {node for node, data in graph.nodes(data=True) if is_host(data)}
            graph.add_nodes_from(review.graph.nodes(data=True))
            graph.add_edges_from(e for e in review.graph.edges(data=True) if not settled & {*e[:2]})
            if last and not all(review.graph.has_edge(*link) for link in last.graph.edges):
                warn("the recorded network changes, and a replay does not; --events can say how")
        if review.config != first.config:
            warn("the recorded configuration changes, and a replay keeps the first")
        steps.append(review.line.flows)
        last = review
    assert first
    config = experiment.config or first.config
    if not experiment.config:  # a recording may come from anyone, so it never loads code
        given = {str(each).partition(":")[0] for each in experiment.policies.values()}
        if "live" in given and config.planner.policy not in POLICIES:
            raise InputError(
                f"a recording never loads code; if you trust {config.planner.policy}, "
                "name it with --policy"
            )
        if not is_built_in(config.planner.algorithm):
            raise InputError(
                f"a recording never loads code; if you trust {config.planner.algorithm}, "
                "name it in --config"
            )
    if experiment.mu is not None:
        planner = config.planner.model_copy(update={"mu": experiment.mu})
        config = config.model_copy(update={"planner": planner})
    names = Names(graph)
    network = planning.configured_graph(graph, names, config, "weight", experiment.bandwidth)
    fabric, chains = Fabric(network), {chain.name for chain in config.chains}
    rates: dict[tuple[int, int, str, bool], np.ndarray] = {}
    for step, flows in enumerate(steps):
        for src, dst, rate, chain, reply in flows:
            if src != dst and chain in chains:
                ends = (fabric.endpoint_index[names.find(e, first.where)] for e in (src, dst))
                key = next(ends), next(ends), chain, reply
                rates.setdefault(key, np.zeros(len(steps)))[step] += rate
    if not (table := np.array(list(rates.values())).T).any():
        raise InputError(f"{experiment.workload}: the recording has no traffic in these chains")
    if experiment.peak:
        table *= experiment.peak / table.sum(axis=1).max()
    sources, targets, named, replies = zip(*rates, strict=True)
    traffic = Workload(
        fabric, np.array(sources), np.array(targets), table, named, np.array(replies)
    )
    seconds = config.planner.period
    scenario = Scenario(traffic, config, seconds, network, names, experiment.events)
    is_as_recorded = config.chains == first.config.chains
    return scenario, first.line.where()[0] if is_as_recorded else {}
