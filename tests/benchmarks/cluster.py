"""Fail the controllers and etcd of a three-server lab, under traffic through a real firewall."""

import argparse
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from ppdc_controller.model.errors import InputError, UnavailableError
from tests.benchmarks.report import Report
from tests.support.cluster import Cluster
from tests.support.cluster_trials import PHASES, Trials
from tests.support.network import require_private_network

TAKE_OVER = 3.0  # seconds


def spread(seconds):
    return f"median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s"


def moves(report, trials, _):
    report.row("  10 moves between servers", spread([trials.move() for _ in range(10)]))


def kill(report, trials, _):
    for phase in (None, *PHASES):
        seconds = trials.kill_leader(phase)
        case = f"  leader killed {f'in {phase}' if phase else 'at rest'}, standby ready in"
        report.row(case, f"{seconds:.2f} s", f"{TAKE_OVER:g} s", seconds <= TAKE_OVER)


def depose(report, trials, _):
    for case, trial in {
        "frozen at rest": trials.freeze_leader,
        **{f"frozen in {phase}": partial(trials.freeze_leader, phase) for phase in PHASES},
        "cut off": trials.cut_off_leader,
        "cut off from etcd alone": trials.cut_off_leader_from_etcd,
    }.items():
        report.row(f"  leader {case}", f"replaced in {trial():.2f} s; changed nothing on return")


def etcd(report, trials, _):
    members = trials.cluster.etcd
    seconds = trials.lose_etcd_member((members.leader() + 1) % len(members.members))
    report.row("  an etcd follower lost", f"same leader; a move at once took {seconds:.2f} s")
    seconds = trials.lose_etcd_member()
    report.row("  etcd's leader lost", f"same leader; a move at once took {seconds:.2f} s")
    report.row("  all of etcd lost", f"nothing changed; ready {trials.lose_etcd():.2f} s after it")


def strangers(report, trials, _):
    report.row("  no certificate, or another authority's", f"all {trials.strangers()} refused")


def soak(report, trials, options):
    pick, started = trials.random.choice, time.monotonic()
    kinds = [
        trials.kill_leader,
        lambda: trials.kill_leader(pick(PHASES)),
        lambda: trials.kill_leader(pick(PHASES)),
        trials.freeze_leader,
        lambda: trials.freeze_leader(pick(PHASES)),
        trials.cut_off_leader,
        trials.cut_off_leader_from_etcd,
        lambda: trials.lose_etcd_member(pick(trials.cluster.etcd.members)),
        trials.lose_etcd,
        trials.strangers,
    ]
    trials.random.shuffle(kinds)
    for number in range(options.faults):
        kinds[number % len(kinds)]()
        while trials.moves < options.moves * (number + 1) / options.faults:
            trials.move()
        print(f"  {number + 1} of {options.faults} faults, {trials.moves} moves", file=sys.stderr)
    trials.recovered()
    done = f"{trials.moves} moves, {trials.changes} changes of a chain, {options.faults} faults"
    report.row("  none forgotten", f"{done} in {time.monotonic() - started:.0f} s")


TRIALS = {each.__name__: each for each in (moves, kill, depose, etcd, strangers, soak)}


def judge(report, name, options):
    """Each trial has a new cluster, so that one failure does not decide the next."""
    print(name, flush=True)
    with tempfile.TemporaryDirectory() as folder, Cluster(folder) as cluster:
        try:
            with cluster.traffic() as verdict:
                TRIALS[name](report, Trials(cluster, options.seed), options)
            report.row("  traffic", verdict, "none lost, skipped or broken", verdict.clean)
        except (AssertionError, InputError, UnavailableError) as error:
            report.row("  failed", error, "every check holds", met=False)
        logs = cluster.logs()
    if "Traceback" in logs:
        report.row("  logs", logs[logs.index("Traceback") :][:2000], "no traceback", met=False)
    if options.logs:
        options.logs.mkdir(parents=True, exist_ok=True)
        (options.logs / f"{name}.log").write_text(logs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trial", action="append", choices=TRIALS, help="default: all")
    parser.add_argument("--moves", type=int, default=100, help="of the soak")
    parser.add_argument("--faults", type=int, default=20, help="of the soak")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--logs", type=Path, help="a folder for the controllers' and agents' logs")
    options = parser.parse_args()
    require_private_network()
    report = Report()
    for name in options.trial or TRIALS:
        judge(report, name, options)
    report.exit()


if __name__ == "__main__":
    main()
