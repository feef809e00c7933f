"""The routes under /api/v1."""

import json
from typing import Any, TypeVar

from flask import Blueprint, request
from pydantic import BaseModel, ValidationError

from ppdc_controller.api.requests import PlacementRequest, ReplanRequest
from ppdc_controller.control import green, views
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.trace import trace
from ppdc_controller.formats.config import explain
from ppdc_controller.model.errors import InputError, UnavailableError

Json = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)


def routes(controller: Controller) -> Blueprint:
    api = Blueprint("api", __name__, url_prefix="/api/v1")

    def require_fabric() -> None:
        if not controller.settled:
            raise UnavailableError(f"not ready: {controller.why_not_ready()}")

    @api.get("/status")
    def get_status() -> Json:
        return views.status(controller)

    @api.get("/topology")
    def get_topology() -> Json:
        return green.off_loop(views.topology, controller.survey())

    @api.get("/flows")
    def get_flows() -> Json:
        return green.off_loop(views.flows, controller.survey())

    @api.get("/placement")
    def get_placement() -> Json:
        return green.off_loop(views.placement, controller.survey())

    @api.put("/placement")
    def put_placement() -> Json:
        placement = _body(PlacementRequest).to_placement()
        require_fabric()
        return controller.placer.pin(placement).to_json()

    @api.delete("/pins")
    def delete_pins() -> Json:
        controller.placer.unpin()
        return {"pinned": False}

    @api.post("/replan")
    def post_replan() -> Json:
        body = _body(ReplanRequest)
        require_fabric()
        return controller.placer.replan("rest", **body.model_dump()).to_json()

    @api.get("/decisions")
    def get_decisions() -> Json:
        return {"decisions": list(controller.placer.history)}

    @api.get("/trace")
    def get_trace() -> Json:
        src, dst = request.args.get("src"), request.args.get("dst")
        if not src or not dst:
            raise InputError("give the hosts' IP addresses as ?src=...&dst=...")
        return green.off_loop(trace, controller.survey(), src, dst)

    return api


def _body(model: type[Model]) -> Model:
    """Read as JSON whatever the content type, since curl -d declares a form."""
    try:
        data = json.loads(request.get_data().strip() or b"{}")
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None
