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
DEFAULT_URL = "http://127.0.0.1:8080"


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
        if token := token or os.environ.get(TOKEN_VARIABLE, "").strip():
            self._headers["Authorization"] = f"Bearer {token}"
        # A proxy named in the environment cannot reach a controller on loopback.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(self, route: str, **query: str) -> Any:
        return self.request("GET", f"{route}?{urllib.parse.urlencode(query)}" if query else route)

    def request(self, method: str, route: str, body: Any = None) -> Any:
        """Call a route under /api/v1, such as "/replan", and return the decoded answer."""
        data = None if body is None else json.dumps(body).encode()
        try:
            request = urllib.request.Request(
                f"{self.url}/api/v1{route}",
                data,
                self._headers,
                method=method,
            )
            with self._opener.open(request, timeout=self._timeout) as response:
                return json.loads(response.read() or "null")
        except urllib.error.HTTPError as error:
            with error:
                raise self._refusal(error) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(f"no controller answers at {self.url}: {cause}") from None

    def _refusal(self, error: urllib.error.HTTPError) -> Exception:
        try:
            message = json.load(error)["error"]
        except (ValueError, KeyError, TypeError):
            return UnavailableError(f"{error.url} answered {error.code} {error.reason}")
        return InputError(message) if error.code < 500 else UnavailableError(message)


def route(trace: dict[str, Any]) -> str:
    """The answer of /trace in short, such as `s7[ids] s5[fw] s8`."""
    ahead, steps = list(trace["vnfs"]), []
    for switch in trace["switches"]:
        here = ""
        while ahead and ahead[0]["switch"] == switch:
            here += f"[{ahead.pop(0)['vnf']}]"
        steps.append(switch + here)
    return " ".join(steps)
