"""How the simulator's time grows with the steps."""

import tempfile
from functools import partial
from pathlib import Path

from typer.testing import CliRunner

from ppdc_controller.cli.main import app
from tests.benchmarks.report import Report, timed


def run(steps, *options):
    workload = f"hot-spot:flows=100,steps={steps}"
    command = ["simulate", "--topology", "fattree:4", "--workload", workload, "--policy", "live"]
    assert CliRunner().invoke(app, [*command, "--json", *options]).exit_code == 0


def main():
    report = Report()
    with tempfile.TemporaryDirectory() as name:
        config = Path(name) / "ppdc.yaml"
        config.write_text("planner: {period: 10}")
        for case, options in {"by steps": [], "configured": ["--config", str(config)]}.items():
            run(10, *options)  # loads the modules
            # The short runs come on both sides, so that a change in the machine's load hits both.
            times = [timed(partial(run, n, *options))[1] for n in (*[100] * 3, 1000, *[100] * 3)]
            long = times.pop(3)
            short = sum(times) / len(times)
            figure = f"{short:.2f} s and {long:.2f} s, {long / short:.1f} times"
            report.row(f"100 and 1,000 steps, {case}", figure, "12 times", long <= 12 * short)
    report.exit()


if __name__ == "__main__":
    main()
