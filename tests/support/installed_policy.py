"""For scripts/verify-install: the policy in ./mine.py moves a real firewall and loses no packet.

It is copied out of the checkout, and runs on the installed package alone.
"""

from pathlib import Path

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import ControllerProcess, introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine


def main(folder):
    agent = AgentProcess(folder / "agent.sock")
    firewall = {"name": "fw", "type": "firewall", "deny": [{"protocol": "udp", "dst_port": 23}]}
    config = {
        "agent": str(agent.socket),
        "planner": {"policy": "mine.py:Follow", "period": "1s"},
        "chains": [{"vnfs": [firewall]}],
    }

    def moves():
        decisions = controller.api.get("/decisions")["decisions"]
        return [each for each in decisions if each["action"] == "migrate"]

    with (
        EmulatedNetwork(leaf_spine(2, 2, 2), agent=agent) as lab,
        ControllerProcess(folder, config) as controller,
    ):
        introduce(lab, controller.api)
        [placed] = controller.api.get("/placement")["placement"]
        ends = lab.hosts[2:] if lab.graph.has_edge(lab.hosts[0], placed["switch"]) else lab.hosts
        with (
            Stream(lab, *ends[:2], 10_000, 100) as allowed,
            Stream(lab, *ends[:2], 10_000, 100, 23) as denied,
        ):
            [move] = wait_until(moves, "the policy to move the firewall")
        assert move["policy"] == "mine.py:Follow", move
        assert lab.graph.has_edge(ends[0], move["placement"][0]["switch"]), move
        assert allowed.arrivals and allowed.stop()[1:3] == (0, 0)
        assert denied.sent and not denied.arrivals
    print(f"{move['policy']} moved the firewall: {move['moves']}")


if __name__ == "__main__":
    main(Path.cwd())
