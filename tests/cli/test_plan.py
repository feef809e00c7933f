import json
import subprocess
import sys

import pytest

WITHOUT_A_NETWORK = """
import sys
sys.modules.update(dict.fromkeys(["ryu", "os_ken", "eventlet", "mininet"]))
import ppdc_controller
assert not {"numpy", "networkx"} & sys.modules.keys()
from ppdc_controller.cli.main import main
main()
"""


@pytest.fixture
def run(tmp_path):
    def run(arguments, flows="src,dst,rate\nh1,h1,1\nh2,h2,100\n"):
        (tmp_path / "flows").write_text(flows)
        command = [sys.executable, "-c", WITHOUT_A_NETWORK, "plan", "--topology", "linear:5"]
        command += ["--flows", "flows", *arguments.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    return run


def test_json_is_all_of_standard_output(run):
    answer = json.loads(run("--vnfs 2 --from s1,s2 --mu 1 --json").stdout)
    assert (answer["communication_cost"], answer["migration_cost"]) == (410, 6)
    assert {record["switch"] for record in answer["placement"]} == {"s4", "s5"}
    assert answer["optimal"]


def test_table_shows_moves_and_frontiers(run):
    output = run("--vnfs 1 --from s1 --mu 1 --algorithm mpareto").stdout
    rows = [line.split() for line in output.splitlines()]
    assert ["default", "0", "f1", "s5", "s1"] in rows
    assert ["Total", "cost", "214"] in rows
    assert ["s3", "2", "606", "608"] in rows


def test_an_idle_network_stays_put(run):
    answer = json.loads(run("--vnfs 2 --from s4,s2 --json", '{"flows": []}').stdout)
    assert (answer["moves"], answer["total_cost"]) == ([], 0)


def test_bad_input_exits_2_with_one_line(run):
    result = run("--vnfs 2 --json", "src,dst,rate\n\nh1,nowhere,1\n")
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == "ppdc: flows:3: unknown node 'nowhere'\n"


def test_a_warning_is_one_line_beside_the_json(run):
    done = run("--vnfs 1 --json", "step,src,dst,rate\n0,h1,h2,1\n1,h1,h2,1\n")
    assert json.loads(done.stdout)["total_cost"] == 12
    assert done.stderr.startswith("ppdc: warning: flows is a time series")
    assert done.stderr.count("\n") == 1


def test_one_command_takes_an_sndlib_file_to_a_plan_and_a_picture(tmp_path):
    (tmp_path / "net").write_text(
        "NODES (\nA ( 0 0 )\nB ( 0 9 )\nC ( 0 4 )\n)\n"
        "LINKS (\nL ( A C ) 0 0 0 0 ( )\nM ( C B ) 0 0 0 0 ( )\n)\n"
        "DEMANDS (\nD ( A B ) 1 2 UNLIMITED\n)\n"
    )
    command = [sys.executable, "-c", WITHOUT_A_NETWORK, "plan", "--topology", "net", "--json"]
    command += ["--weight", "km", "--plot", "plan.png"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert json.loads(done.stdout)["total_cost"] == pytest.approx(2 * 1000.75, abs=0.1)
    assert [each["switch"] for each in json.loads(done.stdout)["placement"]] == ["A", "C", "B"]
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
