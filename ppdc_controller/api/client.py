"""A small client for the REST API."""

import http.client
import json
import os
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

from ppdc_controller.model.errors import InputError, UnavailableError

TOKEN_VARIABLE = "PPDC_TOKEN"
_MOST_REDIRECTS = 2
DEFAULT_URL = "http://127.0.0.1:8080"


class _KeepTemporary(urllib.request.HTTPRedirectHandler):
    """Leaves a standby's redirect to the client, as urllib would not repeat a PUT."""

    def http_error_307(self, *_: Any, **__: Any) -> None:
        return None


class Client:
    """Raises InputError for a refused request and UnavailableError for any other failure."""

    def __init__(
        self, url: str = DEFAULT_URL, timeout: float = 60, token: str | None = None
    ) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"the controller's address must look like {DEFAULT_URL}, not {url!r}")
        self.url = url.rstrip("/")
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json"}
        if token := (token or os.environ.get(TOKEN_VARIABLE, "")).strip():
            self._headers["Authorization"] = f"Bearer {token}"
        # A proxy named in the environment cannot reach a controller on loopback.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), _KeepTemporary)

    def get(self, route: str, **query: str) -> Any:
        return self.request("GET", f"{route}?{urllib.parse.urlencode(query)}" if query else route)

    def request(self, method: str, route: str, body: Any = None) -> Any:
        """Call a route under /api/v1, such as "/replan", and return the decoded answer."""
        data = None if body is None else json.dumps(body).encode()
        return self._call(method, f"{self.url}/api/v1{route}", data, _MOST_REDIRECTS)

    def _call(self, method: str, url: str, data: bytes | None, redirects: int) -> Any:
        try:
            request = urllib.request.Request(url, data, self._headers, method=method)
            with self._opener.open(request, timeout=self._timeout) as response:
                return json.loads(response.read() or "null")
        except urllib.error.HTTPError as error:
            with error:
                leader = error.headers.get("Location", "")
                # The token never goes from https to http.
                schemes = ("https://", url.partition("//")[0] + "//")
                if not (error.code == 307 and redirects and leader.startswith(schemes)):
                    raise self._refusal(error) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause, base = getattr(error, "reason", error), url.partition("/api/v1")[0]
            raise UnavailableError(f"no controller answers at {base}: {cause}") from None
        return self._call(method, leader, data, redirects - 1)

    def _refusal(self, error: urllib.error.HTTPError) -> Exception:
        try:
            message = json.load(error)["error"]
        except (ValueError, KeyError, TypeError):
            return UnavailableError(f"{error.url} answered {error.code} {error.reason}")
        return InputError(message) if 400 <= error.code < 500 else UnavailableError(message)


def route(trace: dict[str, Any]) -> str:
    """The answer of /trace in short, such as `s7[ids] s5[fw] s8`."""
    ahead, steps = list(trace["vnfs"]), []
    for switch in trace["switches"]:
        here = ""
        while ahead and ahead[0]["switch"] == switch:
            here += f"[{ahead.pop(0)['vnf']}]"
        steps.append(switch + here)
    return " ".join(steps)
