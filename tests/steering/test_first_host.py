"""A switch's first host is let in only when its packets have somewhere to go."""

from ppdc_controller.model.chain import waypoints
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.rules import Installed, Rule
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.update import plan_update
from ppdc_controller.steering.wiring import Host, Link, Port, Wiring


def test_a_host_is_admitted_in_a_phase_of_its_own_after_all_else():
    wiring, chain = Wiring([1, 2], [Link(Port(1, 1), Port(2, 1))]), waypoints(1)
    host = Host("10.0.0.1", "02:00:00:00:00:01", Port(1, 2))
    deployment = Deployment((chain,), {chain.slots()[0]: Instance(2)}, wiring)
    wanted = compile_tables(wiring, Endpoints({host.ip: host}), deployment, Tags())
    last = plan_update({1: Installed(), 2: Installed()}, wanted).phases[-1]
    [rule] = last.changes[1]
    assert isinstance(rule, Rule)
    assert (rule.table, dict(rule.match).get("ipv4_src")) == (Table.ADMIT, host.ip)
