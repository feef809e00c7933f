"""The launcher on either framework, from the one environment that has both."""

import sys
from pathlib import Path

FRAMEWORKS = ("ryu", "os-ken")

_WITHOUT_RYU = """
import sys
sys.modules["ryu"] = None
from ppdc_controller.openflow.launcher import main
sys.exit(main())
"""


def manager_command(framework="os-ken"):
    """The command that stands for `ryu-manager`; append the app and flags."""
    if framework == "ryu":
        return [str(Path(sys.executable).with_name("ryu-manager"))]
    assert framework == "os-ken", framework
    return [sys.executable, "-c", _WITHOUT_RYU]
