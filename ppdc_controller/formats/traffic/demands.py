"""Demands as a topology carries them, and as SNDlib publishes them over time."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppdc_controller.formats.names import some
from ppdc_controller.formats.sndlib import is_sndlib, parse_sndlib
from ppdc_controller.formats.text import read_text
from ppdc_controller.formats.traffic.flows import (
    FlowTable,
    TrafficTable,
    pair_table,
    require_size,
    tabulate,
)
from ppdc_controller.formats.traffic.times import check_intervals
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Floats, Indices


def demand_table(demands: Any, source: str | Path) -> FlowTable:
    """The flows in {src: {dst: rate}}, which is how topohub keeps them."""
    if not demands:
        raise InputError(f"{source} has no demands; --flows takes a file that has some")
    if not isinstance(demands, Mapping) or not all(
        isinstance(r, Mapping) for r in demands.values()
    ):
        raise InputError(f"{source}: the demands must have the form {{src: {{dst: rate}}}}")
    flows = ((src, dst, rate) for src, row in demands.items() for dst, rate in row.items())
    return tabulate(flows, f"{source}: ")._replace(own_unit=True)


class _Step(NamedTuple):
    file: Path
    time: str
    unit: str
    pairs: Indices
    rates: Floats


def read_folder(folder: Path) -> TrafficTable:
    """A step for each SNDlib file, in order of their times, or of their names if one has none."""
    try:
        files = [file for file in folder.iterdir() if not file.name.startswith(".")]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    steps, skipped = [], []
    origins: list[str] = []  # the first file with each pair
    index: dict[tuple[str, str], int] = {}
    for file in sorted(files, key=lambda file: _by_number(file.name)):
        if not file.is_file() or not is_sndlib(text := read_text(file, legacy=True)):
            skipped.append(file.name)
            continue
        network = parse_sndlib(text, file)
        rates = {(a, b): rate for a, row in network.demands.items() for b, rate in row.items()}
        pairs = np.array([index.setdefault(pair, len(index)) for pair in rates], np.intp)
        origins += [str(file)] * (len(index) - len(origins))
        time, unit = (network.meta.get(key, "") for key in ("time", "unit"))
        steps.append(_Step(file, time, unit, pairs, np.array(list(rates.values()))))
        require_size(len(steps), len(index) or 1, f"{folder}: ")
    if not index:
        raise InputError(f"{folder}: the folder has no SNDlib files with demands")
    if skipped:
        warn(f"{folder}: not SNDlib files, so left out: {some(skipped)}")
    if len(units := {step.unit: step.file.name for step in steps if step.unit}) > 1:
        mixed = some([f"{unit} in {name}" for unit, name in units.items()])
        raise InputError(f"{folder}: the files differ in their unit: {mixed}")
    if all(step.time for step in steps):
        _sort_by_time(steps, folder)
    table = np.zeros((len(steps), len(index)))
    for row, step in zip(table, steps, strict=True):
        row[step.pairs] = step.rates
    src, dst = map(list, zip(*index, strict=True))
    flows = pair_table(src, dst, table.sum(axis=0).tolist(), lambda i: origins[i])
    return TrafficTable(flows._replace(own_unit=True), table)


def _by_number(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _sort_by_time(steps: list[_Step], folder: Path) -> None:
    steps.sort(key=lambda step: _by_number(step.time))
    first: dict[str, Path] = {}
    for file, time, *_ in steps:
        if first.setdefault(time, file) != file:
            raise InputError(f"{folder}: {first[time].name} and {file.name} are both for {time}")
    moments = {}
    for time in first:
        with suppress(ValueError):  # months and years, which differ in length
            moment = datetime.strptime(time, "%Y%m%d-%H%M" if len(time) != 8 else "%Y%m%d")
            moments[moment.replace(tzinfo=timezone.utc).timestamp()] = time
    check_intervals(moments, folder, dated=True)
