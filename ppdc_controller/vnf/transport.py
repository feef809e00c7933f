"""Reaches an agent: by a UNIX socket on this machine, or by mutual TLS on another."""

import socket
import ssl
from pathlib import Path
from typing import Literal

from ppdc_controller.model.errors import InputError

TLS = "tls://"


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix(TLS).rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"expected HOST:PORT, with a port from 1 to 65535, not {text!r}")
    return host.strip("[]"), int(port)


def tls_context(
    folder: Path, name: Literal["agent", "controller"], *, server: bool = False
) -> ssl.SSLContext:
    """Shows the certificate `name`, and trusts the folder's authority and no other."""
    authority, certificate, key = (folder / f for f in ("ca.pem", f"{name}.pem", f"{name}.key"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.verify_mode = ssl.CERT_REQUIRED
    if server:
        context.num_tickets = 0  # no caller resumes a session
    try:
        for path in (authority, certificate, key):
            path.open("rb").close()  # OpenSSL would not say which file it lacks
        context.load_verify_locations(authority)
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError as error:
        raise InputError(
            f"{folder} needs ca.pem, and {certificate.name} with its unencrypted {key.name}, "
            f"in PEM format: {why(error)}"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename}: {error.strerror}; `ppdc certificates` writes it"
        ) from None
    return context


def dial(address: str, tls: ssl.SSLContext | None, timeout: float) -> socket.socket:
    if not address.startswith(TLS):
        link = socket.socket(socket.AF_UNIX)
    elif tls is None:
        raise InputError(f"calling {address} takes certificates: start this agent with --tls")
    else:
        link = socket.create_connection(host_and_port(address), timeout)
    try:
        link.settimeout(timeout)
        if tls and address.startswith(TLS):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return tls.wrap_socket(link, server_hostname=host_and_port(address)[0])
        link.connect(address)
    except BaseException:
        link.close()
        raise
    return link


def why(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is refused: {error.verify_message}"
    if isinstance(error, ssl.SSLError) and (reason := getattr(error, "reason", None)):
        return str(reason).lower().replace("_", " ")
    return error.strerror or str(error)
