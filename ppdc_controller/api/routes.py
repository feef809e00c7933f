"""The routes under /api/v1. Each docstring is the route's summary in OpenAPI."""

from collections.abc import Callable
from functools import partial

from werkzeug.exceptions import Conflict

from ppdc_controller.api import maintenance, schemas, views, vnfs
from ppdc_controller.api.layout import Drawing
from ppdc_controller.api.operations import Json, Operations
from ppdc_controller.api.usage_schemas import UsageReport
from ppdc_controller.control import alarms, events, green
from ppdc_controller.control.controller import Controller
from ppdc_controller.control.decide.choice import Replan
from ppdc_controller.control.decide.previews import OutOfDateError, Previews, find_slot, move_one
from ppdc_controller.control.decide.trace import trace
from ppdc_controller.control.state.running_config import RunningConfig
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InputError


def routes(controller: Controller) -> Operations:
    api = Operations()
    _observing(api, controller)
    _placing(api, controller)
    _chains(api, controller)
    vnfs.add_routes(api, controller)
    maintenance.add_routes(api, controller)
    return api


def _observing(api: Operations, controller: Controller) -> None:
    snapshot, layout = controller.placer.snapshot, Drawing()

    @api.add("GET", "/status", schemas.Status)
    def get_status() -> Json:
        """Whether the rules are live, and why not."""
        return views.status(controller)

    @api.add("GET", "/events", schemas.Events)
    def get_events() -> Json:
        """What went down, came back, died or moved, newest first."""
        return {"events": [event._asdict() for event in events.newest_first()]}

    @api.add("DELETE", "/alarms/{name}", schemas.Status)
    def delete_alarm(name: str) -> Json:
        """Dismiss, by its id, the alarm for a link or switch that was removed on purpose."""
        alarms.dismiss(name)
        return views.status(controller)

    @api.add("GET", "/topology", schemas.Topology)
    def get_topology() -> Json:
        """The network as node-link JSON, which `ppdc plan` reads."""
        return green.off_loop(views.topology, snapshot())

    @api.add("GET", "/links", schemas.Links)
    def get_links() -> Json:
        """The load on each direction of each link between switches, and whether it is congested."""
        return {"links": views.links(controller)}

    @api.add("GET", "/flows", schemas.Flows)
    def get_flows() -> Json:
        """The flows with traffic, fastest first, in bytes a second."""
        return green.off_loop(views.flows, snapshot())

    @api.add("GET", "/usage", UsageReport)
    def get_usage() -> Json:
        """Each server's cores in use, and each chain's delay against its bound, in seconds."""
        return views.usage(controller)

    @api.add("GET", "/ratios", schemas.Ratios)
    def get_ratios() -> Json:
        """The bytes out per byte in that the planner uses, for each VNF and direction."""
        return green.off_loop(views.ratios, snapshot())

    @api.add("GET", "/trace", schemas.Trace, query=schemas.TraceQuery)
    def get_trace(query: schemas.TraceQuery) -> Json:
        """The switches and VNFs that a flow passes, or why it is dropped."""
        return green.off_loop(trace, snapshot(), query, query.chain, query.reply, query.via)

    @api.add("GET", "/overview", schemas.Overview, query=schemas.OverviewQuery)
    def get_overview(query: schemas.OverviewQuery) -> Json:
        """All that the dashboard draws."""
        return views.overview(controller, layout, (query.src, query.dst))


def _placing(api: Operations, controller: Controller) -> None:
    placer, previews = controller.placer, Previews(controller.placer)
    require_fabric = controller.require_fabric

    @api.add("GET", "/placement", schemas.CurrentPlacement)
    def get_placement() -> Json:
        """Where the VNFs are, and what the present traffic costs."""
        return green.off_loop(views.placement, placer.snapshot())

    @api.add("PUT", "/placement", schemas.Decision, schemas.PlacementRequest)
    def put_placement(body: schemas.PlacementRequest) -> Json:
        """Move the chains named to this placement and pin them. Answers once that is live."""
        placement = body.to_placement()
        require_fabric()
        return placer.pin(placement).to_json()

    @api.add("DELETE", "/pins", schemas.Pins)
    def delete_pins() -> Json:
        """Hand the VNFs back to the planner."""
        placer.unpin()
        return {"pinned": False}

    @api.add("POST", "/replan", schemas.Decision, schemas.ReplanRequest)
    def post_replan(body: schemas.ReplanRequest) -> Json:
        """Plan now; `algorithm` must be a built-in name. Answers once the rules are live."""
        require_fabric()
        replan = Replan(body.mu, body.algorithm)
        return previews.show(replan) if body.dry_run else placer.request(replan).to_json()

    @api.add("POST", "/move", schemas.Decision, schemas.MoveRequest)
    def post_move(body: schemas.MoveRequest) -> Json:
        """Move one VNF and pin its chain. Answers once that is live."""
        require_fabric()
        slot = find_slot(placer.snapshot().current, body.vnf, body.chain, body.replica)
        chooser, pins = partial(move_one, slot, body.switch), frozenset([slot.chain])
        if body.dry_run:
            return previews.show(chooser, pins)
        return placer.request(chooser, pins).to_json()

    @api.add("POST", "/previews/{name}", schemas.Decision)
    def post_preview(name: str) -> Json:
        """Carry out exactly the dry run that gave this `preview`, unless it is out of date."""
        require_fabric()
        try:
            return previews.apply(name).to_json()
        except OutOfDateError as error:
            raise Conflict(str(error)) from None

    @api.add("GET", "/decisions", schemas.Decisions)
    def get_decisions() -> Json:
        """Recent decisions, newest first."""
        return {"decisions": list(placer.history)}


def _chains(api: Operations, controller: Controller) -> None:
    def listed() -> Json:
        return {"chains": [views.chain(chain) for chain in controller.config.chains]}

    def amend(change: Callable[[RunningConfig], RunningConfig]) -> Json:
        decision = controller.amend("chains", change)
        answer = decision.to_json() if decision else None
        return {**listed(), "warnings": alarms.warnings(), "decision": answer}

    @api.add("GET", "/chains", schemas.Chains)
    def get_chains() -> Json:
        """The chains, in the order that they are matched."""
        return listed()

    @api.add("PUT", "/chains/{name}", schemas.ChainsChanged, Chain, schemas.ChainQuery)
    def put_chain(name: str, body: Chain, query: schemas.ChainQuery) -> Json:
        """Add or replace a chain. Answers once that is live."""
        if "name" in body.model_fields_set and body.name != name:
            raise InputError(f"the body names the chain {body.name!r}, but the URL {name!r}")
        chain = body.model_copy(update={"name": schemas.chain_name(name)})
        return amend(lambda running: running.put(chain, query.before))

    @api.add("DELETE", "/chains/{name}", schemas.ChainsChanged)
    def delete_chain(name: str) -> Json:
        """Remove a chain; its traffic goes to the next match, or takes a shortest path."""
        return amend(lambda running: running.delete(name))
