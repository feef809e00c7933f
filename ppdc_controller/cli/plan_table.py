"""A plan in words and columns."""

import networkx as nx

from ppdc_controller.cli.tables import columns
from ppdc_controller.formats.names import label_of
from ppdc_controller.planner.plan import Plan


def render(plan: Plan, graph: nx.Graph) -> str:
    def shown(switch: str) -> str:
        label = label_of(graph.nodes[switch])
        return switch if label in ("", switch) else f"{switch} ({label})"

    origin = {move.slot: shown(move.source) for move in plan.moves}
    placement = [["Chain", "Replica", "VNF", "Switch", "Moves from" if origin else ""]]
    placement += [
        [slot.chain, str(slot.replica), slot.vnf, shown(switch), origin.get(slot, "")]
        for slot, switch in plan.placement.items()
    ]
    costs = [
        ["Communication cost", _number(plan.communication_cost)],
        ["Migration cost", _number(plan.migration_cost)],
        ["Total cost", _number(plan.total_cost)],
        ["Lower bound", _number(plan.lower_bound)],
        ["Algorithm", f"{plan.algorithm}, {plan.seconds * 1e3:,.1f} ms, {_verdict(plan)}"],
    ]
    if plan.max_utilization is not None:
        where = f" at {plan.bottleneck}" if plan.bottleneck else ""
        over = ", over planner.max_utilization" if plan.overload else ""
        costs.insert(-1, ["Peak utilisation", f"{plan.max_utilization:,.1%}{where}{over}"])
    if plan.assignment:
        count = f"{len(plan.assignment):,} not on their nearest replica (--json lists them)"
        costs.insert(-1, ["Pairs of switches", count])
    tables = [placement]
    if plan.refused:
        tables.append([["Refused chain", "Reason"], *map(list, plan.refused)])
    if plan.cpu:
        tables.append([["Server", "Cores in use"]])
        tables[-1] += [[shown(switch), f"{cores:,.4g}"] for switch, cores in plan.cpu.items()]
    if plan.delays:
        tables.append([["Chain", "Worst delay"]])
        tables[-1] += [[chain, f"{1e3 * took:,.6g} ms"] for chain, took in plan.delays.items()]
    tables.append(costs)
    if plan.frontiers:
        tables.append([["Frontier", "Migration", "Communication", "Total"]])
        tables[-1] += [
            [
                ", ".join(each.placement.values()),
                _number(each.migration_cost),
                _number(each.communication_cost),
                _number(each.migration_cost + each.communication_cost),
            ]
            for each in plan.frontiers
        ]
    return "\n\n".join(map(columns, tables))


def _verdict(plan: Plan) -> str:
    if plan.optimal:
        return "proved optimal"
    if plan.overload or plan.refused:  # the gap in cost would say nothing of what comes first
        return "not proved optimal"
    gap = 1 - plan.lower_bound / plan.total_cost
    return f"not proved optimal (gap {100 * gap:.3g}%)"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e9 <= value < 1e18 else f"{value:,.10g}"
