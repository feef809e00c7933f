"""The HTTP server, and how errors look."""

import logging
import socket

from eventlet import wsgi
from flask import Flask, request
from flask.json.provider import DefaultJSONProvider
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from ppdc_controller.api.access import Access
from ppdc_controller.api.routes import MAX_BODY, routes
from ppdc_controller.control.controller import Controller
from ppdc_controller.model.errors import InputError, NotFoundError, UnavailableError

log = logging.getLogger("ppdc")

_IDLE_SECONDS = 30

Answer = tuple[dict[str, str], int]


class _Json(DefaultJSONProvider):
    sort_keys = False


def create_app(controller: Controller, access: Access) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.json = _Json(app)
    app.register_blueprint(routes(controller))
    # Flask cuts a chunked body short in silence; the extra byte gives that away.
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY + 1

    @app.before_request
    def admit() -> None:
        access.check(public=False)
        if encoding := request.headers.get("Transfer-Encoding"):
            if encoding != "chunked":
                raise InputError("the only Transfer-Encoding understood is `chunked`")
            # eventlet ends a chunked body itself, but Flask would read it as empty unless told so.
            request.environ["wsgi.input_terminated"] = True

    @app.errorhandler(Exception)
    def on_error(error: Exception) -> Answer:
        if isinstance(error, InputError):
            return {"error": str(error)}, 404 if isinstance(error, NotFoundError) else 400
        if isinstance(error, UnavailableError):
            return {"error": str(error)}, 503
        if isinstance(error, RequestEntityTooLarge):
            return {"error": f"the body is larger than {MAX_BODY} bytes"}, 413
        if isinstance(error, HTTPException):
            return {"error": str(error.description)}, error.code or 400
        log.error("internal error while answering a request", exc_info=error)
        return {"error": f"internal error: {error}"}, 503

    return app


def serve(controller: Controller, listener: socket.socket) -> None:
    quiet = logging.getLogger("ppdc.http")
    quiet.setLevel(logging.WARNING)
    app = create_app(controller, Access.of(controller.config.api, listener.getsockname()[0]))
    wsgi.server(
        listener, app, log=quiet, log_output=False, debug=False, socket_timeout=_IDLE_SECONDS
    )
