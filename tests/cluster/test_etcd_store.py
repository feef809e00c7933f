"""The state in etcd, and the commands that copy it in and out."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ppdc_controller.cli.main import app
from ppdc_controller.control.cluster import store as store_module
from ppdc_controller.control.cluster.etcd import delete, get_under, put
from ppdc_controller.control.cluster.store import EtcdStore
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile
from ppdc_controller.model.errors import InputError, UnavailableError
from tests.control.test_store import execute
from tests.support.candidates import candidate, large_state, running, winner


def parts(election, **options):
    request = get_under(election.etcd.prefix + "state/parts/", **options)
    return election.etcd.transact([request], 5).found[0]


def test_a_large_state_fits_and_only_changes_are_written_and_kept(config):
    saved = large_state(16_384, 200, 20_000)
    saved.decisions[0]["flows"] = large_state(0, 1, 4_000_000).decisions[0]["flows"]
    leader = winner(config)
    (store := EtcdStore(leader)).save(saved)
    before = set(parts(leader, keys_only=True))
    decisions = ({"id": 201}, *saved.decisions[:-1])
    saved = saved.model_copy(update={"hosts": saved.hosts[1:], "decisions": decisions})
    store.save(saved)
    after = set(parts(leader, keys_only=True))
    assert len(after - before) == len(before - after) == 2
    assert dict(EtcdStore(leader).saved) == dict(saved)
    for number in range(8):
        store.save(Saved(pins=(str(number),)))
    assert len(parts(leader, keys_only=True)) < 10


@pytest.mark.parametrize("fate", ["lost", "unanswered", "late"])
@pytest.mark.parametrize("failing", [0, 1])
def test_a_failed_save_leaves_a_whole_state_and_does_not_harm_the_next(
    config, monkeypatch, fate, failing
):
    """Of a save in two requests, one never arrives, is not answered, or arrives after the next."""
    old, new = Saved(pins=("old",), decisions=[{"id": 1}]), large_state(0, 70, 10)
    new = new.model_copy(update={"decisions": new.decisions[:-1]})
    leader = winner(config)
    (store := EtcdStore(leader)).save(old)
    transact, requests = leader.etcd.transact, []

    def faulty(*request):
        requests.append(request)
        if len(requests) <= failing:
            return transact(*request)
        if fate == "unanswered":
            transact(*request)
        raise UnavailableError("no answer")

    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(store_module, "_PATIENCE", 0)
        patch.setattr(leader.etcd, "transact", faulty)
        store.save(new)
    assert dict(EtcdStore(leader).saved) == dict(
        new if (fate, failing) == ("unanswered", 1) else old
    )
    store.save(old)
    if fate == "late":
        transact(*requests[-1])
    assert dict(EtcdStore(leader).saved) == dict(old)
    store.save(new)
    assert dict(EtcdStore(leader).saved) == dict(new)


def test_a_store_made_before_winning_cannot_undo_a_later_save(config):
    first, second = winner(config), candidate(config, "b")
    stale = EtcdStore(second)
    with pytest.raises(UnavailableError, match="not the leader"):
        stale.save(Saved())
    EtcdStore(first).save(Saved(pins=("kept",)))
    first.resign()
    second.step()
    with pytest.raises(UnavailableError, match="another has changed it"):
        stale.save(Saved())


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda index, part: put(index, b"{"), "is corrupt"),
        (lambda index, part: put(index, b"[]"), "is corrupt"),
        (lambda index, part: put(index, b'{"format": 2}'), "index is malformed"),
        (lambda index, part: put(index, b'{"format": 99}'), "format 99, newer"),
        (lambda index, part: put(part, b"noise"), "is corrupt"),
        (lambda index, part: delete(part), "is missing"),
    ],
)
def test_a_damaged_state_is_refused_and_can_be_replaced(config, damage, words):
    leader, saved = winner(config), Saved(pins=("a",))
    EtcdStore(leader).save(saved)
    leader.etcd.transact([damage(leader.etcd.prefix + "state/index", parts(leader)[0].key)], 5)
    with pytest.raises(InputError, match=words):
        EtcdStore(leader)
    EtcdStore(leader, read=False).save(saved)
    assert EtcdStore(leader).saved == saved


@pytest.fixture
def ppdc_state(config, tmp_path):
    (path := tmp_path / "ppdc.yaml").write_text(json.dumps({"cluster": config.model_dump()}))

    def run(*arguments):
        arguments = ["state", *map(str, arguments), "--config", str(path)]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


def state_file(path, number=1):
    execute(path, (Path(__file__).parents[1] / f"control/state_format_{number}.sql").read_text())
    return path


def contents(path):
    """Reads a copy, since a process keeps its lock on a state file."""
    return dict(StateFile(Path(shutil.copy(path, f"{path}.copy"))).saved)


@pytest.mark.parametrize("number", [1, 2])
def test_a_state_file_makes_the_round_trip_whole(ppdc_state, tmp_path, number):
    there, back = state_file(tmp_path / "there.db", number), tmp_path / "back.db"
    original = there.read_bytes()
    assert "hosts: 6" in ppdc_state("import", there)
    ppdc_state("export", back)
    assert contents(back) == contents(there) and back.stat().st_mode & 0o777 == 0o600
    assert there.read_bytes() == original


def test_nothing_is_overwritten_in_silence_or_under_a_live_leader(ppdc_state, config, tmp_path):
    def refused(words, *arguments):
        with pytest.raises(InputError, match=words):
            ppdc_state(*arguments)

    a, b, c, used = (state_file(tmp_path / name) for name in ("a", "b", "c", "used"))
    (out := tmp_path / "out").write_text("precious")
    refused("no state file", "import", tmp_path / "absent")
    refused("holds no state", "export", tmp_path / "absent")
    assert not (tmp_path / "absent").exists()
    with running(winner(config)) as leader:
        EtcdStore(leader).save(Saved(pins=("live",)))
        refused("http://a leads this cluster", "import", a, "--force")
        refused("--force replaces it", "export", out)
        assert out.read_text() == "precious"
        StateFile(used)
        refused("in use", "export", used, "--force")
        refused("No such file", "export", tmp_path / "absent" / "out")
        ppdc_state("export", out, "--force")
        assert contents(out)["pins"] == ("live",) and not leader.deposed
    refused("already holds a state", "import", b)  # the leader is now dead, and did not resign
    ppdc_state("import", c, "--force")
    assert dict(EtcdStore(winner(config)).saved) == contents(c)
