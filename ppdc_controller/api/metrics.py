"""Prometheus metrics. A label comes from the configuration or the placement, never a flow."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ppdc_controller.api import views, vnfs
from ppdc_controller.api.vnf_metrics import vnf_metrics
from ppdc_controller.control import alarms
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.decide.decision import Decision
from ppdc_controller.control.hosts.drops import CURES

_COUNTS = {
    "ready": "1 while the rules are live.",
    "switches": "Connected switches.",
    "links": "Links between switches.",
    "hosts": "Hosts that have rules.",
    "flows": "Flows with traffic.",
}
_TALLIES = {
    "packet_ins": "Packets that switches sent to the controller.",
    "packet_ins_refused": "Of those, the ones over a switch's rate limit.",
    "openflow_errors": "Errors that switches reported.",
}
_USAGE = {
    "server_cores": ("servers", "switch", "cores", "The cores that a server has."),
    "server_cores_used": ("servers", "switch", "used", "The cores that its VNFs need."),
    "chain_delay_seconds": ("chains", "chain", "delay", "The slowest pair's one-way delay."),
    "chain_max_delay_seconds": ("chains", "chain", "max_delay", "The chain's bound."),
    "chain_refused": ("chains", "chain", "refused", "1 while it is left out."),
}


class Metrics:
    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        self._decisions = Counter("ppdc_decisions", "Decisions.", ["action"], registry=registry)
        self._migrations = Counter(
            "ppdc_migrations", "Migrations, done or undone.", ["outcome"], registry=registry
        )
        self._moving = Histogram(
            "ppdc_migration_duration_seconds",
            "A migration, from its first phase to its last.",
            buckets=(0.25, 0.5, 0.75, 1, 1.5, 2.5, 5, 10, 30),
            registry=registry,
        )
        self._planning = Histogram(
            "ppdc_planner_duration_seconds",
            "The solver's time for a decision.",
            buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2, 10),
            registry=registry,
        )
        self._gap = Gauge(
            "ppdc_optimality_gap_ratio",
            "The share of the last decision's cost that lies above its lower bound.",
            registry=registry,
        )
        for action in ("place", "migrate", "hold"):
            self._decisions.labels(action)
        for outcome in ("done", "undone"):
            self._migrations.labels(outcome)

    def observe(self, decision: Decision) -> None:
        plan, outcome = decision.plan, decision.outcome
        self._decisions.labels(decision.action).inc()
        self._planning.observe(plan.seconds)
        self._gap.set(1 - plan.lower_bound / plan.total_cost if plan.total_cost else 0)
        if outcome.undone:
            self._migrations.labels("undone").inc()
        elif decision.action == "migrate":
            self._migrations.labels("done").inc()
            self._moving.observe(sum(outcome.phases.values()))

    def text(self, controller: Controller) -> bytes:
        return generate_latest(_Present(controller)) + generate_latest(self._registry)


def alarm_counts() -> Metric:
    counts = GaugeMetricFamily("ppdc_alarms", "What is wrong now.", labels=["kind"])
    for name, kind in sorted(alarms.KINDS.items()):
        counts.add_metric([name], len(kind.present()))
    return counts


class _Present(Collector):
    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def collect(self) -> Iterator[Metric]:
        controller, status = self._controller, views.status(self._controller)
        for name, meaning in _COUNTS.items():
            yield GaugeMetricFamily(f"ppdc_{name}", meaning, float(status[name]))
        for name, meaning in _TALLIES.items():
            yield CounterMetricFamily(f"ppdc_{name}", meaning, controller.sessions.tally[name])
        samples = controller.telemetry.samples
        cost, chain_rates = samples[-1][1:] if samples else (0.0, {})
        yield GaugeMetricFamily("ppdc_communication_cost", "Rate times distance, summed.", cost)
        rates = GaugeMetricFamily(
            "ppdc_chain_rate_bytes_per_second", "Traffic entering a chain.", labels=["chain"]
        )
        for chain in controller.config.chains:
            rates.add_metric([chain.name], chain_rates.get(chain.name, 0.0))
        yield rates
        drops = CounterMetricFamily(
            "ppdc_dropped_packets",
            "Packets refused at the edge, or that could not pass their chain.",
            labels=["where"],
        )
        for place in ("edge", "chain"):
            drops.add_metric([place], controller.telemetry.drops[place])
        yield drops
        reasons = CounterMetricFamily(
            "ppdc_host_drops", "Hosts' packets that were not carried.", labels=["reason"]
        )
        for reason in CURES:
            count = controller.telemetry.drops[reason] + controller.edge.drops.counts[reason]
            reasons.add_metric([reason], count)
        yield reasons
        yield GaugeMetricFamily("ppdc_vnfs_down", "VNFs not running.", len(controller.vnfs.down()))
        yield alarm_counts()
        yield from self._links()
        yield from self._usage()
        yield from vnf_metrics(vnfs.instances(controller))

    def _usage(self) -> Iterator[Metric]:
        usage = views.usage(self._controller)
        for each in usage["chains"]:
            each["refused"] = each["refused"] is not None
        for name, (part, label, key, meaning) in _USAGE.items():
            family = GaugeMetricFamily(f"ppdc_{name}", meaning, labels=[label])
            for each in usage[part]:
                if each[key] is not None:
                    family.add_metric([each[label]], float(each[key]))
            if family.samples:
                yield family

    def _links(self) -> Iterator[Metric]:
        network, links = self._controller.network, self._controller.links
        congested = len(links.congestion.waits)
        yield GaugeMetricFamily("ppdc_links_congested", "Directions that queue or drop.", congested)
        ports = network.wiring().peers if network.has_bandwidths else ()
        if shares := [x for x in map(links.loads.utilization, ports) if x is not None]:
            meaning = "The measured share of its bandwidth that the fullest link carries."
            yield GaugeMetricFamily("ppdc_link_utilization_max_ratio", meaning, max(shares))
        history = self._controller.placer.history
        if history and (planned := history[0].get("max_utilization")) is not None:
            meaning = "The last decision's max_utilization."
            yield GaugeMetricFamily("ppdc_planned_utilization_max_ratio", meaning, planned)
