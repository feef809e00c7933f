"""The listening sockets, bound before any app loads so that a failure is one clear message."""

import errno
import ipaddress
import socket
import ssl
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import eventlet

from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.openflow import framework
from ppdc_controller.openflow.switch_socket import SwitchSocket

OPENFLOW_PORTS = (6653, 6633)  # Ryu also serves the port in use before IANA assigned one
BACKLOG = 4096  # every switch of a fabric connects at once

_NO_TLS = AlarmKind("switch_tls", "check its certificate and --ca-certs", lasts=RECURRING)
_NO_ROOM = AlarmKind(
    "connections",
    "raise the hard limit on open files (ulimit -Hn), or free memory",
    lasts=RECURRING,
)
_OUT_OF_ROOM = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM
_ACCEPT_AGAIN = 0.2  # seconds


def listen(what: str, host: str, port: int, port_flag: str) -> socket.socket:
    """Bind without eventlet's SO_REUSEPORT, under which a second controller shares the port."""
    if not 0 <= port <= 65535:
        raise InputError(f"{port_flag} must be between 0 and 65535, not {port}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        bound: socket.socket = eventlet.listen((host, port), family, BACKLOG, reuse_port=False)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded
        reason = getattr(error, "strerror", None) or str(error)
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            reason = (
                "the port is in use, perhaps by another controller; "
                f"stop it or choose another port with {port_flag}"
            )
        raise UnavailableError(f"cannot listen for {what} on {host}:{port}: {reason}") from None
    vars(bound)["accept"] = partial(_accept, what, bound.accept)
    return bound


def _accept(what: str, accept: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
    """Waits for room. An error would end the server for good, although the cause passes."""
    while True:
        try:
            return accept()
        except ConnectionAbortedError:
            pass
        except OSError as error:
            if error.errno not in _OUT_OF_ROOM:
                raise
            _NO_ROOM.set(what, f"new {what} connections have to wait: {error.strerror}")
            eventlet.sleep(_ACCEPT_AGAIN)


def listen_for_switches(flags: Any) -> dict[int, socket.socket]:
    """Bind the ports that Ryu would choose from its flags."""
    flag, port = "--ofp-tcp-listen-port", flags.ofp_tcp_listen_port
    if flags.ctl_privkey or flags.ctl_cert or flags.ca_certs:
        tls_context(flags)  # refuse bad files now, not when the first switch connects
        flag, port = "--ofp-ssl-listen-port", flags.ofp_ssl_listen_port
    if not port and (flags.ofp_tcp_listen_port or flags.ofp_ssl_listen_port):
        raise InputError(
            f"use {flag}: the SSL port goes with --ctl-privkey and --ctl-cert, the TCP port without"
        )
    ports = (port,) if port else OPENFLOW_PORTS
    return {port: listen("OpenFlow", flags.ofp_listen_host, port, flag) for port in ports}


def describe(sockets: list[socket.socket], host_flag: str) -> str:
    """Where the sockets listen and, if that is loopback, how to open them."""
    host = sockets[0].getsockname()[0]
    ports = " and ".join(str(each.getsockname()[1]) for each in sockets)
    where = f"[{host}]:{ports}" if ":" in host else f"{host}:{ports}"
    if ipaddress.ip_address(host).is_loopback:
        return f"{where} (this machine only; open it with {host_flag} 0.0.0.0)"
    return where


def tls_context(flags: Any) -> ssl.SSLContext:
    if not (flags.ctl_privkey and flags.ctl_cert):
        raise InputError("TLS needs both --ctl-privkey and --ctl-cert")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    files = f"{flags.ctl_cert} with the key {flags.ctl_privkey}"
    try:
        context.load_cert_chain(flags.ctl_cert, flags.ctl_privkey)
        if flags.ca_certs:
            files = flags.ca_certs
            context.load_verify_locations(flags.ca_certs)
            context.verify_mode = ssl.CERT_REQUIRED
        if getattr(flags, "ciphers", None):  # a flag of os-ken's
            files = f"the ciphers {flags.ciphers}"
            context.set_ciphers(flags.ciphers)
    except OSError as error:
        raise InputError(f"cannot load {files} for TLS: {error.strerror or error}") from None
    return context


class SwitchServer:
    """Stands in for Ryu's StreamServer, taking a socket from ``bound`` where there is one.

    It also repairs TLS: Ryu's server discards its certificate after the first switch, then calls
    ``ssl.wrap_socket``, which Python 3.12 removed.
    """

    def __init__(
        self,
        bound: Mapping[int, socket.socket],
        address: tuple[str, int],
        handle: Callable[[SwitchSocket, Any], None],
        **tls: Any,
    ) -> None:
        self._hub = framework.load("lib.hub")
        self._socket = bound.get(address[1]) or self._hub.StreamServer(address).server
        self._handle = handle
        self._tls = tls_context(framework.load("cfg").CONF) if tls else None

    def serve_forever(self) -> None:
        while True:
            self._hub.spawn(self._serve, *self._socket.accept())

    def _serve(self, connection: socket.socket, peer: Any) -> None:
        if self._tls:
            try:
                connection = self._tls.wrap_socket(connection, server_side=True)
                connection.do_handshake()
            except OSError as error:
                why = f"refused a switch at {peer[0]}: TLS failed: {error}"
                _NO_TLS.set(peer[0], why)
                connection.close()
                return
        self._handle(SwitchSocket(connection), peer)
