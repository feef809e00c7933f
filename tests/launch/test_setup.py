"""`scripts/setup` on a machine whose Python, pip and apt are stand-ins that note each call."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TOOLS = "bash basename cat chmod cp dirname env flock grep id mkdir readlink sed sha256sum"
# A Python that makes a .venv, whose pip leaves a ryu-manager that fails as FAULT says.
PYTHON = """
case "$*" in
*python_version*) echo VERSION ;;
*"-m venv"*) mkdir -p .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/pip ;;
*uninstall*) : >.venv/ryu ;;
*--build-constraint*) [ "$FAULT" != build ] && echo "$FAULT" >.venv/ryu ;;
*--editable*)
    echo '! grep -qs start .venv/ryu' >.venv/bin/ryu-manager; chmod +x .venv/bin/ryu-manager ;;
esac
"""


@pytest.fixture
def setup(tmp_path):
    (tmp_path / "scripts").mkdir()
    for file in "scripts/setup", "scripts/constraints.txt", "setup.cfg":
        shutil.copy(ROOT / file, tmp_path / file)
    (path := tmp_path / "bin").mkdir()
    for tool in TOOLS.split():
        (path / tool).symlink_to(shutil.which(tool))
    (calls := tmp_path / "calls").touch()

    def program(name, body=""):
        (path / name).write_text(f'#!/bin/sh\necho "{name} $*" >>{calls}\n{body}\n')
        (path / name).chmod(0o755)

    def run(pythons, package="(none)", **variables):
        program("apt-get")
        program("nginx")
        program("sudo", '"$@"')
        program("apt-cache", f"echo '  Candidate: {package}'")
        for name, version in pythons.items():
            program(name, PYTHON.replace("VERSION", version))
        done = subprocess.run(
            [tmp_path / "scripts/setup"],
            env={"PATH": str(path), **variables},
            capture_output=True,
            text=True,
            timeout=60,
        )
        return done.returncode, done.stderr, calls.read_text()

    return run


@pytest.mark.parametrize(
    ("pythons", "options", "cause"),
    [
        ({"python3": "3.9.2"}, {}, "python3 is 3.9.2"),
        ({"python3": "3.15.0"}, {}, "python3 is 3.15.0"),
        ({"old": "2.7.18", "python3.12": "3.12.1"}, {"PYTHON": "old"}, "old is 2.7.18"),
        ({}, {"package": "3.9.2-3"}, "the package python3 is 3.9.2-3"),
        ({}, {"PYTHON": "python3.12"}, "python3.12 is neither installed nor a package"),
    ],
)
def test_a_wrong_python_is_refused_before_anything_is_installed(setup, pythons, options, cause):
    status, errors, calls = setup(pythons, **options)
    assert status == 2 and cause in errors and "uv python install" in errors
    assert " install " not in calls and "-m venv" not in calls


@pytest.mark.parametrize(
    ("pythons", "chosen"),
    [
        ({"python3": "3.14.3"}, "python3"),
        ({"python3": "3.8.10", "python3.11": "3.11.2"}, "python3.11"),
    ],
)
def test_a_supported_python_is_used(setup, pythons, chosen):
    status, errors, calls = setup(pythons)
    assert (status, errors) == (0, "")
    assert f"{chosen} -m venv" in calls and "uninstall" not in calls


@pytest.mark.parametrize("fault", ["build", "start"])
def test_falls_back_to_os_ken_and_says_so(setup, fault):
    status, errors, _ = setup({"python3": "3.14.3"}, FAULT=fault)
    assert status == 0
    assert f"Ryu does not {fault} on Python 3.14.3" in errors and "os-ken" in errors
