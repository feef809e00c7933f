"""OpenFlow's roles and a cluster's leader, with real controllers and etcd."""

import shutil
import time
from contextlib import ExitStack, suppress
from urllib.request import ProxyHandler, build_opener

import pytest

from ppdc_controller.control.cluster.etcd import delete, put
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.vnf.certificates import issue
from tests.support.candidates import candidate
from tests.support.etcd import EtcdCluster
from tests.support.network import MANUAL
from tests.support.simulated import EQUAL, MASTER, NO_CHANGE, SLAVE, Simulation
from tests.support.simulated_rig import Rig, running, tables

CHAIN = {"match": {"protocol": "udp"}, "vnfs": ["w"]}


def status(rig):
    with suppress(UnavailableError):
        return rig.api.get("/status")
    return {}


def kinds(rig):
    return {alarm["kind"] for alarm in status(rig)["alarms"]}


def demote(network, switches):
    network.do(lambda: [setattr(switch, "role", SLAVE) for switch in switches])


def test_a_lone_controller_that_is_made_a_slave_loses_no_change(tmp_path):
    with running(tmp_path) as (rig, network):
        switches, before = network.switches.values(), tables(network)
        demote(network, switches)
        rig.api.request("PUT", "/chains/web", CHAIN)
        assert tables(network) != before and "reject" not in rig.log
        wait_until(lambda: all(switch.role == EQUAL for switch in switches), "the roles")
        assert not kinds(rig)
        demote(network, switches)
        wait_until(lambda: kinds(rig) == {"role_contested"}, "an alarm")


def test_a_leader_serves_switches_whatever_they_remember_and_outlasts_a_restore(tmp_path):
    with ExitStack() as stack:
        etcd = stack.enter_context(EtcdCluster(tmp_path / "etcd"))
        config = {**MANUAL, "cluster": {"etcd": etcd.urls}}
        rig = stack.enter_context(Rig(tmp_path, config))
        stack.callback(lambda: print(rig.log))
        network = Simulation(leaf_spine(2, 3, 2), rig.address[1])
        ahead, far, mute, *usual = switches = list(network.switches.values())
        ahead.generation = mute.generation = int(time.time() + 3600) * 1000
        far.generation = 2**63 - 1
        mute.bad_roles = {NO_CHANGE}  # as some switches answer a question about the role
        stack.enter_context(network)
        wait_ready(rig.api, **network.size)
        network.announce()
        wait_ready(rig.api, hosts=len(network.hosts))
        assert [s.role for s in (ahead, far, mute, *usual)] == [MASTER, MASTER, EQUAL] + [
            MASTER
        ] * 2
        assert [(a["kind"], a["place"]) for a in status(rig)["alarms"]] == [("no_roles", mute.name)]

        etcd.snapshot(tmp_path / "snapshot")
        mute.bad_roles = set()
        usual[0].generation += 10**6
        demote(network, switches)
        rig.api.request("PUT", "/chains/web", CHAIN)
        wait_until(lambda: all(switch.role == MASTER for switch in switches), "the roles")
        wait_until(lambda: not kinds(rig), "no alarm")

        def stored():
            return "web" in EtcdStore(candidate(etcd.config())).saved.model_dump_json()

        assert stored()
        etcd.restore(tmp_path / "snapshot")
        wait_until(lambda: "storing the state again" in rig.log, "the leader to notice")
        wait_until(stored, "the newer state")
        assert all(switch.connections == 1 for switch in switches)
        assert "Traceback" not in rig.log and "reject" not in rig.log


def test_a_controller_that_cannot_serve_leaves_the_lead_to_another(tmp_path):
    with ExitStack() as stack:
        etcd = stack.enter_context(EtcdCluster(tmp_path / "etcd"))
        cluster = {**MANUAL, "cluster": {"etcd": etcd.urls}}
        config = {**cluster, "agents": ["absent.sock"], "agent_tls": "tls"}
        for name in "ab":
            (tmp_path / name).mkdir()
        with (
            pytest.raises(UnavailableError, match=r"stopped: .*cannot read .*tls/ca\.pem"),
            Rig(tmp_path / "a", config),
        ):
            pass

        # With a damaged state it wins the election, and fails only then.
        onlooker = candidate(etcd.config())
        onlooker.etcd.transact([put(onlooker.index_key, b"damaged")], 5)
        issue(tmp_path / "a/tls", [])
        first = stack.enter_context(Rig(tmp_path / "a", config))
        stack.callback(lambda: print(first.log))
        wait_until(lambda: "is corrupt" in str(status(first)["warnings"]), "a warning")
        shutil.move(tmp_path / "a/tls", tmp_path / "tls")
        wait_until(lambda: "ca.pem" in str(status(first)["warnings"]), "a warning")
        metrics = build_opener(ProxyHandler({})).open(f"{first.api.url}/metrics").read()
        assert b'ppdc_alarms{kind="cannot_lead"} 1.0' in metrics
        onlooker.etcd.transact([delete(onlooker.index_key)], 5)
        second = stack.enter_context(Rig(tmp_path / "b", cluster))
        wait_until(lambda: status(first)["leader"] == second.api.url, "the other to lead")
        wait_until(lambda: status(second)["role"] == "leader", "the takeover")

        # The state goes with the leader, which only the operator can make up for.
        second.api.request("PUT", "/chains/web", CHAIN)
        shutil.move(tmp_path / "tls", tmp_path / "a/tls")
        wait_until(lambda: not kinds(first), "the alarm to end")
        second.process.kill()
        second.process.wait()
        onlooker.etcd.transact([delete(onlooker.index_key)], 5)
        wait_until(lambda: status(first)["role"] == "leader", "the takeover")
        (alarm,) = (each for each in status(first)["alarms"] if each["kind"] == "etcd_emptied")
        first.api.request("DELETE", f"/alarms/{alarm['id']}")
        assert "etcd_emptied" not in kinds(first)
