"""What a shared cache may store and reuse (RFC 9111). In doubt, it may not."""

import re
from contextlib import suppress
from datetime import datetime, timezone
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from ppdc_controller.vnf_types.cache.proxy.messages import Head, RequestHead, ResponseHead

LONGEST_HEAD = 2**15
HOP_BY_HOP = ("connection", "keep-alive", "proxy-connection", "te", "upgrade")
SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")
_CREDENTIALS = ("authorization", "proxy-authorization")
_FOR_THE_ORIGIN = ("range", "upgrade", "expect", "if-match", "if-unmodified-since", *_CREDENTIALS)
_STATUSES = (200, 203, 204, 300, 301, 302, 303, 307, 308, 404, 410)
_DIRECTIVE = re.compile(r'([^\s,=]+)(?:\s*=\s*("(?:[^"\\]|\\.)*"|[^,]*))?')
_DATES = ("%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y")


class Freshness(NamedTuple):
    born: float  # when its age was 0, by this machine's clock
    expires: float


def is_plain_get(request: RequestHead) -> bool:
    """Only these concern the store."""
    return (
        (request.method, request.target[0], request.length) == ("GET", "/", 0)
        and len(request.raw) <= LONGEST_HEAD
        and not request.has(*_FOR_THE_ORIGIN)
        and "no-store" not in directives(request)
    )


def logs_connection_in(request: RequestHead) -> bool:
    """After NTLM or Negotiate, the origin knows the user of requests that name nobody."""
    schemes = {request[name].partition(" ")[0].lower() for name in _CREDENTIALS}
    return not schemes <= {"", "basic", "bearer", "digest"}


def directives(head: Head) -> dict[str, str]:
    """One that is repeated with another value gets none."""
    found: dict[str, str] = {}
    for name, text in _DIRECTIVE.findall(head["cache-control"].lower()):
        value = text.strip(' \t"')
        found[name] = value if found.get(name, value) == value else ""
    if "no-cache" in head.members("pragma"):
        found["no-cache"] = ""
    return found


def freshness(response: ResponseHead, asked: float, now: float) -> Freshness | None:
    """None if it may not be stored."""
    control = directives(response)
    date = _date(response["date"]) if response.has("date") else now
    if (
        response.status not in _STATUSES
        or response.length < 0
        or len(response.raw) > LONGEST_HEAD
        or control.keys() & {"no-store", "no-cache", "private"}
        or response.has("set-cookie", "www-authenticate", "authentication-info")
        or response["age"] not in ("", "0")
        or "*" in response["vary"]
        or date is None
    ):
        return None
    lifetime: float
    if (stated := control.get("s-maxage", control.get("max-age"))) is not None:
        lifetime = _seconds(stated)
    else:
        lifetime = (_date(response["expires"]) or date) - date
    born = min(date, asked)
    return Freshness(born, born + lifetime) if born + lifetime > now else None


def is_fresh_enough(request: RequestHead, stored: Freshness, now: float) -> bool:
    control = directives(request)
    return (
        "no-cache" not in control
        and now + _seconds(control.get("min-fresh", "")) < stored.expires
        and ("max-age" not in control or now - stored.born < _seconds(control["max-age"]))
    )


def client_has_it(request: RequestHead, stored: ResponseHead) -> bool:
    if stored.status != 200:
        return False
    if request.has("if-none-match"):
        tags = re.findall('"[^"]*"', request["if-none-match"])
        return request["if-none-match"] == "*" or stored["etag"].removeprefix("W/") in tags
    since, changed = _date(request["if-modified-since"]), _date(stored["last-modified"])
    return since is not None and changed is not None and changed <= since


def resource(request: RequestHead, server: str, reference: str = "") -> str:
    """Names the request's target, or a reference from there, however host and port are written."""
    url = request.target
    if url.startswith("/"):
        url = f"http://{request['host'] or server}{url}"
    try:
        parts = urlsplit(urljoin(url, reference))
        return f"{parts.hostname} {parts.path or '/'}?{parts.query}"
    except ValueError:
        return url


def _seconds(text: str) -> int:
    return min(int(text), 2**31) if re.fullmatch("[0-9]{1,30}", text) else 0


def _date(text: str) -> float | None:
    for form in _DATES if text else ():
        with suppress(ValueError):
            return datetime.strptime(text, form).replace(tzinfo=timezone.utc).timestamp()
    return None
