"""Planning without a network: the Python API, which `ppdc plan` also calls."""

import dataclasses
import numbers
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from types import EllipsisType
from typing import Any

import networkx as nx
from pydantic import ValidationError

from ppdc_controller.formats.config import explain, load_config
from ppdc_controller.formats.flows import FlowTable, read_table, tabulate
from ppdc_controller.formats.names import Names, kind_of
from ppdc_controller.model.chain import DEFAULT_CHAIN, MAX_VNFS, waypoints
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Assignment, Placement, Slot
from ppdc_controller.planner.plan import Move, Plan
from ppdc_controller.planner.problem import Problem, configured
from ppdc_controller.planner.solve import solve
from ppdc_controller.study import progress
from ppdc_controller.study.bandwidth import set_bandwidth

TIME_LIMIT = 30.0


def plan(
    graph: nx.Graph,
    flows: Iterable[Any] | str | Path,
    *,
    vnfs: int | Iterable[str] | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    current: Iterable[Hashable] | Plan | None = None,
    mu: float | Iterable[float] | None = None,
    algorithm: str | None = None,
    time_limit: float | EllipsisType | None = ...,
    weight: str = "weight",
    bandwidth: float | str | None = None,
    plot: str | Path | None = None,
) -> Plan:
    """Place chains on `graph`, or migrate them from `current`. Bad input raises InputError.

    `flows` are (src, dst, rate[, chain[, reply]]) tuples or a flow file. Give either `vnfs`, a
    count or names, or `config`, a configuration file or its content. `current` is the switches in
    chain order or an earlier plan, and `mu` one migration coefficient or one for each VNF.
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
    if (vnfs is None) == (config is None):
        raise InputError("give either the number of VNFs (--vnfs) or a configuration (--config)")
    if isinstance(flows, str | Path):
        table = read_table(flows)
    else:
        table = tabulate(as_list(flows, "flows"))
    settings = one_chain(vnfs, table.chain[:1]) if config is None else _settings(config)
    if time_limit is ...:
        chosen = "time_limit" in settings.planner.model_fields_set
        time_limit = settings.planner.time_limit if chosen else TIME_LIMIT
    elif time_limit is not None:
        time_limit = as_number(time_limit, "the time limit")

    settings = _resolved(settings, names)
    network = _network(graph, names, settings, weight, bandwidth)
    fabric = Fabric(network)
    demand = _demand(table, fabric, names, settings)
    problem = configured(settings, fabric, demand, _current(current, names, settings))
    if isinstance(current, Plan):
        known = {node: name for name, node in names.nodes.items()}
        problem = dataclasses.replace(problem, assignment=_renamed(current.assignment, known))
    if mu is not None:
        problem = _with_mu(problem, mu)
    progress.doing("Searching" + (f" for up to {time_limit:g} s" if time_limit else ""))
    answer = solve(problem, algorithm or settings.planner.algorithm, time_limit)
    if plot is not None:
        progress.doing("Drawing")
        plan_plot.save(plan_plot.draw(network, problem, answer), Path(plot))
    return _in_terms_of(answer, names.nodes)


def as_list(values: Any, what: str) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, not {type(values).__name__}")
    return list(values)


def as_number(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r}") from None


def _settings(config: str | Path | Mapping[str, Any]) -> Config:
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
    return _settings({"chains": [{"name": name, "vnfs": as_list(vnfs, "vnfs")}]})


def _resolved(settings: Config, names: Names) -> Config:
    """With every switch under the name that the fabric has for it."""
    data = settings.model_dump()
    switches = data["switches"]
    switches["exclude"] = [names.find(name, "switches.exclude") for name in switches["exclude"]]
    if isinstance(switches["capacity"], dict):
        switches["capacity"] = {
            name if name == "default" else names.find(name, "switches.capacity"): size
            for name, size in switches["capacity"].items()
        }
    for vnf in (vnf for chain in data["chains"] for vnf in chain["vnfs"] if vnf["switches"]):
        vnf["switches"] = [names.find(name, f"{vnf['name']}.switches") for name in vnf["switches"]]
    if settings.may_share:  # defaults must not come back as if they had been asked for
        del data["chains"], switches["capacity"]
    return _settings(data)


def named_graph(
    graph: nx.Graph, names: Names, weight: str, bandwidth: float | str | None = None
) -> nx.MultiGraph:
    """A copy under the planner's names, with each link's weight as `weight`.

    A link has a bandwidth only if `bandwidth` gives it one, as files have units of their own.
    """
    name = {node: name for name, node in names.nodes.items()}
    links = [(name[u], name[v], data) for u, v, data in graph.edges(data=True)]
    if weight != "weight" and not any(weight in data for *_, data in links):
        present = ", ".join(sorted({str(key) for *_, data in links for key in data})) or "none"
        raise InputError(f"no link has the attribute {weight!r}; they have: {present}")
    network = nx.MultiGraph(geographic=graph.graph.get("geographic", True))
    for node, data in graph.nodes(data=True):
        network.add_node(
            name[node], kind=kind_of(node, data), pod=data.get("pod"), pos=data.get("pos")
        )
    keyed = [
        (
            u,
            v,
            network.add_edge(u, v, weight=data.get(weight, 1), cables=data.get("cables", 1)),
            data,
        )
        for u, v, data in links
    ]
    if bandwidth is not None:
        set_bandwidth(network, keyed, bandwidth)
    return network


def _network(
    graph: nx.Graph, names: Names, settings: Config, weight: str, bandwidth: float | str | None
) -> nx.MultiGraph:
    given = settings.fabric.bandwidth if bandwidth is None else bandwidth
    network = named_graph(graph, names, weight, given)
    for link in settings.links:
        a, b = (names.find(end, "links in the configuration") for end in link.between)
        if not network.has_edge(a, b):
            verb = "limits" if link.weight is None else "weighs"
            raise InputError(f"the configuration {verb} the link {a}-{b}, which the topology lacks")
        for data in network[a][b].values():
            data.update(link.model_dump(include={"weight", "bandwidth"}, exclude_none=True))
    return network


def endpoints_of(table: FlowTable, fabric: Fabric, names: Names) -> tuple[list[int], list[int]]:
    """The sources and destinations as indices of `fabric.endpoints`."""
    index = dict(fabric.endpoint_index)

    def endpoints(column: list[str]) -> list[int]:
        for row, given in enumerate(column):
            if given not in index:
                index[given] = index[names.find(given, table.where(row))]
        return [index[given] for given in column]

    return endpoints(table.src), endpoints(table.dst)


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
        pairs = list(zip(slots, switches, strict=True))
    return {slot: names.find(switch, "the current placement") for slot, switch in pairs}


def _with_mu(problem: Problem, mu: Any) -> Problem:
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
        moves=tuple(Move(m.slot, nodes[m.source], nodes[m.target]) for m in answer.moves),
        frontiers=tuple(f._replace(placement=own(f.placement)) for f in answer.frontiers),
    )
