"""The state file: what is refused and left alone, and what every release must open."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
from pathlib import Path

import pytest

from ppdc_controller.control.controller import Controller
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile
from ppdc_controller.lab.controller import MANAGER, free_ports, wait_ready
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig

FORMAT_1 = Path(__file__).with_name("state_format_1.sql").read_text()


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(script)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "state").mkdir()
    execute(path := tmp_path / "state" / "state.db", FORMAT_1)
    return path


@contextlib.contextmanager
def untouched(path):
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    yield
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before


def refusal(path, prefix=()):
    """What ryu-manager says last as it refuses the file."""
    (config := path.parent.with_name("refused.yaml")).write_text(f"state: {path}")
    openflow, rest = free_ports(2)
    flags = f"--ppdc-config={config}", f"--ofp-tcp-listen-port={openflow}", f"--wsapi-port={rest}"
    with untouched(path):
        done = subprocess.run(
            [*prefix, *MANAGER, "ppdc_controller", *flags],
            capture_output=True,
            text=True,
            timeout=60,
            check=False,
        )
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    last = done.stderr.splitlines()[-1]
    assert str(path) in last
    return last


def section(name, text):
    return f"UPDATE state SET json = '{text}' WHERE section = '{name}'"


DAMAGE = {
    "text": (lambda _: b"chains: []\n" * 20, "corrupt"),
    "cut in the header": (lambda data: data[:50], "corrupt"),
    "cut after the header": (lambda data: data[:100], "corrupt"),
    "cut at a page": (lambda data: data[:8192], "corrupt"),
    "cut by a byte": (lambda data: data[:-1], "corrupt"),
    "a page of noise": (lambda data: data[:4096] + b"\xa5" * 4096 + data[8192:], "corrupt"),
    "not UTF-8": (lambda data: data.replace(b"proxy", b"pr\xffxy"), "corrupt"),
    "no table": ("DROP TABLE decisions", "corrupt"),
    "no format": ("PRAGMA user_version = 0", "corrupt"),
    "not JSON": (section("pins", "[oops"), "corrupt"),
    "endless JSON": (section("pins", "[" * 100_000), "corrupt"),
    "wrong type": (section("hosts", "7"), "corrupt"),
    "no address": (section("hosts", '[["ten", "02:00:00:00:00:01", [3, 3]]]'), "corrupt"),
    "no MAC": (section("hosts", '[["10.0.0.1", "zz", [3, 3]]]'), "corrupt"),
    "inconsistent": (section("chains", "[]"), "corrupt"),
    "odd decision": ("""UPDATE decisions SET json = '{"id": "3"}' WHERE id = 3""", "corrupt"),
    "newer": ("PRAGMA user_version = 3", "has format 3, newer"),
    "foreign": ("PRAGMA application_id = 0", "not a state file"),
}


@pytest.mark.parametrize(("damage", "why"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_file_is_refused_by_name_and_left_alone(path, damage, why):
    if callable(damage):
        path.write_bytes(damage(path.read_bytes()))
    else:
        execute(path, damage)
    with untouched(path), pytest.raises(InputError, match=why) as refused:
        Controller(Config(state=str(path)), None)
    assert str(path) in str(refused.value)


@pytest.mark.parametrize("name", [".", "missing/state.db", os.devnull])
def test_what_is_not_a_file_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot open the state file"):
        StateFile(tmp_path / name)


def test_the_controller_exits_on_a_corrupt_file(path):
    path.write_bytes(path.read_bytes()[:5000])
    assert "is corrupt" in refusal(path)


@pytest.mark.parametrize("part", ["file", "folder"])
def test_the_controller_exits_on_a_file_that_it_cannot_write(path, part):
    (path if part == "file" else path.parent).chmod(0o500)
    unprivileged = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.geteuid() == 0)
    assert "cannot" in refusal(path, unprivileged)


def test_format_1_opens_whole_and_then_is_in_use(path):
    with Rig(path.parent.parent, {**MANUAL, "state": str(path)}) as rig:
        assert "in use by another controller" in refusal(path)
        with Simulation(leaf_spine(2, 3, 2), rig.address[1]) as network:
            wait_ready(rig.api, **network.size, hosts=6, pinned=True)  # no host has spoken
            assert (rig.switches(), rig.switches("web")) == (["s3", "s1", "s4"], ["s2"])
            web, default = rig.api.get("/chains")["chains"]
            assert (web["match"], default["name"]) == (
                {"protocol": "tcp", "dst_port": 80},
                "default",
            )
            decisions = rig.api.get("/decisions")["decisions"]
            assert [each["trigger"] for each in decisions] == ["chains", "rest", "start"]
            assert rig.api.request("POST", "/replan")["id"] == 4


def test_format_1_is_upgraded_at_the_first_write_and_keeps_all_else(path):
    saved = (store := StateFile(path)).saved
    store.save(saved.model_copy(update={"pins": ()}))
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
    shutil.copy(path, copy := path.with_name("copy.db"))
    assert dict(StateFile(copy).saved) == {**dict(saved), "pins": ()} and len(saved.hosts) == 6


def test_format_2_opens_with_its_gateway(tmp_path):
    execute(
        path := tmp_path / "state.db", Path(__file__).with_name("state_format_2.sql").read_text()
    )
    with (
        Rig(tmp_path, {**MANUAL, "state": str(path)}) as rig,
        Simulation(leaf_spine(2, 3, 2), rig.address[1]) as network,
    ):
        wait_ready(rig.api, **network.size, hosts=6)
        assert rig.api.get("/trace", src="198.51.100.7", dst="10.0.0.2")["via"] == "10.0.0.6"


def test_the_file_keeps_only_the_history_that_it_is_given(tmp_path):
    store = StateFile(path := tmp_path / "state.db")
    for last in range(3, 10):
        store.save(Saved(decisions=[{"id": number} for number in range(last, last - 3, -1)]))
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT id FROM decisions").fetchall() == [(7,), (8,), (9,)]
