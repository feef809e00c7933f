"""Each VNF's metrics. Only `ppdc_vnf_info` names the switch, so that a move ends no series."""

from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ppdc_controller.api.operations import Json

_SLOT = "chain", "replica", "vnf"
_GAUGES = {
    "healthy": "1 while it runs.",
    "connections": "Connections that it tracks, or that end in it.",
    "conntrack_limit": "The most connections that it can track.",
}
_COUNTERS = {
    "restarts": "Replacements after a death.",
    "packets_in": "Packets that went into the instance.",
    "packets_out": "Packets that came out of the instance.",
    "conntrack_drops": "Packets that found its conntrack table full.",
}


def vnf_metrics(instances: Sequence[Json]) -> Iterator[Metric]:
    # A finishing instance or a standby would repeat the labels, which fails the whole scrape.
    own = (each for each in instances if not (each["finishing"] or each.get("standby")))
    slots = [([str(each[key]) for key in _SLOT], each) for each in own]
    for kind, meanings in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
        for key, meaning in meanings.items():
            family = kind(f"ppdc_vnf_{key}", meaning, labels=_SLOT)
            for labels, entry in slots:
                if entry[key] is not None:
                    family.add_metric(labels, float(entry[key]))
            yield family
    info = GaugeMetricFamily(
        "ppdc_vnf_info", "Where it runs.", labels=[*_SLOT, "type", "switch", "server"]
    )
    drops = CounterMetricFamily(
        "ppdc_vnf_dropped_packets", "A firewall's drops.", labels=[*_SLOT, "rule"]
    )
    up = GaugeMetricFamily(
        "ppdc_vnf_backend_healthy", "0 while a balancer leaves it out.", labels=[*_SLOT, "backend"]
    )
    given = CounterMetricFamily(
        "ppdc_vnf_backend_connections", "Those given to it in its turn.", labels=[*_SLOT, "backend"]
    )
    for labels, entry in slots:
        info.add_metric([*labels, entry["type"], entry["switch"], entry["server"] or ""], 1)
        for rule in entry["drops"] or ():
            drops.add_metric([*labels, rule["rule"]], rule["packets"])
        for backend in entry["backends"] or ():
            up.add_metric([*labels, backend["address"]], float(backend["healthy"]))
            if backend["connections"] is not None:
                given.add_metric([*labels, backend["address"]], backend["connections"])
    yield from (info, drops, up, given)
