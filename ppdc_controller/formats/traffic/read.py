"""Files of traffic, told apart by their content."""

import os
import re
from pathlib import Path

import networkx as nx
import numpy as np

from ppdc_controller.formats.sndlib import is_sndlib, parse_sndlib
from ppdc_controller.formats.text import open_file, parse_json, text_of
from ppdc_controller.formats.traffic.capture import read_capture
from ppdc_controller.formats.traffic.demands import demand_table, read_folder
from ppdc_controller.formats.traffic.flows import (
    FlowTable,
    NoHeaderError,
    TrafficTable,
    pair_table,
    parse_csv,
    require_size,
    tabulate,
)
from ppdc_controller.formats.traffic.matrix import parse_matrix
from ppdc_controller.formats.traffic.pcap import is_capture
from ppdc_controller.formats.traffic.times import parse_steps
from ppdc_controller.model.demand import Flow
from ppdc_controller.model.errors import InputError, warn

_KNOWN = (
    "the known formats are a flow table in CSV or JSON, a traffic matrix, SNDlib XML or native, "
    "topohub's JSON, pcap, pcapng and, to simulate, a coflow trace"
)


def read_flows(path: str | Path, graph: nx.Graph | None = None) -> list[Flow]:
    """The flows of a table, a matrix, a capture or a file of demands. Bad input raises InputError.

    A matrix without labels needs `graph`, for the order of the nodes. With it, a capture's flows
    are between its hosts; without it, between IP addresses.
    """
    table = read_table(path, graph)
    return list(map(Flow, table.src, table.dst, table.rate, table.chain, table.reply))


def read_table(path: str | Path, graph: nx.Graph | None = None) -> FlowTable:
    """The traffic as one set of flows."""
    found: TrafficTable | tuple[FlowTable, list[str]]
    if os.path.isdir(path):
        found = read_folder(Path(path))
    else:
        with open_file(path) as file:
            if is_capture(file):
                found = read_capture(file, path, graph)
            else:
                found = _parse(text_of(file, path, legacy=True), path, graph, timed=False)
    if not any(found[0].rate):
        cause = "every rate is 0" if found[0].rate else "it has no flows"
        warn(f"{path}: {cause}, so there is no traffic to place VNFs for")
    steps = len(found.rates) if isinstance(found, TrafficTable) else len(set(found[1]))
    if steps > 1:
        warn(
            f"{path} is a time series, and its {steps:,} steps are added up; "
            "`ppdc simulate --workload` takes them in turn"
        )
    return found[0]


def parse_traffic(text: str, path: str | Path, graph: nx.Graph) -> TrafficTable:
    """The traffic step by step."""
    found = _parse(text, path, graph, timed=True)
    return found if isinstance(found, TrafficTable) else _series(*found, path)


def _parse(
    text: str, path: str | Path, graph: nx.Graph | None, timed: bool
) -> TrafficTable | tuple[FlowTable, list[str]]:
    if not text or text.isspace():
        raise InputError(f"{path}:1: no header, as the file is empty")
    if re.match(r"\s*(\{|\[\s*[\[\]{])", text):
        table = _json(text, path)
    elif is_sndlib(text):
        table = demand_table(parse_sndlib(text, path).demands, path)
    else:
        try:
            return parse_csv(text, path, timed)
        except NoHeaderError as error:
            if (matrix := parse_matrix(text, path, graph)) is None:
                raise InputError(f"{error}; {_KNOWN}") from None
            return matrix
    return TrafficTable(table, np.array([table.rate]))


def _json(text: str, path: str | Path) -> FlowTable:
    data = parse_json(text, path)
    if isinstance(data, dict) and "flows" not in data and isinstance(data.get("graph"), dict):
        return demand_table(data["graph"].get("demands"), path)
    flows = data.get("flows") if isinstance(data, dict) else data
    if not isinstance(flows, list):
        raise InputError(
            f"{path}: expected a list under 'flows', as GET /api/v1/flows gives; {_KNOWN}"
        )
    return tabulate(flows, f"{path}: ")


def _series(table: FlowTable, times: list[str], path: str | Path) -> TrafficTable:
    """Rows of one pair and step add up, and a pair with no row is idle."""
    if not times:
        raise InputError(f"{path}: the time series has no rows")
    steps = parse_steps(times, table.where, path)
    keys = list(zip(table.src, table.dst, table.chain, table.reply, strict=True))
    first: dict[tuple[str, str, str, bool], int] = {}
    rows, flow = np.unique(
        [first.setdefault(key, row) for row, key in enumerate(keys)], return_inverse=True
    )
    require_size(max(steps) + 1, len(rows), f"{path}: ")
    rates = np.zeros((max(steps) + 1, len(rows)))
    np.add.at(rates, (np.array(steps), flow), table.rate)
    src, dst, chain, reply = map(list, zip(*first, strict=True))
    pairs = pair_table(src, dst, rates.sum(axis=0).tolist(), lambda i: table.where(rows[i]))
    return TrafficTable(pairs._replace(chain=chain, reply=reply), rates)
