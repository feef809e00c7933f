"""Runs the framework's manager, stepping in between its parsing of flags and loading of apps."""

import contextlib
import functools
import logging
import os
import resource
import signal
import socket
from pathlib import Path
from typing import Any

import eventlet

from ppdc_controller.launch import logs
from ppdc_controller.model.errors import InputError
from ppdc_controller.openflow import framework, listeners, stock_apps

LOG = logging.getLogger(__name__)

APP = "ppdc_controller.openflow.app"
# What a user may type for the app; a shell completes the first to a path in the project's root.
APP_NAMES = ("ppdc_controller", APP, "ppdc_controller/openflow/app.py")
LOOPBACK = "127.0.0.1"
STOP_SECONDS = 5
_OPEN_FILES = 65_536


def run() -> None:
    manager = framework.load("cmd.manager")
    cfg, log = manager.cfg, manager.log
    flags = cfg.CONF
    flags.register_cli_opt(cfg.StrOpt("ppdc-config", help="YAML file for ppdc_controller"))
    flags.register_cli_opt(
        cfg.StrOpt("ppdc-log-format", default="text", choices=[*logs.FORMATS], help="text or json")
    )
    if framework.IS_RYU:
        stock_apps.repair_web_apps(manager.wsgi)
    else:
        flags.register_cli_opt(cfg.StrOpt("wsapi-host", help="REST listen host"))
        flags.register_cli_opt(cfg.IntOpt("wsapi-port", default=8080, help="REST listen port"))
    init_log = log.init_log

    def after_parsing() -> None:
        try:
            init_log()
            if flags.pid_file:
                open(flags.pid_file, "a").close()
        except OSError as error:
            raise InputError(f"cannot open {error.filename}: {error.strerror}") from None
        bound = {}
        if _resolve_app(flags):
            bound = _prepare_app(manager, flags)
        elif flags.ppdc_config is not None:
            raise InputError("--ppdc-config needs the app: ryu-manager ppdc_controller ...")
        else:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            LOG.info("running on %s", framework.NAME)
        manager.controller.StreamServer = functools.partial(listeners.SwitchServer, bound)

    log.init_log = after_parsing
    manager.main(prog="ryu-manager")


def _resolve_app(flags: Any) -> bool:
    """Swap the app's name for its module, since Ryu would load a folder of that name as a file."""
    named = [name for names in flags.app_lists + flags.app for name in names.split(",")]
    others = [name for name in named if os.path.normpath(name) not in APP_NAMES]
    if others == named:
        return False
    flags.set_override("app_lists", [])
    flags.set_override("app", [APP, *others])
    return True


def _prepare_app(manager: Any, flags: Any) -> dict[int, socket.socket]:
    """Read the configuration and bind every port; return the OpenFlow sockets by port."""
    # Imported here so that other apps do not load them.
    from ppdc_controller.formats.config import load_config
    from ppdc_controller.model.config import Config

    path = None if flags.ppdc_config is None else Path(flags.ppdc_config)
    config = Config() if path is None else load_config(path)
    flags.set_default("ofp_listen_host", LOOPBACK)
    flags.set_default("wsapi_host", LOOPBACK)
    _allow_open_files()
    switches = listeners.listen_for_switches(flags)
    rest = listeners.listen("REST", flags.wsapi_host, flags.wsapi_port, "--wsapi-port")
    # It is slow to load, and meanwhile a lab that was started together with it must not be refused.
    from ppdc_controller.launch.assemble import assemble

    assemble(config, path and path.absolute(), rest)

    # The manager would go on to make threads green, but slow work needs native ones.
    manager.hub.patch = lambda **_: None
    if framework.IS_RYU:
        stock_apps.move_web_server(manager.wsgi, flags, rest.getsockname()[1] + 1)
    stock_apps.share_switches(flags)
    _greet_in_ascii(manager.controller.Datapath)
    _stop_on_signals()

    if not flags.log_config_file:
        for handler in logging.getLogger().handlers:
            handler.setFormatter(logs.FORMATS[flags.ppdc_log_format])
    LOG.info("ppdc_controller on %s, configuration: %s", framework.NAME, path or "defaults")
    LOG.info("OpenFlow 1.3 on %s", listeners.describe([*switches.values()], "--ofp-listen-host"))
    LOG.info("REST on http://%s", listeners.describe([rest], "--wsapi-host"))
    return switches


def _allow_open_files() -> None:
    """Each switch takes one, and shells and systemd start a program with only 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    most = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < most:
        with contextlib.suppress(OSError, ValueError):  # the system may have a limit of its own
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))


def _greet_in_ascii(datapath: Any) -> None:
    """Stock `mn` probes the port with telnet, and crashes on a Hello whose xid is not UTF-8."""
    serve = datapath.serve

    def serve_from_fixed_xid(self: Any) -> None:
        self.xid = int.from_bytes(b"ppdc", "big")
        serve(self)

    datapath.serve = serve_from_fixed_xid


def _stop_on_signals() -> None:
    """Turn Ctrl-C and SIGTERM into a KeyboardInterrupt in the manager, which then stops the apps.

    Python would raise it in whichever green thread is running, where Ryu logs it and carries on.
    """
    main = eventlet.getcurrent()
    reader, writer = os.pipe()

    def on_signal(*_: Any) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        # Work in a native thread cannot be interrupted, so do not wait for it for ever.
        signal.signal(signal.SIGALRM, lambda *_: os._exit(0))
        signal.alarm(STOP_SECONDS)
        eventlet.patcher.original("os").write(writer, b"!")

    def interrupt_manager() -> None:
        eventlet.hubs.trampoline(reader, read=True)
        LOG.info("stopping")
        stock_apps.stop_ours_last()
        eventlet.hubs.get_hub().schedule_call_global(0, main.throw, KeyboardInterrupt)

    eventlet.spawn(interrupt_manager)
    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
