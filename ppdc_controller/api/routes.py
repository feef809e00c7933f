"""The routes under /api/v1."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from flask import Blueprint, request
from pydantic import BaseModel, ValidationError
from werkzeug.exceptions import RequestEntityTooLarge

from ppdc_controller.api.requests import PlacementRequest, ReplanRequest
from ppdc_controller.control import green, views
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.policy import Policy
from ppdc_controller.control.trace import trace
from ppdc_controller.formats.config import explain
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.match import Match

MAX_BODY = 2**20
MAX_NESTING = 16
_TOO_DEEP = f"the body is nested more than {MAX_NESTING} deep"

Json = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)


def routes(controller: Controller) -> Blueprint:
    api = Blueprint("api", __name__, url_prefix="/api/v1")

    def require_fabric() -> None:
        if not controller.schedule.settled:
            raise UnavailableError(f"not ready: {controller.why_not_ready()}")

    @api.get("/status")
    def get_status() -> Json:
        return views.status(controller)

    @api.get("/topology")
    def get_topology() -> Json:
        return green.off_loop(views.topology, controller.placer.survey())

    @api.get("/flows")
    def get_flows() -> Json:
        return green.off_loop(views.flows, controller.placer.survey())

    @api.get("/placement")
    def get_placement() -> Json:
        return green.off_loop(views.placement, controller.placer.survey())

    @api.put("/placement")
    def put_placement() -> Json:
        placement = _validate(PlacementRequest, _json()).to_placement()
        require_fabric()
        return controller.placer.pin(placement).to_json()

    @api.delete("/pins")
    def delete_pins() -> Json:
        controller.placer.unpin()
        return {"pinned": False}

    @api.post("/replan")
    def post_replan() -> Json:
        body = _validate(ReplanRequest, _json())
        require_fabric()
        return controller.placer.replan("rest", **body.model_dump()).to_json()

    @api.get("/decisions")
    def get_decisions() -> Json:
        return {"decisions": list(controller.placer.history)}

    @api.get("/trace")
    def get_trace() -> Json:
        query: Json = request.args.to_dict()
        if not query.get("src") or not query.get("dst"):
            raise InputError("give the hosts' IP addresses as ?src=...&dst=...")
        if query.get("protocol", "").isdecimal() and len(query["protocol"]) < 9:
            query["protocol"] = int(query["protocol"])
        return green.off_loop(trace, controller.placer.survey(), _validate(Match, query))

    @api.get("/chains")
    def get_chains() -> Json:
        return {"chains": [views.chain(chain) for chain in controller.config.chains]}

    @api.put("/chains/<name>")
    def put_chain(name: str) -> Json:
        data = _json()
        chain = _validate(Chain, {"name": name, **data} if isinstance(data, dict) else data)
        if chain.name != name:
            raise InputError(f"the body names the chain {chain.name!r}, but the URL {name!r}")
        before = request.args.get("before")
        return amend(lambda policy: policy.put(chain, before))

    @api.delete("/chains/<name>")
    def delete_chain(name: str) -> Json:
        return amend(lambda policy: policy.delete(name))

    def amend(change: Callable[[Policy], Policy]) -> Json:
        decision = controller.amend("chains", change)
        return {
            **get_chains(),
            "warnings": controller.warnings(),
            "decision": decision.to_json() if decision else None,
        }

    return api


def _json() -> Any:
    """Read as JSON whatever the content type, since curl -d declares a form."""
    if len(body := request.get_data()) > MAX_BODY:
        raise RequestEntityTooLarge
    try:
        data = json.loads(body.strip() or b"{}")
    except ValueError as error:
        raise InputError(f"the body is not JSON: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level = [data]
    for _ in range(MAX_NESTING):
        nested = (each for each in level if isinstance(each, dict | list))
        level = [x for each in nested for x in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise InputError(_TOO_DEEP)
    return data


def _validate(model: type[Model], data: Any) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, model)) from None
