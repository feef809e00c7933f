"""Planning without a network: the Python API, which `ppdc plan` also calls."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from types import EllipsisType
from typing import Any

import networkx as nx
from pydantic import ValidationError

from ppdc_controller.formats.config import explain, load_config
from ppdc_controller.formats.names import Names, kind_of, label_of, name_of
from ppdc_controller.formats.topology.arcs import RETURN_ARC, with_return_arcs
from ppdc_controller.formats.topology.coordinates import positions
from ppdc_controller.formats.traffic.demands import demand_table
from ppdc_controller.formats.traffic.flows import FlowTable, tabulate
from ppdc_controller.formats.traffic.read import read_table
from ppdc_controller.model.chain import DEFAULT_CHAIN, MAX_VNFS, waypoints
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Assignment, Placement, Slot
from ppdc_controller.planner.plan import Move, Plan
from ppdc_controller.planner.plugins import loading
from ppdc_controller.planner.problem import PlacementProblem, configured
from ppdc_controller.planner.solve import solve
from ppdc_controller.study import progress
from ppdc_controller.study.bandwidth import check_unit, set_bandwidth
from ppdc_controller.study.link_delays import fill_delays, read_delays, speaks_of_delay
from ppdc_controller.study.weights import link_weights

TIME_LIMIT = 30.0
VNFS = 3  # for a topology that comes alone, with its own demands


def plan(
    graph: nx.Graph,
    flows: Iterable[Any] | str | Path | None = None,
    *,
    vnfs: int | Iterable[str] | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    current: Iterable[Hashable] | Plan | None = None,
    mu: float | Iterable[float] | None = None,
    algorithm: str | Callable[..., Any] | None = None,
    time_limit: float | EllipsisType | None = ...,
    weight: str = "weight",
    bandwidth: float | str | None = None,
    plot: str | Path | None = None,
) -> Plan:
    """Place chains on `graph`, or migrate them from `current`. Bad input raises InputError.

    `flows` are (src, dst, rate[, chain[, reply]]) tuples or a file; by default, the graph's own
    demands. Give either `vnfs`, a count or names, or `config`, a configuration file or its content;
    with neither and no `flows`, the chain has 3 VNFs. `current` is the switches in chain order or
    an earlier plan, and `mu` one migration coefficient or one for each VNF.
    `algorithm` is a built-in name, FILE:NAME, MODULE:NAME or a function of (problem, deadline).
    `mu`, `algorithm` and `time_limit` override the configuration. The limit is 30 s if neither
    sets it; None lifts it. The plan names switches by the graph's own nodes.

    `bandwidth` is a rate for each link between switches, such as "10Mbit", or the link attribute
    that holds one. It overrides `fabric.bandwidth`. With it, flows' rates are bytes a second.
    `plot` is a PNG, SVG or PDF file to draw the plan in.
    """
    if plot is not None:
        from ppdc_controller.study import plan_plot  # Matplotlib is slow to load

        plan_plot.require_drawable(Path(plot))
    names = Names(graph)
    if flows is None and vnfs is None and config is None:
        vnfs = VNFS
    if (vnfs is None) == (config is None):
        raise InputError("give either the number of VNFs (--vnfs) or a configuration (--config)")
    if flows is None:
        table = demand_table(graph.graph.get("demands"), "the topology")
    elif isinstance(flows, str | Path):
        table = read_table(flows, graph)
    else:
        table = tabulate(as_list(flows, "flows"))
    settings = one_chain(vnfs, table.chain[:1]) if config is None else read_settings(config)
    if time_limit is ...:
        chosen = "time_limit" in settings.planner.model_fields_set
        time_limit = settings.planner.time_limit if chosen else TIME_LIMIT
    elif time_limit is not None:
        time_limit = as_number(time_limit, "the time limit")

    settings = resolved(settings, names)
    network = configured_graph(graph, names, settings, weight, bandwidth)
    fabric = Fabric(network)
    check_unit(table, bandwidth, settings)
    demand = _demand(table, fabric, names, settings)
    problem = configured(settings, fabric, demand, _current(current, names, settings))
    if isinstance(current, Plan):
        known = {node: name for name, node in names.nodes.items()}
        problem = dataclasses.replace(problem, assignment=_renamed(current.assignment, known))
    if mu is not None:
        problem = _with_mu(problem, mu)
    progress.doing("Searching" + (f" for up to {time_limit:g} s" if time_limit else ""))
    loading.forget()
    answer = solve(problem, algorithm or settings.planner.algorithm, time_limit)
    _require_hard_limits(answer)
    if plot is not None:
        progress.doing("Drawing")
        points, geographic = positions(graph)
        places = {name_of(node): point for node, point in points.items()}
        plan_plot.save(plan_plot.draw(network, places, geographic, problem, answer), Path(plot))
    return _in_terms_of(answer, names.nodes)


def _require_hard_limits(answer: Plan) -> None:
    """The search gives its least broken plan, which a controller needs and a user must not get."""
    if broken := [each.message for each in answer.violations if each.hard]:
        more = f" (and {len(broken) - 3} more)" * (len(broken) > 3)
        raise InfeasibleError(
            f"no placement was found that keeps the limits. In the best, {'; '.join(broken[:3])}"
            f"{more}. Raise the limit, allow more replicas, or set required: false on a chain"
        )


def as_list(values: Any, what: str) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, not {type(values).__name__}")
    return list(values)


def as_number(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r}") from None


def read_settings(config: str | Path | Mapping[str, Any]) -> Config:
    if isinstance(config, str | Path):
        return load_config(config)
    try:
        return Config.model_validate(config)
    except ValidationError as error:
        raise InputError(explain(error, Config)) from None


def one_chain(vnfs: Any, named: Iterable[str] = ()) -> Config:
    """The chain takes its name from the flows, so that a controller's own can be fed in."""
    if isinstance(vnfs, numbers.Real):
        if not 1 <= float(vnfs) <= MAX_VNFS or vnfs % 1:
            raise InputError(f"the number of VNFs must be from 1 to {MAX_VNFS}, not {vnfs}")
        vnfs = waypoints(int(float(vnfs))).vnfs
    name = next(iter(named), DEFAULT_CHAIN)
    return read_settings({"chains": [{"name": name, "vnfs": as_list(vnfs, "vnfs")}]})


