"""Who may use the REST interface."""

import contextlib
import hmac
import ipaddress
import logging
import os
import secrets
from dataclasses import dataclass
from urllib.parse import urlsplit

from flask import request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from ppdc_controller.api.client import TOKEN_VARIABLE
from ppdc_controller.model.config import ApiConfig
from ppdc_controller.model.errors import InputError

log = logging.getLogger("ppdc")


@dataclass(frozen=True)
class Access:
    token: str | None

    @classmethod
    def of(cls, config: ApiConfig, address: str, *, is_shared: bool = False) -> "Access":
        token = os.environ.get(TOKEN_VARIABLE, "").strip() or config.token
        if not (token or _is_loopback(address)):
            if is_shared:
                raise InputError(
                    "the controllers of a cluster send callers to each other, so they need one "
                    f"token: set {TOKEN_VARIABLE} or api.token"
                )
            token = secrets.token_urlsafe(24)
            log.warning(
                "REST is open beyond this machine, so it needs `Authorization: Bearer %s`; "
                "choose your own token with %s or api.token",
                *(token, TOKEN_VARIABLE),
            )
        return cls(token)

    def check(self, *, public: bool) -> None:
        """A web page can make a browser call loopback, by its address or by a rebound name.

        It cannot know the token, so with one any name is safe, such as that of a proxy.
        """
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not self.token and host and not _is_loopback(_split(f"//{host}")[0]):
            raise Forbidden(
                "without a token this interface answers only to localhost; refused the Host "
                f"header. Behind a proxy, set {TOKEN_VARIABLE} or api.token"
            )
        if origin is not None and (not host or _split(origin)[1] != host.lower()):
            raise Forbidden(
                "requests from other web pages are refused (Origin header); "
                "a proxy must pass the Host header on unchanged"
            )
        if self.token and not public:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            matches = hmac.compare_digest(
                given.strip().encode(errors="replace"), self.token.encode(errors="replace")
            )
            if scheme.lower() != "bearer" or not matches:
                raise Unauthorized(
                    "send the token as `Authorization: Bearer TOKEN`",
                    www_authenticate=WWWAuthenticate("bearer", {"realm": "ppdc controller"}),
                )


def _split(url: str) -> tuple[str, str]:
    """The host name, and that with its port."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        return parts.hostname or "", parts.netloc.lower()
    return "", ""


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
