"""Caches on the rig, steered and moved by hand."""

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from tests.support.agent_rig import MACS, A, B
from tests.support.web import Browser, Origin


def steer(rig, *instances):
    """Requests pass them in this order and replies in reverse. MAC addresses must be right."""
    rules = ["arp,in_port=1,actions=2", "arp,in_port=2,actions=1"]
    ports = [1, *(port for each in instances for port in each), 2]
    for near, far in zip(ports[::2], ports[1::2], strict=True):
        for kind in ("ip", "ipv6"):
            rules.append(f"{kind},in_port={near},dl_src={MACS[0]},dl_dst={MACS[1]},actions={far}")
            rules.append(f"{kind},in_port={far},dl_src={MACS[1]},dl_dst={MACS[0]},actions={near}")
    run("ovs-ofctl", "--bundle", "replace-flows", "rig", "-", stdin="\n".join(rules))
    run("ovs-appctl", "revalidator/purge")


def serve(rig, stack, address=B, port=80):
    return stack.enter_context(Origin(rig.hosts[address].entered(), address, port))


def browse(rig, stack, address=B, port=80, **options):
    return stack.enter_context(Browser(rig.hosts[A].entered(), address, port, **options))


def move(rig, agent, ports, new, *old):
    ports[new] = agent.run(new, type="cache")
    size = agent.copy_state(old[0], new)
    agent.accept(new, False)
    steer(rig, *(ports[name] for name in (new, *old)))
    agent.accept(new, True)
    agent.accept(old[0], False)
    return size


def drained(agent, name):
    wait_until(lambda: not agent.entry(name)["connections"], f"{name} to finish")