def resolved(settings: Config, names: Names) -> Config:
    """With every switch under the name that the fabric has for it."""
    data = settings.model_dump()
    switches = data["switches"]
    by_name = [key for key in ("capacity", "cpu") if isinstance(switches.get(key), dict)]
    pinned = [vnf for chain in data["chains"] for vnf in chain["vnfs"] if vnf["switches"]]
    found = names.find_all(
        {end: "links in the configuration" for link in data["links"] for end in link["between"]}
        | {name: f"{vnf['name']}.switches" for vnf in pinned for name in vnf["switches"]}
        | {
            name: f"switches.{key}"
            for key in by_name
            for name in switches[key]
            if name != "default"
        }
        | dict.fromkeys(switches["exclude"], "switches.exclude")
    )
    switches["exclude"] = [found[name] for name in switches["exclude"]]
    for key in by_name:
        switches[key] = {
            name if name == "default" else found[name]: size for name, size in switches[key].items()
        }
    for vnf in pinned:
        vnf["switches"] = [found[name] for name in vnf["switches"]]
    for link in data["links"]:
        link["between"] = [found[end] for end in link["between"]]
    if settings.may_share:  # defaults must not come back as if they had been asked for
        del data["chains"], switches["capacity"]
    return read_settings(data)


def named_graph(
    graph: nx.Graph,
    names: Names,
    weight: str,
    bandwidth: float | str | None = None,
    with_delays: bool = False,
) -> nx.MultiGraph:
    """A copy under the planner's names, with each link's weight as `weight`.

    A link has a bandwidth only if `bandwidth` gives it one, as files have units of their own.
    """
    name = {node: name for name, node in names.nodes.items()}
    links = [(name[u], name[v], data) for u, v, data in graph.edges(data=True)]
    if graph.is_directed():
        links = list(with_return_arcs(links))
    network = nx.MultiGraph()
    for node, data in graph.nodes(data=True):
        kind, pod = kind_of(node, data), data.get("pod")
        network.add_node(name[node], kind=kind, pod=pod, label=label_of(data))
    keyed = []
    for (u, v, data), length in zip(links, link_weights(graph, weight), strict=True):
        earlier = network[u].get(v, {}) if data.get(RETURN_ARC) else {}
        if alike := [key for key, link in earlier.items() if link["weight"] == length]:
            key = alike[0]  # the same cable
        else:
            cables = data.get("cables", 1)
            if bandwidth is None and not (isinstance(cables, int) and cables > 0):
                cables = 1  # a file may mean something else by this name
            key = network.add_edge(u, v, weight=length, cables=cables)
        keyed.append((u, v, key, data))
    if bandwidth is not None:
        set_bandwidth(network, keyed, bandwidth)
    if with_delays:
        read_delays(network, keyed)
    return network


