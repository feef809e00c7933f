"""Who leads, on real etcd members."""

import re
import ssl
import subprocess
import sys
import time
from pathlib import Path

import pytest
import urllib3

from ppdc_controller.control.cluster import election as election_module
from ppdc_controller.control.cluster.election import TAKEOVER
from ppdc_controller.control.cluster.etcd import RefusedError, delete, get
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.config import ClusterConfig
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf.certificates import issue
from tests.support.candidates import candidate, running, until, winner
from tests.support.etcd import EtcdCluster, free_ports


def test_a_silent_leader_is_replaced_only_once_it_has_stopped_holding(config):
    old = winner(config)
    store = EtcdStore(old)
    store.save(Saved(pins=("kept",)))
    with running(candidate(config, "b")) as new:
        until(lambda: new.leader)
        assert new.leader == ("http://a", old.generation) and not new.holds()
        until(new.holds)
        assert not old.holds() and not old.deposed and new.generation > old.generation
        with pytest.raises(UnavailableError, match="no longer the leader"):
            store.save(Saved(pins=("late",)))
        old.step()
        assert old.deposed and not old.holds() and old.leader == ("http://b", new.generation)
        old.resign()
        assert EtcdStore(new).saved.pins == ("kept",)
    new.step()
    assert not new.deposed


def test_of_two_that_campaign_at_once_one_wins(config, monkeypatch):
    winner(config).resign()
    slow, fast = candidate(config, "slow"), candidate(config, "fast")
    transact = slow.etcd.transact

    def overtaken(*arguments):
        reply = transact(*arguments)
        fast.step()
        return reply

    monkeypatch.setattr(slow.etcd, "transact", overtaken)
    slow.step()
    assert fast.holds() and slow.generation is None and not slow.holds()


def test_a_campaign_whose_answer_is_lost_still_wins(config, monkeypatch):
    election = candidate(config)
    transact = election.etcd.transact

    def lossy(then, timeout, when=()):
        reply = transact(then, timeout, when)
        if when:
            raise UnavailableError("lost")
        return reply

    with monkeypatch.context() as patch:
        patch.setattr(election.etcd, "transact", lossy)
        election.step()
    assert not election.holds()
    election.step()
    assert election.holds() and election.leader == ("http://a", election.generation)


def test_generations_rise_past_a_clock_set_back_and_past_an_emptied_etcd(config, monkeypatch):
    (first := winner(config)).resign()
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: 0)
        (second := winner(config)).resign()
    keys = [delete(second.etcd.prefix + key) for key in ("leader", "heartbeat")]
    second.etcd.transact(keys, 5)
    assert first.generation < second.generation < winner(config).generation


def test_of_two_that_find_etcd_emptied_the_later_leads_once_the_other_has_stopped(config):
    unaware, last = winner(config), winner(config, "b")
    last.etcd.transact([delete(last.etcd.prefix + key) for key in ("leader", "heartbeat")], 5)
    with running(unaware):
        until(lambda: unaware.holds() or unaware.deposed)
        assert unaware.holds() and not last.holds()
    with running(last):  # which has the newer state
        until(last.holds)
        assert not unaware.holds()
        unaware.step()
        assert unaware.deposed


def test_the_leader_outlasts_the_loss_of_any_member_and_of_all(tmp_path, monkeypatch):
    monkeypatch.setattr(election_module, "_TROUBLE_AFTER", TAKEOVER + 0.5)
    with EtcdCluster(tmp_path, ["127.0.0.1"] * 3) as etcd:
        first = etcd.leader()
        config = etcd.config(etcd=etcd.urls[first:] + etcd.urls[:first])
        with running(winner(config)) as leader, running(candidate(config, "b")) as standby:
            store = EtcdStore(leader)

            def save(pin):
                until(lambda: leader.holds() and not leader.failure)
                try:
                    store.save(Saved(pins=(pin,)))
                except UnavailableError:  # a split vote can make etcd's own election long
                    until(lambda: leader.holds() and not leader.failure)
                    store.save(Saved(pins=(pin,)))
                assert EtcdStore(standby).saved.pins == (pin,)
                assert not leader.deposed and standby.generation is None

            etcd.freeze(first)
            save("one frozen")
            etcd.kill()
            until(lambda: leader.failure and standby.failure)
            assert "out of reach" in str(leader.failure) and not leader.holds()
            with pytest.raises(UnavailableError, match="out of reach"):
                store.save(Saved())
            etcd.start()
            save("all back")
            until(lambda: standby.failure is None)


@pytest.mark.parametrize("compact", [False, True])
def test_the_leader_compacts_old_revisions_unless_told_not_to(etcd, config, monkeypatch, compact):
    monkeypatch.setattr(election_module, "_COMPACT_EVERY", 0)
    monkeypatch.setattr(election_module, "_RENEW_EVERY", 0)
    leader = winner(config.model_copy(update={"compact": compact}))
    then = leader.etcd.transact([get("any")], 5).revision
    for _ in range(3):
        leader.step()
    answer = etcd.ask(0, "kv/range", {"key": "AA==", "revision": then})
    assert ("compacted" in answer.get("message", "")) == compact


