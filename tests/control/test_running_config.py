"""The file's chains, amended over REST."""

import random

import pytest

from ppdc_controller.control.state.running_config import RunningConfig, require_runnable
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, NotFoundError


def chain(name, vnf="f", **match):
    return Chain(name=name, vnfs=[vnf], match=match)


def file(*chains):
    return Config(chains=chains)


def names(running):
    return [each.name for each in running.config().chains]


def test_the_later_word_wins():
    running = RunningConfig(file(chain("a"), chain("b"))).put(chain("a", "rest"), None)
    running = running.with_file(file(chain("a"), chain("b", "edited")))
    assert running.config().chains == (chain("a", "rest"), chain("b", "edited"))
    running = running.with_file(file(chain("a", "edited")))
    assert running.config().chains == (chain("a", "edited"),)
    assert running.with_file(file(chain("a"))).config().chains == (chain("a"),)


def test_a_deletion_holds_until_the_file_changes_that_chain():
    running = RunningConfig(file(chain("a"))).delete("a")
    assert names(running.with_file(file(chain("a"), chain("b")))) == ["b"]
    assert names(running.with_file(file(chain("a", "edited")))) == ["a"]


def test_a_new_chain_goes_last_unless_a_broader_one_would_hide_it():
    running = RunningConfig(file(chain("udp", protocol="udp"), chain("tcp", protocol="tcp")))
    assert names(running.put(chain("x"), None)) == ["udp", "tcp", "x"]
    assert names(running.put(chain("x", protocol="tcp", dst_port=80), None)) == ["udp", "x", "tcp"]
    assert names(running.put(chain("x"), "udp")) == ["x", "udp", "tcp"]


def test_a_request_never_reorders_the_other_chains():
    rng = random.Random(0)
    matches = [{}, {"protocol": "tcp"}, {"protocol": "tcp", "dst_port": 80}]
    for _ in range(300):
        running = RunningConfig(file(chain("a"), chain("b")))
        for _ in range(8):
            was, name = names(running), rng.choice("abcde")
            others = [each for each in was if each != name]
            before = rng.choice([None, None, *others])
            if name in was and rng.random() < 0.3:
                running = running.delete(name)
                assert names(running) == others
                continue
            running = running.put(chain(name, **rng.choice(matches)), before)
            now = names(running)
            assert [each for each in now if each != name] == others
            if before:
                assert now[now.index(name) + 1] == before
            elif name in was:
                assert now == was
            assert names(running.with_file(running.file)) == now


def test_unknown_names_are_refused():
    running = RunningConfig(file(chain("a")))
    with pytest.raises(NotFoundError, match="no chain named 'b'"):
        running.delete("b")
    for before in "ab":
        with pytest.raises(InputError, match="no other chain"):
            running.put(chain("a"), before)


def test_running_out_of_tags_is_refused():
    config = file(Chain(vnfs=["f", "g"], symmetric=True, replicas=1000))
    require_runnable(config, edge_switches=94)
    with pytest.raises(InputError, match="out of VLAN tags: these chains need 4095"):
        require_runnable(config, edge_switches=95)
