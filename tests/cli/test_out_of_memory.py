"""A command that runs out of memory says so in one line."""

import subprocess
import sys

# The limit is set once the libraries are loaded, since their size varies with the machine.
LIMITED = """
import resource
import ppdc_controller.study.planning
from ppdc_controller.cli.main import main

size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (size, size))
main()
"""


def test_a_plan_that_does_not_fit_in_memory(tmp_path):
    (flows := tmp_path / "flows.csv").write_text("src,dst,rate\nh1,h2,1\n")
    arguments = "plan", "--topology", "linear:8000", "--flows", flows, "--vnfs", "1"
    done = subprocess.run(
        [sys.executable, "-c", LIMITED, *arguments], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 2
    [line] = done.stderr.splitlines()
    assert line.startswith("ppdc: out of memory")
