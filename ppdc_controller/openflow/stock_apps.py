"""What the framework's own apps need in order to run beside ours."""

import functools
import ipaddress
import logging
import queue
import sys
from pathlib import Path
from typing import Any

from ppdc_controller.openflow import framework, listeners, packets

LOG = logging.getLogger(__name__)

_LLDP = b"\x88\xcc"
_WITH_ADDRESSES = (b"\x08\x00", b"\x08\x06", b"\x86\xdd")  # IPv4, ARP, IPv6
_REPLY_SECONDS = 2


def share_switches(flags: Any) -> None:
    # Our rules already send LLDP to the controller, and any other rule would be removed.
    flags.set_override("install_lldp_flow", False)
    packets.bound_parser()
    switches = framework.load("topology.switches")
    _screen_topology_app(switches)
    _wake_topology_app(switches.Switches)


def stop_ours_last() -> None:
    """Stops our app after the others.

    Otherwise it would hear no LLDP while a slow app stops, and take every link for down.
    """
    apps = framework.load("base.app_manager").AppManager.get_instance().applications
    for name in [n for n, app in apps.items() if app.__module__.startswith("ppdc_controller.")]:
        apps[name] = apps.pop(name)


def _wake_topology_app(app: Any) -> None:
    """It sleeps for ever if its first probes are lost, as they are before our rules are in."""
    probe, stop = app.lldp_loop, app.stop

    def keep_probing(self: Any) -> None:
        wait, period = self.lldp_event.wait, self.LLDP_SEND_PERIOD_PER_PORT
        self.lldp_event.wait = lambda timeout: wait(period if timeout is None else timeout)
        probe(self)

    def stop_at_once(self: Any) -> None:
        self.is_active = False
        if self.link_discovery:
            self.lldp_event.set()
            self.link_event.set()
        stop(self)

    app.lldp_loop, app.stop = keep_probing, stop_at_once


def _screen_topology_app(switches: Any) -> None:
    """It parses every packet-in in full, and logs a traceback for each malformed one."""
    lldp, app = switches.LLDPPacket, switches.Switches
    parse_lldp, find_host = lldp.lldp_parse, app.host_discovery_packet_in_handler

    def parse_only_lldp(data: bytes) -> Any:
        try:
            if data[12:14] == _LLDP:
                return parse_lldp(data)
        except Exception:  # the parsers raise anything
            pass
        raise lldp.LLDPUnknownFormat(msg="not this app's LLDP")

    @functools.wraps(find_host)  # which keeps it registered for its event
    def find_host_if_well_formed(self: Any, event: Any) -> None:
        data = event.msg.data
        if data[12:14] != _LLDP:
            depth = 2 if data[12:14] in _WITH_ADDRESSES else 1
            if len(packets.parse(data, switches.ethernet.ethernet, depth)[0]) == depth:
                find_host(self, event)

    lldp.lldp_parse = staticmethod(parse_only_lldp)
    app.host_discovery_packet_in_handler = find_host_if_well_formed


def move_web_server(wsgi: Any, flags: Any, port: int) -> None:
    """Apps such as ofctl_rest read the same --wsapi-port, so they get the port after it."""
    start_service = wsgi.start_service

    def start_beside(apps: Any) -> Any:
        if wsgi.WSGIApplication not in apps.contexts_cls.values():
            return None
        with listeners.listen("the other apps' REST", flags.wsapi_host, port, "--wsapi-port") as s:
            private = ipaddress.ip_address(s.getsockname()[0]).is_loopback
        flags.set_override("wsapi_port", port)
        LOG.info("REST of the other apps on http://%s:%d", flags.wsapi_host, port)
        if not private:
            LOG.warning("the other apps' REST is open beyond this machine and asks for no token")
        return start_service(apps)

    wsgi.start_service = start_beside


def repair_web_apps(wsgi: Any) -> None:
    """Give gui_topology the page that Ryu's package lacks, and mend its WebSocket."""
    start_service = wsgi.start_service

    def start_with_page(apps: Any) -> Any:
        for app in apps.applications_cls.values():
            if app.__name__ == "GUIServerApp":
                gui: Any = sys.modules[app.__module__]
                if hasattr(gui, "PATH") and not Path(gui.PATH, "html").is_dir():
                    gui.PATH = str(Path(__file__).with_name("gui_topology"))
        return start_service(apps)

    wsgi.start_service = start_with_page
    wsgi.WebSocketClientTransport.send_message = _call_websocket_client


def _call_websocket_client(transport: Any, message: str | bytes, expect_reply: bool = True) -> Any:
    """Ryu waits for ever for the reply, until its full event queues stop every app.

    It also sends the repr of the bytes that today's tinyrpc gives it.
    """
    transport.ws.send(message.decode() if isinstance(message, bytes) else message)
    try:
        return transport.queue.get(timeout=_REPLY_SECONDS) if expect_reply else None
    except queue.Empty:
        raise TimeoutError("no reply") from None  # an OSError, on which Ryu drops the client