def configured_graph(
    graph: nx.Graph, names: Names, settings: Config, weight: str, bandwidth: float | str | None
) -> nx.MultiGraph:
    given = settings.fabric.bandwidth if bandwidth is None else bandwidth
    network = named_graph(graph, names, weight, given, speaks_of_delay(settings))
    for link in settings.links:
        a, b = link.between
        if not network.has_edge(a, b):
            verb = "limits" if link.weight is None else "weighs"
            raise InputError(f"the configuration {verb} the link {a}-{b}, which the topology lacks")
        for data in network[a][b].values():
            data.update(link.model_dump(exclude={"between"}, exclude_none=True))
    fill_delays(network, settings)
    return network


def endpoints_of(table: FlowTable, fabric: Fabric, names: Names) -> tuple[list[int], list[int]]:
    """The sources and destinations as indices of `fabric.endpoints`."""
    first: dict[str, str] = {}
    for column in (table.src, table.dst):
        for row, given in enumerate(column):
            if given not in first:
                first[given] = table.where(row)
    index = {given: fabric.endpoint_index[name] for given, name in names.find_all(first).items()}
    return [index[given] for given in table.src], [index[given] for given in table.dst]


def _demand(table: FlowTable, fabric: Fabric, names: Names, settings: Config) -> Demand:
    chains = tuple(chain.name for chain in settings.chains)
    if table.chain and not chains:
        raise InputError("there are flows, but the configuration has no chains")
    number = {name: i for i, name in enumerate(chains)}
    if len(chains) == 1:
        number[DEFAULT_CHAIN] = 0
    for row, name in enumerate(table.chain):
        if name == DEFAULT_CHAIN and name not in number:
            raise InputError(
                f"{table.where(row)}: the flow names no chain; add a column `chain` with one of "
                f"{', '.join(chains)}"
            )
        if name not in number:
            raise InputError(
                f"{table.where(row)}: unknown chain {name!r}; the plan is for {', '.join(chains)}"
            )
    chain = [number[name] for name in table.chain]
    src, dst = endpoints_of(table, fabric, names)
    return Demand(fabric, src, dst, table.rate, chain, chains, table.reply)


def _current(current: Any, names: Names, settings: Config) -> Placement:
    if current is None:
        return {}
    slots = [slot for chain in settings.chains for slot in chain.slots()]
    if isinstance(current, Plan):
        pairs = list(current.placement.items())
        for slot, _ in pairs:
            if Slot(slot.chain, 0, slot.vnf) not in slots:
                raise InputError(f"the earlier plan has {slot.chain}/{slot.vnf}; this one does not")
    else:
        switches = as_list(current, "current")
        if len(switches) != len(slots):
            raise InputError(
                f"the current placement names {len(switches)} switches for {len(slots)} VNFs"
            )
        found = names.find_all(dict.fromkeys(map(name_of, switches), "the current placement"))
        pairs = [(slot, found[name_of(at)]) for slot, at in zip(slots, switches, strict=True)]
    return {slot: names.find(switch, "the current placement") for slot, switch in pairs}


def _with_mu(problem: PlacementProblem, mu: Any) -> PlacementProblem:
    count = len(problem.mu)
    values = as_list(mu, "mu") if isinstance(mu, Iterable) else [mu] * count
    if len(values) != count:
        raise InputError(f"mu has {len(values)} values for {count} VNFs")
    coefficients = {vnf: as_number(x, "mu") for vnf, x in zip(problem.mu, values, strict=True)}
    return dataclasses.replace(problem, mu=coefficients)


def _renamed(assignment: Assignment, names: Mapping[Any, Any]) -> Assignment:
    return {
        (chain, names[a], names[b]): replica
        for (chain, a, b), replica in assignment.items()
        if a in names and b in names
    }


def _in_terms_of(answer: Plan, nodes: Mapping[str, Any]) -> Plan:
    def own(placement: Placement) -> Placement:
        return {slot: nodes[switch] for slot, switch in placement.items()}

    return dataclasses.replace(
        answer,
        placement=own(answer.placement),
        assignment=_renamed(answer.assignment, nodes),
        cpu={nodes[switch]: cores for switch, cores in answer.cpu.items()},
        moves=tuple(Move(m.slot, nodes[m.source], nodes[m.target]) for m in answer.moves),
        frontiers=tuple(f._replace(placement=own(f.placement)) for f in answer.frontiers),
    )
