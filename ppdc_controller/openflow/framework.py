"""The OpenFlow framework: Ryu where it is installed, else its fork os-ken."""

import importlib
import importlib.metadata
import importlib.util
from typing import Any

from ppdc_controller.openflow import compat

compat.repair()

_spec = importlib.util.find_spec("ryu")
# A stray folder named ryu has a spec too, but no origin.
IS_RYU = _spec is not None and _spec.origin is not None


def load(module: str) -> Any:
    """A module of the framework, by the name that both give it, such as ``lib.hub``."""
    return importlib.import_module(f"{'ryu' if IS_RYU else 'os_ken'}.{module}")


_PROJECT = "Ryu" if IS_RYU else "os-ken"
NAME = f"{_PROJECT} {importlib.metadata.version(_PROJECT)}"

App: Any = getattr(load("base.app_manager"), "RyuApp" if IS_RYU else "OSKenApp")
handler = load("controller.handler")
ofp_event = load("controller.ofp_event")
ofproto = load("ofproto.ofproto_v1_3")
parser = load("ofproto.ofproto_v1_3_parser")
