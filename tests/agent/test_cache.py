"""The cache as a single instance, and several in series as a move puts them."""

import os
import signal
import socket
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf_types.cache import nginx
from tests.support.agent_rig import A6, B2, B6, A, B, talks
from tests.support.caches import browse, drained, move, serve, steer
from tests.support.web import content


@pytest.mark.parametrize(("client", "server"), [(A, B), (A6, B6)])
def test_it_serves_as_the_origin_and_calls_as_the_client(rig, agent, stack, client, server):
    steer(rig, agent.run("c", type="cache"))
    with serve(rig, stack, server) as origin:
        browser = browse(rig, stack, server)
        assert [browser.get("/a//../%7e", 300_000) for _ in range(2)] == ["MISS", "HIT"]
    [(caller, path, headers)] = origin.requests
    assert (caller, path) == (client, "/a//../%7e?size=300000") and server in headers["Host"]
    assert browse(rig, stack, server).get("/a//../%7e", 300_000) == "HIT"
    wait_until(lambda: 300_000 < agent.entry("c")["state_bytes"] < 302_000, "the size")


def test_it_stores_only_what_it_may(rig, agent, stack):
    steer(rig, agent.run("c", type="cache", storage="1MB"))
    origin, other, browser = serve(rig, stack), serve(rig, stack, B2), browse(rig, stack)

    def stored(path, size=1000, **headers):
        before = len(origin.requests)
        browser.get(path, size, **headers)
        browser.get(path, size, **headers)
        return len(origin.requests) - before < 2

    for control in ("no-store", "private", "no-cache", "max-age%3D0", "none"):
        assert not stored(f"/x?Cache-Control={control}"), control
    assert not stored("/x?Set-Cookie=a") and not stored("/x?Age=500")
    assert stored("/largest", 125_000) and not stored("/larger", 125_001)
    assert stored("/x") and not stored("/x", Authorization="Basic eA==")
    assert not stored("/x", Cache_Control="no-cache")
    varied = [browser.get("/v?Vary=Accept", Accept=kind) for kind in "abab"]
    assert varied == ["MISS", "MISS", "HIT", "HIT"]
    assert browse(rig, stack, B2).get("/x", Host=B) == "MISS" and other.requests
    assert browser.begin("/", "POST", content(3_000_000)).read() == content(3_000_000)

    for number in range(20):
        browser.get(f"/fill{number}", 100_000)
    [store] = Path(f"/proc/{agent.entry('c')['pid']}/root/run/ppdc").glob("*/c/own/objects")
    wait_until(lambda: len(list(store.iterdir())) < 10, "eviction")
    assert [browser.get(f"/fill{n}", 100_000) for n in (19, 0)] == ["HIT", "MISS"]
    assert {file.owner() for file in store.iterdir()} == {"nobody"}


def test_many_downloads_at_once_are_served_but_not_all_stored(rig, agent, stack):
    steer(rig, agent.run("c", type="cache"))
    origin = serve(rig, stack)
    downloads = [browse(rig, stack).begin(f"/slow{n}?size=70000") for n in range(34)]
    browser = browse(rig, stack)
    assert [browser.get("/small"), browser.get("/small")] == ["MISS", "HIT"]
    origin.released.set()
    assert {download.read() for download in downloads} == {content(70_000)}
    assert [browser.get(f"/slow{n}", 70_000) for n in range(34)] == ["HIT"] * 32 + ["MISS"] * 2


@pytest.mark.parametrize(
    "answer",
    [b"Transfer-Encoding: chunked\r\n\r\n5\r\nevent\r\n", b"X-Accel-Buffering: no\r\n\r\nevent"],
)
def test_a_stream_of_events_is_not_held_back(rig, agent, stack, answer):
    steer(rig, agent.run("c", type="cache"))
    listener = rig.socket(stack, B, socket.SOCK_STREAM, 80)
    listener.listen()
    (browser := browse(rig, stack)).request("GET", "/events")
    with listener.accept()[0] as origin:
        origin.recv(1000)
        origin.sendall(b"HTTP/1.1 200 OK\r\n" + answer)
        assert browser.getresponse().read(5) == b"event"


def test_other_traffic_passes_untouched(rig, agent, stack):
    steer(rig, agent.run("c", type="cache", http_ports=[8080, 81]))
    assert talks(rig.connect(stack, port=80)) and talks(rig.connect(stack, B, A, port=8080))
    assert rig.datagrams(stack, 3, port=8080, size=4000) == 3
    receiver = rig.socket(stack, B, socket.SOCK_DGRAM)
    sender = rig.socket(stack, A, socket.SOCK_DGRAM)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
    sender.sendto(b"last hop", receiver.getsockname())
    assert receiver.recv(10) == b"last hop"
    serve(rig, stack, port=81)
    assert browse(rig, stack, port=81).get("/") == "MISS"


