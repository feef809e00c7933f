"""What a leader does when etcd goes back in time."""

import pytest

from ppdc_controller.control.cluster import election as election_module
from ppdc_controller.control.cluster.etcd import delete, get_under, put
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from tests.support.candidates import candidate, winner


def snapshot(election):
    """Gives a function that puts the keys back as they are now."""
    keys = get_under(election.etcd.prefix)
    old = election.etcd.transact([keys], 5).found[0]

    def restore():
        election.etcd.transact(
            [delete(e.key) for e in election.etcd.transact([keys], 5).found[0]], 5
        )
        election.etcd.transact([put(each.key, each.value) for each in old], 5)

    return restore


@pytest.mark.parametrize("vacant", [False, True])
def test_a_snapshot_from_before_this_leader_does_not_depose_it(config, monkeypatch, vacant):
    monkeypatch.setattr(election_module, "_RENEW_EVERY", 0)
    EtcdStore(first := winner(config)).save(Saved(pins=("old",)))
    if vacant:
        first.resign()
    restore = snapshot(first)
    first.resign()
    leader, standby = winner(config, "b"), candidate(config, "c")
    (store := EtcdStore(leader)).save(new := Saved(pins=("new",)))
    standby.step()
    restore()
    standby.step()
    assert standby.generation is None and standby.leader is None
    leader.step()
    assert leader.rollbacks == 1 and not leader.deposed
    store.save(new)
    standby.step()
    assert standby.leader.url == "http://b" and EtcdStore(standby).saved.pins == ("new",)


def test_a_live_leader_with_a_low_generation_is_followed(config, monkeypatch):
    monkeypatch.setattr(election_module, "_RENEW_EVERY", 0)
    first, standby = winner(config), candidate(config, "c")
    standby.step()
    first.etcd.transact([delete(first.etcd.prefix + key) for key in ("leader", "heartbeat")], 5)
    monkeypatch.setattr(election_module.time, "time_ns", lambda: 0)
    slow = winner(config, "slow")
    for election in standby, slow, standby:
        election.step()
    assert standby.leader == ("http://slow", 1)