def test_a_proxy_in_the_environment_is_not_used(config, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_ports(1)[0]}")
    (election := candidate(config)).step()
    assert election.holds()


def certificate(folder, name, issuer=None, usage=True):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    command += f" -subj /O={name} -keyout {name}.key -out {name}.pem"
    if issuer:
        command += f" -CA {issuer}.pem -CAkey {issuer}.key -addext subjectAltName=IP:127.0.0.1"
        command += " -addext basicConstraints=CA:FALSE"
    elif usage:
        command += " -addext keyUsage=keyCertSign"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)


def test_tls_works_and_a_wrong_certificate_is_reported_at_once(tmp_path):
    for name, issuer in ("ca", None), ("other", None), ("good", "ca"), ("bad", "other"):
        certificate(tmp_path, name, issuer)
    files = [tmp_path / name for name in ("ca.pem", "good.pem", "good.key")]
    good = {"ca": "ca.pem", "cert": "good.pem", "key": "good.key"}
    with EtcdCluster(tmp_path, tls=files) as etcd:

        def secured(**keys):
            return candidate(etcd.config(**good | keys), folder=tmp_path)

        for keys, words in (
            ({"ca": "other.pem"}, "its certificate is not trusted"),
            ({"cert": None, "key": None}, "TLS: "),
            ({"cert": "bad.pem", "key": "bad.key"}, "TLS: "),
        ):
            with running(secured(**keys)) as refused:
                until(lambda: refused.failure)
            assert re.match(f"cannot use etcd.*{words}", str(refused.failure))
            assert refused.generation is None
        with pytest.raises(InputError, match="not a pair"):
            secured(key="bad.key")
        with pytest.raises(InputError, match=r"cannot read cluster\.ca .*absent"):
            secured(ca="absent")
        with pytest.raises(RefusedError, match="not trusted"):
            EtcdStore(secured(ca="other.pem"))
        leader = winner(etcd.config(**good), folder=tmp_path)
        EtcdStore(leader).save(Saved(pins=("secret",)))
        assert EtcdStore(leader).saved.pins == ("secret",)


def test_strict_verification_names_the_cure_and_takes_our_own_certificates(tmp_path, monkeypatch):
    usual = urllib3.connection.create_urllib3_context

    def strict(*args, **kwargs):
        """As it is from Python 3.13 on."""
        context = usual(*args, **kwargs)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(urllib3.connection, "create_urllib3_context", strict)
    certificate(tmp_path, "ca", usage=False)
    certificate(tmp_path, "good", "ca")
    names = {"ca": "ca.pem", "cert": "good.pem", "key": "good.key"}
    with EtcdCluster(tmp_path, tls=[tmp_path / name for name in names.values()]) as etcd:
        (election := candidate(etcd.config(**names), folder=tmp_path)).step()
    assert "issue the authority again with keyUsage=keyCertSign" in str(election.failure)

    issue(own := tmp_path / "own", ["192.0.2.1", "agent.test"])
    for name, purpose in ("agent", "server"), ("agent", "client"), ("controller", "client"):
        verify = f"openssl verify -x509_strict -CAfile ca.pem -purpose ssl{purpose} {name}.pem"
        subprocess.run(verify.split(), cwd=own, check=True)


def test_an_etcd_without_its_gateway_is_told_from_one_that_is_down(tmp_path):
    """etcd 3.4 leaves the gateway off when it is started with --config-file."""
    etcd = EtcdCluster(tmp_path)
    (tmp_path / "etcd.yaml").write_text(
        f"data-dir: {tmp_path}/data\nlisten-peer-urls: http://127.0.0.1:{free_ports(1)[0]}\n"
        f"listen-client-urls: {etcd.urls[0]}\nadvertise-client-urls: {etcd.urls[0]}\n"
        + "enable-grpc-gateway: false\n"
        * ("Version: 3.4." not in etcd.version())
    )
    etcd.flags = [f"--config-file={tmp_path}/etcd.yaml"]
    etcd.start()
    try:
        with running(candidate(etcd.config())) as election:
            until(lambda: isinstance(election.failure, RefusedError))
    finally:
        etcd.kill()
    assert "`enable-grpc-gateway: true`" in str(election.failure)


def test_the_image_lets_etcd_start_on_arm64():
    stages = (Path(__file__).parents[2] / "docker/Dockerfile").read_text().split("\nFROM ")
    (stage,) = (each for each in stages if each.splitlines()[0].endswith("AS etcd"))
    assert "ARG TARGETARCH\nENV ETCD_UNSUPPORTED_ARCH=${TARGETARCH:-arm64}\n" in stage


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"etcd": ["http://127.0.0.1:99999"]}, "no valid host and port"),
        ({"etcd": ["https://127.0.0.1"], "cert": "a.pem"}, "go together"),
        ({"etcd": ["http://127.0.0.1"], "ca": "a.pem"}, "must begin with https"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, words):
    with pytest.raises(ValueError, match=words):
        ClusterConfig(**keys)


def test_a_missing_etcd3gw_is_named(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "etcd3gw", None)
    with pytest.raises(InputError, match="needs the package etcd3gw"):
        candidate(config)
