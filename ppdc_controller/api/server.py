"""The HTTP server, and how errors look."""

import logging
import socket
from collections.abc import Callable
from functools import cache
from typing import Any

from eventlet import wsgi
from flask import Flask, Response, request
from flask.json.provider import DefaultJSONProvider
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge, RequestURITooLarge

from ppdc_controller.api import standby
from ppdc_controller.api.access import Access
from ppdc_controller.api.metrics import Metrics
from ppdc_controller.api.operations import MAX_BODY
from ppdc_controller.api.routes import routes
from ppdc_controller.control import green
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.member import Member
from ppdc_controller.model.errors import InputError, NotFoundError, UnavailableError

log = logging.getLogger("ppdc")

_IDLE_SECONDS = 30
_MAX_QUERY = 8192
_LEASE_CHECKS = 40
_PUBLIC = ("dashboard", "static", "healthz", "openapi")  # they tell nothing about the network
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"

Answer = tuple[dict[str, str], int] | tuple[dict[str, str], int, dict[str, str]]


class _Json(DefaultJSONProvider):
    sort_keys = False


def _guarded(app: Flask, access: Access) -> Flask:
    """With the checks on every request, and errors as JSON."""
    app.json = _Json(app)
    # Flask silently truncates a chunked body. Allowing one more byte lets us detect that.
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY + 1

    @app.before_request
    def admit() -> None:
        access.check(public=request.endpoint in _PUBLIC)
        if len(request.query_string) > _MAX_QUERY:
            raise RequestURITooLarge(f"the query is longer than {_MAX_QUERY} bytes")
        if encoding := request.headers.get("Transfer-Encoding"):
            if encoding != "chunked":
                raise InputError("the only Transfer-Encoding understood is `chunked`")
            # eventlet ends a chunked body itself, but Flask would read it as empty unless told so.
            request.environ["wsgi.input_terminated"] = True

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _POLICY
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    @app.errorhandler(Exception)
    def on_error(error: Exception) -> Answer:
        if isinstance(error, InputError):
            return {"error": str(error)}, 404 if isinstance(error, NotFoundError) else 400
        if isinstance(error, UnavailableError):
            return {"error": str(error)}, 503
        if isinstance(error, RequestEntityTooLarge):
            return {"error": f"the body is larger than {MAX_BODY} bytes"}, 413
        if isinstance(error, HTTPException):
            headers = {name: value for name, value in error.get_headers() if name != "Content-Type"}
            return {"error": str(error.description)}, error.code or 400, headers
        log.error("internal error while answering a request", exc_info=error)
        return {"error": f"internal error: {error}"}, 503

    return app


def create_app(controller: Controller, access: Access, metrics: Metrics) -> Flask:
    app = _guarded(Flask(__name__, static_folder="dashboard", static_url_path="/static"), access)
    api = routes(controller)
    app.register_blueprint(api.blueprint)

    @app.before_request
    def require_lease() -> None:
        leadership = controller.leadership
        if leadership and request.method in ("PUT", "POST", "DELETE"):
            for _ in range(_LEASE_CHECKS):  # etcd may be choosing a new leader of its own
                if leadership.holds():
                    return
                green.sleep(0.1)
            raise UnavailableError("nothing was changed, as etcd does not confirm this leader")

    @app.get("/")
    def dashboard() -> Response:
        return app.send_static_file("index.html")

    @app.get("/healthz")
    def healthz() -> dict[str, bool]:
        """Alive whatever the network does, since a restart would not repair the fabric."""
        return {"alive": True, "ready": controller.why_not_ready() is None}

    @app.get("/metrics")
    def prometheus() -> Response:
        return Response(
            metrics.text(controller), content_type="text/plain; version=0.0.4; charset=utf-8"
        )

    @app.get("/openapi.json")
    def openapi() -> dict[str, Any]:
        return api.openapi()

    return app


def serve(controller: Controller, metrics: Metrics, listener: socket.socket) -> None:
    access = Access.of(controller.config.api, listener.getsockname()[0])
    _listen(listener, create_app(controller, access, metrics))


def serve_member(member: Member, access: Access, metrics: Metrics, listener: socket.socket) -> None:
    waiting = _guarded(Flask(__name__, static_folder=None), access)
    standby.add_routes(waiting, member)
    leading = cache(lambda controller: create_app(controller, access, metrics))

    def app(environ: Any, start_response: Any) -> Any:
        return (leading(member.controller) if member.controller else waiting)(
            environ, start_response
        )

    _listen(listener, app)


def _listen(listener: socket.socket, app: Callable[..., Any]) -> None:
    quiet = logging.getLogger("ppdc.http")
    quiet.setLevel(logging.WARNING)
    wsgi.server(
        listener,
        app,
        log=quiet,
        log_output=False,
        debug=False,
        socket_timeout=_IDLE_SECONDS,
        url_length_limit=MAX_BODY,  # its own refusal has no body
    )
