"""HAProxy and the web firewall in containers, from the very files in examples/, on two servers."""

import json
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

from ppdc_controller.agent.system import namespace_of
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.vnf.client import AgentClient
from tests.support.images import load_image
from tests.support.listening import BACKENDS, Echoes, add_backend_addresses, block, source_port
from tests.support.middleboxes import SERVICE
from tests.support.network import MANUAL, PPDC, Controller
from tests.support.recipes import recipe_chains, recipe_programs
from tests.support.split_agents import split_agents
from tests.support.web import Browser, Origin

SERVED = (["s1", "s2"], ["s3", "s4"])
SAMPLE = "/?param=" + quote('"><script>alert(1);</script>')  # the usual check of the rule set


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(1, 3, 1)) as lab:
        add_backend_addresses(lab)
        yield lab


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("servers")


@pytest.fixture(scope="module")
def agents(lab, folder):
    load_image()
    (folder / "agent.yaml").write_text(json.dumps({"programs": recipe_programs("haproxy", "waf")}))
    with split_agents(lab, folder, SERVED, "--config", folder / "agent.yaml") as made:
        yield made


@pytest.fixture(scope="module")
def controller(lab, agents, folder):
    keys = {"agents": [each.url for each in agents], "agent_tls": str(folder / "tls")}
    keys["agent_timeout"] = 60  # containers start and stop slowly on a busy machine
    with Controller(folder, {**MANUAL, **keys, "chains": []}) as controller:
        introduce(lab, controller.api)
        yield controller


@contextmanager
def running(controller, recipe):
    [chain] = recipe_chains(recipe)
    controller.api.request("PUT", "/chains/shop", chain)
    try:
        yield
    finally:
        controller.api.request("DELETE", "/chains/shop")


@contextmanager
def repeating(*steps):
    """Runs each step over and over meanwhile, and once more afterwards."""
    stop = threading.Event()

    def repeat(step):
        while not stop.wait(0.05):
            step()
        step()

    with ThreadPoolExecutor(len(steps)) as pool:
        clients = [pool.submit(repeat, step) for step in steps]
        try:
            yield
        finally:
            stop.set()
    for client in clients:
        client.result()


def move(controller, between_servers=True):
    [at] = controller.switches("shop")
    own, other = sorted(SERVED, key=lambda switches: at not in switches)
    wait_until(lambda: "did not answer" not in str(controller.api.get("/status")), "both agents")
    decision = controller.move([other[0] if between_servers else own[own[0] == at]])
    assert decision["action"] == "migrate" and not decision["failure"], decision


def instances(agents):
    return [each for agent in agents for each in agent.describe()]


@pytest.mark.parametrize("moves", [1, pytest.param(10, marks=pytest.mark.long)])
def test_haproxy_keeps_its_connections_over_moves(lab, agents, controller, moves):
    with Echoes(lab) as echoes, running(controller, "haproxy"):
        first = [echoes.client() for _ in range(100)]
        ports, later = list(map(source_port, first)), []

        def talk():
            assert list(map(source_port, first)) == ports

        def call():
            with echoes.client() as link:
                source_port(link)

        with repeating(talk, call):
            for number in range(moves):
                move(controller, between_servers=number % 3 != 2)
                later.append(echoes.client())  # so that every instance stays
                source_port(later[-1])
        assert len(set(map(block, (first[0], *later)))) == len(instances(agents)) == moves + 1
        for link in first + later:
            link.close()
        wait_until(lambda: len(instances(agents)) == 1, "the old instances to go", 60)


# https://github.com/haproxy/haproxy/issues/918: a new process misjudged its servers' health.
@pytest.mark.long
def test_an_upgrade_of_haproxy_keeps_its_connections(lab, agents, controller, folder, request):
    file = folder / "agent.yaml"
    before = file.read_text()
    request.addfinalizer(lambda: file.write_text(before))

    def upgrade(more):
        programs = recipe_programs("haproxy")
        [(inside, source)] = programs["haproxy"]["files"].items()
        (draft := folder / f"haproxy{len(more)}.cfg").write_text(Path(source).read_text() + more)
        programs["haproxy"]["files"] = {inside: str(draft)}
        file.write_text(json.dumps({"programs": programs}))
        command = [PPDC, "restart", "haproxy", "--url", controller.api.url]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    with Echoes(lab) as echoes, running(controller, "haproxy"):
        links = [echoes.client() for _ in range(100)]
        ports = list(map(source_port, links))

        def talk():
            assert list(map(source_port, links)) == ports
            with echoes.client() as link:
                source_port(link)

        with repeating(talk):
            refused = upgrade("    no-such-keyword\n")
            assert refused.returncode == 1 and "the old instance stays" in refused.stderr
            assert upgrade("    bind :8080\n").returncode == 0
        assert block(echoes.client(port=8080)) != block(links[0])
        log = "".join(
            AgentClient.log(agent, each["id"]) for agent in agents for each in agent.describe()
        )
        assert "is DOWN" not in log


def test_the_web_firewall_blocks_its_sample_before_during_and_after_a_move(lab, agents, controller):
    def check():
        for path, status in ((SAMPLE, 403), ("/?param=shoes", 200)):
            with Browser(namespace_of(lab.net["h1"].pid), SERVICE, timeout=20) as browser:
                assert browser.begin(path).status == status

    origin = Origin(namespace_of(lab.net["h2"].pid), BACKENDS["h2"])
    with origin, running(controller, "waf"):
        check()
        with repeating(check):
            move(controller)
            wait_until(lambda: len(instances(agents)) == 1, "the old instance to go", 60)
    assert {request[:2] for request in origin.requests} == {(SERVICE, "/?param=shoes")}
