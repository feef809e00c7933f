"""REST for a member of a cluster. A standby gives its status, and sends the rest to the leader."""

from collections.abc import Iterator
from typing import Any

from flask import Flask, Response, request
from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ppdc_controller.api import views
from ppdc_controller.api.metrics import alarm_counts
from ppdc_controller.api.operations import PREFIX
from ppdc_controller.control import alarms
from ppdc_controller.control.member import Member
from ppdc_controller.model.errors import UnavailableError


class _Standby(Collector):
    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("ppdc_ready", "1 while the rules are live.", 0)
        yield alarm_counts()


def add_routes(app: Flask, member: Member) -> None:
    @app.get(f"{PREFIX}/status")
    def status() -> dict[str, Any]:
        return {
            **dict.fromkeys(("links", "hosts", "flows"), 0),
            "ready": False,
            "reason": "a standby",
            "role": "standby",
            "leader": _leader(member),
            "switches": len(member.switches),
            "pinned": False,
            "drained": [],
            "refused": [],
            "warnings": alarms.warnings(),
            "alarms": views.present_alarms(),
        }

    @app.get("/healthz")
    def healthz() -> dict[str, bool]:
        return {"alive": True, "ready": False}

    @app.get("/metrics")
    def metrics() -> Response:
        """The standby's own metrics. With a redirect, a scraper would count the leader's twice."""
        return Response(generate_latest(_Standby()), content_type="text/plain; version=0.0.4")

    @app.get("/")
    def dashboard() -> Any:
        return elsewhere("")

    @app.route("/<path:_>", methods=["GET", "PUT", "POST", "DELETE"])
    def elsewhere(_: str) -> Any:
        if not (leader := _leader(member)):
            raise UnavailableError("; ".join(["a leader is being elected", *alarms.warnings()]))
        target = leader + request.environ.get("RAW_PATH_INFO", request.path)
        target += f"?{request.query_string.decode('latin-1')}" * bool(request.query_string)
        return {"error": f"this is a standby; the leader is {leader}"}, 307, {"Location": target}


def _leader(member: Member) -> str | None:
    """None while this member is taking over, since it would send callers to itself."""
    election = member.election
    return election.leader.url if election.leader and election.generation is None else None