def test_three_in_series_each_finish_their_own(rig, agent, stack):
    origin, ports = serve(rig, stack), {"one": agent.run("one", type="cache")}
    steer(rig, ports["one"])
    idle = browse(rig, stack)
    idle.get("/early", 50_000)
    first = browse(rig, stack).begin("/slow1?size=400000")
    start = first.read(100_000)  # while the origin holds back the rest
    assert move(rig, agent, ports, "two", "one") > 50_000
    assert idle.sock.recv(1) == b""
    second = browse(rig, stack).begin("/slow2?size=400000")
    move(rig, agent, ports, "three", "two", "one")

    agent.process.send_signal(signal.SIGKILL)
    agent.process.wait()
    agent.launch()
    agent.accept("two", False)
    listed = {each["id"]: (each["accepting"], each["connections"] > 0) for each in agent.describe()}
    assert (listed["one"], listed["two"], listed["three"][0]) == (
        (False, True),
        (False, True),
        True,
    )
    browser = browse(rig, stack)
    assert [browser.get("/early", 50_000), browser.get("/late")] == ["HIT", "MISS"]

    origin.released.set()
    assert start + first.read() == second.read() == content(400_000)
    for name in ("one", "two"):
        drained(agent, name)
        assert 400_000 < agent.finish(name, "three") < 402_000
    steer(rig, ports["three"])
    assert [browser.get(f"/slow{n}", 400_000) for n in (1, 2)] == ["HIT", "HIT"]
    assert len(origin.requests) == 4
    # Once the loader has run, a minute after it starts, nginx overlooks what a move brings.
    assert "cache loader" not in run("ps", "-eo", "args")


def test_what_a_post_has_invalidated_stays_so_over_a_move(rig, agent, stack):
    ports = {"old": agent.run("old", type="cache")}
    steer(rig, ports["old"])
    serve(rig, stack)
    paths = ["/before", "/meanwhile", "/after", "/untouched"]

    def post(path):
        assert browse(rig, stack).begin(f"{path}?size=1000", "POST", b"x").read() == b"x"

    assert {browse(rig, stack).get(path) for path in paths} == {"MISS"}
    post("/before")
    upload = browse(rig, stack)
    upload.request("POST", "/meanwhile?size=1000", headers={"Content-Length": 1})
    move(rig, agent, ports, "new", "old")
    post("/after")
    upload.send(b"x")
    assert upload.getresponse().read() == b"x"
    agent.finish("old", "new")
    steer(rig, ports["new"])
    assert [browse(rig, stack).get(path) for path in paths] == ["MISS"] * 3 + ["HIT"]


@pytest.mark.parametrize("title", ["nginx: master", "proxy.server"])
def test_it_is_dead_without_either_of_its_processes(agent, title):
    agent.run("c", type="cache")
    lines = run("ps", "-ww", "-eo", "pid,user,args").splitlines()
    pid, user = [line for line in lines if title in line][-1].split()[:2]
    assert user == ("root" if "nginx" in title else "nobody")
    os.kill(int(pid), signal.SIGKILL)
    wait_until(lambda: not agent.entry("c")["healthy"], "the fault")


def test_a_finishing_cache_passes_new_connections_until_it_accepts_again(rig, agent, stack):
    steer(rig, agent.run("c", type="cache"))
    serve(rig, stack)
    agent.accept("c", False)
    agent.probe("c")
    passing = browse(rig, stack)
    assert passing.get("/") is None and not agent.entry("c")["connections"]
    agent.accept("c", True)
    assert passing.get("/") is None
    browser = browse(rig, stack)
    assert [browser.get("/"), browser.get("/")] == ["MISS", "HIT"]


def test_finish_resets_the_connections_that_are_left(rig, agent, stack):
    ports = {"old": agent.run("old", type="cache")}
    steer(rig, ports["old"])
    serve(rig, stack)
    download = browse(rig, stack).begin("/slow?size=100000")
    move(rig, agent, ports, "new", "old")
    assert agent.finish("old", "new") == 0
    with pytest.raises(ConnectionResetError):
        download.read()


def test_a_flushed_ruleset_passes_nothing(rig, agent, stack):
    steer(rig, agent.run("c", type="cache"))
    assert rig.datagrams(stack, 1) == 1
    agent.inside("c", "nft", "flush", "ruleset")
    assert not rig.datagrams(stack, 1, timeout=0.1)
    wait_until(lambda: not agent.entry("c")["healthy"], "the fault")


def test_a_missing_nginx_is_named(monkeypatch):
    monkeypatch.setattr(nginx.shutil, "which", lambda *_, **__: None)
    with pytest.raises(UnavailableError, match="apt-get install nginx-light"):
        nginx.find_nginx()
