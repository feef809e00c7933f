"""Builds the controller and its REST server, and hands the Ryu app what it needs of them."""

import logging
import os
import signal
import socket
import sys
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from ppdc_controller.api.access import Access
from ppdc_controller.api.metrics import Metrics
from ppdc_controller.api.server import serve, serve_member
from ppdc_controller.control import green
from ppdc_controller.control.cluster.election import Election
from ppdc_controller.control.controller import Controller, report_reload, reread
from ppdc_controller.control.decide.planning import require_loadable
from ppdc_controller.control.decide.worker import template
from ppdc_controller.control.leadership import Leadership
from ppdc_controller.control.member import Member
from ppdc_controller.control.state.running_config import require_runnable
from ppdc_controller.model.config import ClusterConfig, Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.openflow import binding
from ppdc_controller.vnf.agents import connect


def assemble(config: Config, path: Path | None, rest: socket.socket) -> None:
    template.start()
    if config.cluster and path:
        binding.provide(_member(config, config.cluster, path, rest))
        return
    metrics = Metrics()
    controller = Controller(config, path, metrics.observe)

    def start() -> None:
        controller.start()
        green.on_signal(signal.SIGHUP, controller.reload)
        green.spawn(serve, controller, metrics, rest)

    binding.provide(binding.Binding(controller.sessions, start))


def _member(
    config: Config, cluster: ClusterConfig, path: Path, rest: socket.socket
) -> binding.Binding:
    require_runnable(config, 0)
    require_loadable(config.planner)
    check = partial(connect, config, path.parent)  # reads the certificates, and calls no agent
    check()
    metrics, access = Metrics(), Access.of(config.api, rest.getsockname()[0], is_shared=True)
    election = Election(
        cluster, path.parent, (cluster.advertise or _url(cluster, rest)).rstrip("/")
    )

    def build(leadership: Leadership) -> Controller:
        return Controller(config, path, metrics.observe, leadership)

    def restart() -> None:
        election.resign()
        template.stop()
        logging.shutdown()
        os.execv(sys.executable, sys.orig_argv)

    def reload() -> None:
        nonlocal config
        if member.controller:
            member.controller.reload()
            return
        try:
            file = reread(path, config)
            require_loadable(file.planner)
            config = file
            report_reload(path)
        except InputError as error:
            report_reload(path, error)

    def start() -> None:
        member.start()
        green.on_signal(signal.SIGHUP, reload)
        green.spawn(serve_member, member, access, metrics, rest)

    member = Member(election, build, check, restart)
    return binding.Binding(member, start)


def _url(cluster: ClusterConfig, rest: socket.socket) -> str:
    """Where REST listens; if that is everywhere, at the address by which etcd is reached."""
    host, port = rest.getsockname()[:2]
    if host in ("0.0.0.0", "::"):
        try:
            with socket.socket(rest.family, socket.SOCK_DGRAM) as probe:
                probe.connect((urlsplit(cluster.etcd[0]).hostname, 1))  # sends nothing
                host = probe.getsockname()[0]
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot tell this machine's address ({error}); set cluster.advertise"
            ) from None
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
