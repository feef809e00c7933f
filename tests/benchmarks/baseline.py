"""The first release's controller, to measure against in the same run."""

import subprocess
from pathlib import Path

from ppdc_controller.lab.controller import MANAGER

FIRST_RELEASE = "0085f6b"


def first_release(folder):
    """Unpacks it from git's history into `folder`, and gives the command that runs it."""
    root = Path(__file__).parents[2]
    archive = subprocess.check_output(
        ["git", "-C", root, "archive", FIRST_RELEASE, "ppdc_controller"]
    )
    source = folder / FIRST_RELEASE
    source.mkdir()
    subprocess.run(["tar", "-xC", source], input=archive, check=True)
    return "env", f"PYTHONPATH={source}", *MANAGER
