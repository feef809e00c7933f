"""The first release's controller, to measure against in the same run."""

import importlib
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

from ppdc_controller.lab.controller import MANAGER

FIRST_RELEASE = "0085f6b"


def unpack(commit, folder):
    """Gives a new folder in `folder` that has the package as it was at that commit."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(["git", "-C", root, "archive", commit, "ppdc_controller"])
    source = folder / commit
    source.mkdir()
    subprocess.run(["tar", "-xC", source], input=archive, check=True)
    return source


def first_release(folder):
    """Unpacks it from git's history into `folder`, and gives the command that runs it."""
    return "env", f"PYTHONPATH={unpack(FIRST_RELEASE, folder)}", *MANAGER


def first_exact():
    """Its `exact`, which takes today's arrays, loaded beside today's package."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(sys.modules):
        first_release(Path(folder))
        for name in [name for name in sys.modules if name.startswith("ppdc_controller")]:
            del sys.modules[name]
        with mock.patch.object(sys, "path", [f"{folder}/{FIRST_RELEASE}", *sys.path]):
            return importlib.import_module("ppdc_controller.planner.exact").exact
