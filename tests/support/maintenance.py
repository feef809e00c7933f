"""A maintenance window in the cluster's lab, judged by the hosts."""

from contextlib import ExitStack, contextmanager

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from tests.support.service_load import ServiceLoad
from tests.support.vnfs import flows


def drained(api):
    return {each["switch"]: each["state"] for each in api.get("/status")["drained"]}


@contextmanager
def _agent_stopped(lab, server):
    server.agent.terminate()
    server.agent.wait()
    try:
        yield
    finally:
        server.start_agent(lab.agent_options)
        wait_until(server.agent_listens, "the agent to start")


def window(lab, api, load, switch, *, server=False):
    """Drains, stops, restores and releases a switch that has the firewall, or its server."""
    home = lab.server_of(switch)
    group = [s for s in lab.switches if (lab.server_of(s) is home if server else s == switch)]
    own = [host for host in lab.hosts if set(lab.graph[host]) & set(group)]
    far = next(host for host in lab.hosts if host not in own)
    route = f"/switches/{switch}/drain?server={server}"
    assert not api.request("POST", "/move", {"vnf": "fw", "switch": switch})["failure"]
    api.request("DELETE", "/pins")

    with ExitStack() as stack:
        since = api.get("/events")["events"][0]["id"]
        with ExitStack() as local:  # its own hosts lose nothing until it is turned off
            near = [local.enter_context(ServiceLoad(lab, host, far, 10)) for host in own]
            answer = api.request("PUT", route)
        assert not any(each.lost or each.broken for each in near)
        assert [each["switch"] for each in answer["drained"]] == group
        named = {ip for each in answer["drained"] for ip in each["hosts"]}
        assert named == set(map(lab.ip, own))

        if server:
            stack.enter_context(_agent_stopped(lab, home))
        for each in group:
            lab.set_switch(each, False)
            stack.callback(lab.set_switch, each, True)
        wait_until(lambda: drained(api) == dict.fromkeys(group, "off"), "it to be off")
        flows(load.udp)
        stack.close()
        wait_ready(api, **lab.size)
        assert drained(api) == dict.fromkeys(group, "drained")
        news = [each for each in api.get("/events")["events"] if each["id"] > since]
        assert api.request("DELETE", route)["released"] == group
        flows(load.udp)
    outages = {"switch_down", "link_down", "host_link_down", "partition", "agent_lost", "vnf_down"}
    assert not [each for each in news if each["kind"] in outages]
    assert len([each for each in news if each["kind"] == "decision"]) == 1
    lab.announce(own)
    wait_ready(api, hosts=len(lab.hosts))
    wait_until(lambda: not api.get("/status")["alarms"], "no alarm")
    print(*group, "raised", [each["kind"] for each in news if each["transition"] == "began"])
