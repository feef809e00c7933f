"""Seeded cases with CPU, delay and optional chains, from five switches to a large fat-tree."""

import copy
import csv
import json
import math
import random

import networkx as nx
import topohub
import yaml

import ppdc_controller as ppdc
from tests.support.admission.case import GBIT, Case, Checker, amount

ZOO = (
    *("Abilene", "Nsfnet", "Sprint", "Claranet", "Ans", "Ibm", "Aarnet", "Quest", "Abvt"),
    *("AttMpls", "Funet", "Agis", "Janetbackbone", "Bics", "Xspedius"),
)


def ms(milliseconds):
    return f"{milliseconds:.3f}ms"


def chain_of(number, vnfs, **keys):
    match = {"protocol": "tcp", "dst_port": 1000 + number}
    return {"name": f"c{number}", "match": match, "vnfs": vnfs, **keys}


def small(seed):
    """Four or five switches and up to four chains, with every kind of limit near its load."""
    rng = random.Random(seed)
    names = [f"s{i}" for i in range(rng.randint(4, 5))]
    graph = nx.Graph((name, rng.choice(names[:i])) for i, name in enumerate(names) if i)
    graph.add_edges_from(rng.sample(names, 2) for _ in range(rng.randint(1, 3)))
    weighted, narrow = rng.random() < 0.4, rng.random() < 0.4
    links = []
    for a, b, link in graph.edges(data=True):
        link["weight"] = rng.randint(1, 3) if weighted else 1
        links.append({"between": [a, b], "delay": ms(rng.choice((0.1, 0.5, 1, 1, 2, 3)))})
        if narrow:
            links[-1]["bandwidth"] = f"{rng.choice((1, 2, 2, 4))}Gbit"
    chains, flows, running = [], [], {}
    for number in range(rng.randint(1, 4)):
        replicas = 2 if number == 0 and rng.random() < 0.5 else 1
        vnfs = [_small_vnf(rng, j, names) for j in range(rng.randint(1, 4 - replicas))]
        symmetric = rng.random() < 0.3
        chain = chain_of(
            number, vnfs, replicas=replicas, symmetric=symmetric, required=rng.random() < 0.3
        )
        if rng.random() < 0.6:
            chain["max_delay"] = ms(rng.choice((2, 3, 4, 5, 7)))
        chains.append(chain)
        pairs = {tuple(rng.sample(names, 2)) for _ in range(rng.randint(replicas, 1 + replicas))}
        for a, b in sorted(pairs):
            rate = rng.randint(1, 10) * GBIT / 10
            flows.append((a, b, rate, chain["name"], False))
            if symmetric:  # with equal rates, the nearest replica is also the cheapest
                back = rate if replicas > 1 else rng.randint(1, 10) * GBIT / 10
                flows.append((b, a, back, chain["name"], True))
        if rng.random() < 0.3:
            for vnf in vnfs:
                running[chain["name"], 0, vnf["name"]] = rng.choice(vnf.get("switches", names))
    switches = {
        "capacity": rng.choice((1, 2, 3, 10, 10)),
        "cpu": {"default": rng.randint(2, 4)}
        | {s: rng.randint(1, 6) for s in rng.sample(names, 2)},
    }
    planner = {"max_utilization": rng.choice((1, 0.8)), "mu": rng.choice((0, 0.1, 1)) * GBIT}
    config = {"planner": planner, "switches": switches, "links": links, "chains": chains}
    return Case(f"small-{seed}", graph, config, flows, running)


def _small_vnf(rng, number, switches):
    vnf = {
        "name": f"f{number}",
        "cpu": rng.choice((0, 0.5, 1, 1, 2)),
        "cpu_per_gbit": rng.choice((0, 0, 1, 2)),
        "traffic_ratio": rng.choice((1, 1, 0.5, 2)),
    }
    if rng.random() < 0.4:
        vnf["delay"] = ms(rng.choice((0.1, 0.5, 1)))
    if rng.random() < 0.15:
        vnf["throughput"] = f"{rng.choice((1, 2))}Gbit"
    if rng.random() < 0.15:
        vnf["switches"] = rng.sample(switches, rng.randint(1, 2))
    return vnf


