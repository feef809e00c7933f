"""Recordings as plain JSON, and played."""

import json

from ppdc_controller.model.placement import Slot
from ppdc_controller.study.experiment.description import describe
from ppdc_controller.study.playback import play


def lines_of(path, kind):
    """Those that are whole, since the controller may be writing one."""
    whole = path.read_text().split("\n")[:-1]
    return [line for line in map(json.loads, whole) if line["kind"] == kind]


def placement_of(record):
    return {Slot(s["chain"], s["replica"], s["vnf"]): s["switch"] for s in record["placement"]}


def played(path, policy="live", **options):
    return play(describe(None, path, {"it": policy}, **options), "it")
