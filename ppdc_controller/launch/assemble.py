"""Builds the controller and its REST server, and hands the Ryu app what it needs of them."""

import signal
import socket
from pathlib import Path

from ppdc_controller.api.metrics import Metrics
from ppdc_controller.api.server import serve
from ppdc_controller.control import green
from ppdc_controller.control.controller import Controller
from ppdc_controller.model.config import Config
from ppdc_controller.openflow import binding


def assemble(config: Config, path: Path | None, rest: socket.socket) -> None:
    metrics = Metrics()
    controller = Controller(config, path, metrics.observe)

    def start() -> None:
        controller.start()
        green.on_signal(signal.SIGHUP, controller.reload)
        green.spawn(serve, controller, metrics, rest)

    binding.provide(binding.Binding(controller.sessions, start))