def from_folder(folder):
    """A case from `topology.json`, `ppdc.yaml` and `flows.csv`."""
    data = json.loads((folder / "topology.json").read_text())
    graph = nx.node_link_graph(data, multigraph=False, edges="links")
    rows = csv.DictReader((folder / "flows.csv").read_text().splitlines())
    flows = [(row["src"], row["dst"], float(row["rate"]), row["chain"], False) for row in rows]
    return Case(folder.name, graph, yaml.safe_load((folder / "ppdc.yaml").read_text()), flows)


def tighter(case, seed):
    """Fewer cores, and in turn narrower links, shorter delays, or other ends for the flows."""
    rng, config, flows = random.Random(seed), copy.deepcopy(case.config), case.flows
    share, cores = rng.uniform(0.35, 0.75), config["switches"]["cpu"]
    for switch in cores:
        cores[switch] = round(cores[switch] * share * rng.uniform(0.8, 1.2), 1)
    if seed % 3 == 0:
        config["fabric"]["bandwidth"] = f"{rng.randint(4, 8)}Gbit"
    elif seed % 3 == 1:
        for chain in config["chains"]:
            chain["max_delay"] = ms(amount(chain["max_delay"]) * 1e3 * rng.uniform(0.7, 1))
    else:
        flows = [(*rng.sample(sorted(case.graph), 2), *flow[2:]) for flow in flows]
    return Case(f"{case.name}-{seed}", case.graph, config, flows)


def _with_chains(name, graph, config, rng, count, pairs, load, stretch):
    """Chains that ask for `load` times the cores, and may take `stretch` times the direct delay."""
    checker = Checker(Case(name, graph, config | {"chains": []}, []))
    ends = sorted(set(graph) - set(checker.switches) or graph)
    hop = sum(delay for *_, delay in checker.network.edges(data="delay")) / checker.network.size()
    chains, flows, cores = [], [], 0
    for number in range(count):
        rate = rng.choice((0.2, 0.3, 0.5, 1, 2)) * rng.uniform(0.7, 1.3)
        own = [rng.sample(ends, 2) for _ in range(rng.choice(pairs))]
        flows += [(a, b, round(rate * GBIT / len(own)), f"c{number}", False) for a, b in own]
        vnfs = []
        for j in range(rng.randint(3, 5)):
            fixed, by_rate = rng.choice((0, 0.5, 1)), rng.choice((1, 1.5, 2))
            ratio = rng.choice((0.8, 1, 1, 1.2))
            keys = {"cpu": fixed, "cpu_per_gbit": by_rate, "traffic_ratio": ratio, "delay": "0.1ms"}
            vnfs.append({"name": f"f{j}", **keys})
            cores, rate = cores + fixed + by_rate * rate, rate * ratio
        direct = max(checker.route(*map(checker.rack, pair))[1] for pair in own)
        bound = (direct + 2 * hop) * rng.uniform(*stretch) * 1e3 + 0.1 * len(vnfs)
        chains.append(chain_of(number, vnfs, required=False, max_delay=ms(bound)))
    each = cores / load / len(checker.switches)
    servers = {switch: math.ceil(each * rng.uniform(0.5, 1.5)) for switch in checker.switches}
    config = config | {"switches": {"capacity": 200, "cpu": servers}, "chains": chains}
    return Case(name, graph, config, flows)


def zoo(seed):
    """Two chains a switch on a Topology Zoo network, routed by length or by hops."""
    rng, name = random.Random(seed), ZOO[seed % len(ZOO)]
    graph, links = nx.Graph(), []
    for edge in topohub.get(f"topozoo/{name}")["edges"]:
        a, b, km = f"s{edge['source']}", f"s{edge['target']}", max(1, round(edge["dist"]))
        graph.add_edge(a, b, weight=km if seed % 3 else 1)
        links.append({"between": [a, b], "delay": ms(km / 200)})
    config = {
        "planner": {"max_utilization": 1},
        "fabric": {"bandwidth": f"{rng.choice((4, 6, 10))}Gbit"},
        "links": links,
    }
    load = rng.uniform(1, 1.6)
    return _with_chains(
        f"{name}-{seed}", graph, config, rng, 2 * len(graph), (1, 1, 2), load, (1, 1.5)
    )


def fat_tree(k, chains, seed=0, load=0.7):
    """Each chain has 20 pairs of hosts."""
    graph, config = ppdc.read_topology(f"fattree:{k}"), {"fabric": {"delay": "0.1ms"}}
    rng = random.Random(seed)
    return _with_chains(f"fattree-{k}", graph, config, rng, chains, (20,), load, (1.4, 2.2))
