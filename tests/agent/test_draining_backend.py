"""A balancer's backend that only finishes its connections."""

import pytest

from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from tests.support.agent_rig import B2, B, talks
from tests.support.translators import BALANCER, SERVICE, backend, call, listen, steer, udp_pair

DRAINING = BALANCER | {"backends": [B2], "draining": [B]}


def test_it_keeps_its_flows_over_a_move_and_gets_no_new_ones(agent, rig, stack):
    def left():
        return agent.raw(b'{"version": 1, "op": "counters"}\n')["instances"]["c"]["draining"]

    steer(rig, agent.run("a", **BALANCER | {"backends": [B]}))
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    old, (client, server) = call(rig, stack, listeners), udp_pair(rig, stack)
    client.connect((SERVICE, server.getsockname()[1]))
    client.send(b"?")
    server.recv(1)
    for source, target in ("ab", "bc"):  # the edit, and then a move
        ports = agent.run(target, **DRAINING)
        agent.copy_state(source, target)
        steer(rig, ports)
        agent.finish(source, target)
        assert talks(old)
        client.send(b"?")
        server.sendto(b"!", server.recvfrom(1)[1])
        assert client.recv(1) == b"!"
        assert {backend(call(rig, stack, listeners)) for _ in range(4)} == {B2}
    assert talks(call(rig, stack, listeners, B))  # a direct connection, which is not counted
    assert left() == {B: 2}
    old[0].close()
    wait_until(lambda: left() == {B: 1}, "only the UDP flow to be left")


@pytest.mark.parametrize(
    ("draining", "cause"),
    [([B2], "take it out of backends"), ([B, B], "two draining"), ([SERVICE], "both the address")],
)
def test_a_wrong_list_is_refused(draining, cause):
    with pytest.raises(ValueError, match=cause):
        Vnf(name="lb", **DRAINING | {"draining": draining})


def test_the_key_is_stored_only_when_it_is_used():
    assert "draining" not in Vnf(name="lb", **BALANCER).model_dump()
