"""The routes that drain a switch and release it."""

from ppdc_controller.api import schemas
from ppdc_controller.api.operations import Json, Operations
from ppdc_controller.control.controller import Controller


def add_routes(api: Operations, controller: Controller) -> None:
    @api.add("PUT", "/switches/{name}/drain", schemas.Drained, query=schemas.DrainQuery)
    def put_drain(name: str, query: schemas.DrainQuery) -> Json:
        """Empty a switch of VNFs and transit. Answers once it can be turned off."""
        controller.require_fabric()
        reports, decision = controller.maintenance.begin(name, server=query.server)
        return {"drained": [each._asdict() for each in reports], "decision": decision.to_json()}

    @api.add("DELETE", "/switches/{name}/drain", schemas.Released, query=schemas.DrainQuery)
    def delete_drain(name: str, query: schemas.DrainQuery) -> Json:
        """Let a drained switch take transit and VNFs again."""
        controller.require_fabric()
        return {"released": controller.maintenance.end(name, server=query.server)}
