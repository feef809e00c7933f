"""A small certificate authority for one lab, made with the `openssl` command."""

import re
import secrets
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from ipaddress import ip_address
from pathlib import Path

from ppdc_controller.model.errors import InputError, UnavailableError

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_DAYS = "3650"
_NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")
_SETTINGS = """[req]
distinguished_name = subject
[subject]
[ca]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign, cRLSign
subjectKeyIdentifier = hash
[agent]
{leaf}
extendedKeyUsage = serverAuth, clientAuth
subjectAltName = {names}
[controller]
{leaf}
extendedKeyUsage = clientAuth
"""
_LEAF = """basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
authorityKeyIdentifier = keyid"""


def issue(folder: Path, hosts: Iterable[str]) -> list[str]:
    """Gives the agents' names. An authority that is there is kept, so older copies stay valid."""
    names = list(dict.fromkeys([*hosts, *_LOOPBACK]))
    settings = _SETTINGS.format(leaf=_LEAF, names=", ".join(map(_alternative_name, names)))
    if not shutil.which("openssl"):
        raise UnavailableError("making certificates needs the package openssl")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        kept = [name for name in ("ca.pem", "ca.key") if (folder / name).exists()]
        if len(kept) == 1:
            raise InputError(f"{folder} has only {kept[0]} of ca.pem and ca.key; use a new folder")
        # Nobody else can enter the draft, and a failure leaves the folder as it was.
        with tempfile.TemporaryDirectory(dir=folder) as temporary:
            draft = Path(temporary)
            (draft / "settings").write_text(settings)
            for name in kept:
                shutil.copyfile(folder / name, draft / name)
            if not kept:
                _request(draft, "ca", "ca.pem", "-x509", "-days", _DAYS, "-extensions", "ca")
            for name in ("agent", "controller"):
                _sign(draft, name)
            for file in (*draft.glob("*.key"), *draft.glob("*.pem")):
                if file.name not in kept:
                    file.chmod(0o600 if file.suffix == ".key" else 0o644)
                    file.replace(folder / file.name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    return names


def _alternative_name(host: str) -> str:
    try:
        return f"IP:{ip_address(ip_address(host.strip('[]')).packed)}"
    except ValueError:
        if re.fullmatch(r"(?=.*[A-Za-z])[A-Za-z0-9][A-Za-z0-9.-]{0,252}", host):
            return f"DNS:{host}"
    raise InputError(f"expected a host's name or address, without a port, not {host!r}")


def _request(draft: Path, name: str, output: str, *options: str) -> None:
    files = ("-config", "settings", "-keyout", f"{name}.key", "-out", output)
    subject = f"/CN=ppdc {name} {secrets.token_hex(4)}"
    _openssl(draft, "req", "-new", *_NEW_KEY, *files, "-subj", subject, *options)


def _sign(draft: Path, name: str) -> None:
    _request(draft, name, "request")
    _openssl(
        draft,
        *("x509", "-req", "-in", "request", "-out", f"{name}.pem", "-days", _DAYS),
        *("-CA", "ca.pem", "-CAkey", "ca.key", "-set_serial", str(secrets.randbits(127))),
        *("-extfile", "settings", "-extensions", name),
    )


def _openssl(draft: Path, *arguments: str) -> None:
    done = subprocess.run(
        ["openssl", *arguments], cwd=draft, input="", capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise UnavailableError(f"openssl failed: {' '.join(done.stderr.split())[:300]}")
