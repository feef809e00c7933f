"""Workloads from recorded traffic."""

import math
import os
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.formats.names import Names
from ppdc_controller.formats.text import open_file, text_of
from ppdc_controller.formats.traffic.capture import read_capture
from ppdc_controller.formats.traffic.coflow import is_coflow, parse_coflows
from ppdc_controller.formats.traffic.demands import read_folder
from ppdc_controller.formats.traffic.flows import require_size
from ppdc_controller.formats.traffic.pcap import is_capture
from ppdc_controller.formats.traffic.read import parse_traffic
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric, Indices
from ppdc_controller.study.bandwidth import check_unit
from ppdc_controller.study.planning import endpoints_of
from ppdc_controller.study.workloads import Workload, racks_of

COFLOW_STEP = 60.0


def read_workload(
    path: str | Path,
    network: nx.Graph,
    names: Names,
    seconds: float,
    bandwidth: float | str | None = None,
    one_chain: bool = True,
) -> Workload:
    """A file of traffic, or a folder of SNDlib's. `network` is under the planner's names."""
    fabric = Fabric(network)
    if os.path.isdir(path):
        table, rates = read_folder(Path(path))
    else:
        with open_file(path) as file:
            if is_capture(file):
                table, rates = read_capture(file, path, names.graph, _step(seconds))
            elif is_coflow(text := text_of(file, path, legacy=True)):
                return _coflows(text, path, fabric, _step(seconds))
            else:
                table, rates = parse_traffic(text, path, names.graph)
    require_size(len(rates), len(table.src), f"{path}: ")
    check_unit(table, bandwidth)
    for row, (name, is_reply) in enumerate(zip(table.chain, table.reply, strict=True)):
        if one_chain and (is_reply or name != table.chain[0]):
            raise InputError(
                f"{table.where(row)}: without a configuration (--config), "
                "a simulation has one chain, and no replies"
            )
    src, dst = endpoints_of(table, fabric, names)
    chains, chain = np.unique(table.chain, return_inverse=True)
    kind = 2 * chain + np.array(table.reply)
    workload, kinds = _summed(fabric, np.arange(len(rates))[:, None], src, dst, rates, kind)
    reply = kinds % 2 == 1 if any(table.reply) else None
    return replace(workload, chain=tuple(chains[kinds // 2].tolist()), reply=reply)


def _step(seconds: float) -> float:
    if not 1e-3 <= seconds < math.inf:
        raise InputError(f"a step must last at least 0.001 seconds, not {seconds}")
    return seconds


def _coflows(text: str, path: str | Path, fabric: Fabric, seconds: float) -> Workload:
    """Megabytes a step, between the racks' first hosts. A coflow counts in the step it arrives."""
    count, coflows = parse_coflows(text, path)
    hosts = np.array([rack[0] for rack in racks_of(fabric)])
    if count > len(hosts):
        raise InputError(f"{path}: the trace has {count} racks, the topology only {len(hosts)}")
    if not coflows:
        raise InputError(f"{path}: the trace has no coflows")
    start = min(each.arrival for each in coflows) // seconds
    require_size(int(min(max(each.arrival for each in coflows) // seconds - start, 1e18)) + 1, 1)
    pairs = sum(len(each.mappers) * len(each.reducers) for each in coflows)
    require_size(1, pairs, f"{path}: ")
    parts = [
        (
            np.full(len(mappers) * len(reducers), int(arrival // seconds - start)),
            hosts[np.repeat(mappers, len(reducers))],
            hosts[np.tile(reducers, len(mappers))],
            np.tile(megabytes, len(mappers)) / len(mappers),
        )
        for arrival, mappers, reducers, megabytes in coflows
    ]
    workload, _ = _summed(fabric, *map(np.concatenate, zip(*parts, strict=True)))
    return replace(workload, unit=1e6 / seconds)


def _summed(
    fabric: Fabric,
    step: ArrayLike,
    src: ArrayLike,
    dst: ArrayLike,
    rate: ArrayLike,
    kind: ArrayLike = 0,
) -> tuple[Workload, Indices]:
    """One flow for each pair and kind, and its kind. Rows of one flow and step add up."""
    size, step = len(fabric.endpoints), np.asarray(step)
    codes = (np.asarray(kind) * size + np.asarray(src)) * size + np.asarray(dst)
    pairs, flow = np.unique(codes, return_inverse=True)
    require_size(int(step.max()) + 1, len(pairs))
    rates = np.zeros((step.max() + 1, len(pairs)))
    np.add.at(rates, (step, flow), rate)
    return Workload(fabric, pairs // size % size, pairs % size, rates), pairs // size**2
