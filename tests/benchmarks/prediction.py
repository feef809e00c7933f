"""How well `ppdc simulate` predicts `ppdc replay`: bytes on links, and the time of each move.

Run as `python -m tests.benchmarks.prediction [LABS]`. With three isolated labs at once it takes
about three minutes. A step is one period, so a move's step is the number of its review.
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
PPDC = sys.executable, "-m", "ppdc_controller.cli"
COMMON = f"--config={ROOT}/examples/firewall.yaml", "--policy=history", "--peak=1e6", "--json"
CASES = (
    ("fattree:4", "hot-spot:flows=40,steps=16,dwell=4"),
    ("fattree:4", "zones:flows=40"),
    ("leafspine:2,4,2", "hot-pod:flows=40"),
)


def compare(case):
    arguments = f"--topology={case[0]}", f"--workload={case[1]}", *COMMON
    commands = (*PPDC, "simulate"), (ROOT / "scripts" / "isolated", *PPDC, "replay")
    return [
        json.loads(subprocess.check_output([*each, *arguments]))["history"] for each in commands
    ]


def reviews(result):
    return [step for step, moves in enumerate(result["moves"]) for _ in range(int(moves))]


def main():
    with ThreadPoolExecutor(int(sys.argv[1]) if sys.argv[1:] else len(CASES)) as pool:
        results = list(pool.map(compare, CASES))
    misses = 0
    for case, (simulated, replayed) in zip(CASES, results, strict=True):
        predicted, counted = sum(simulated["communication"]), sum(replayed["link_bytes"])
        expected, seen = reviews(simulated), reviews(replayed)
        close = len(expected) == len(seen) and all(
            abs(a - b) <= 1 for a, b in zip(expected, seen, strict=True)
        )
        met = close and abs(counted / predicted - 1) <= 0.03
        misses += not met
        print(
            f"{' '.join(case)}: {predicted:,.0f} bytes predicted, {counted:,.0f} counted "
            f"({counted / predicted - 1:+.2%}); moves at reviews {expected} and {seen}; "
            f"{sum(replayed['lost']):.0f} of {sum(replayed['sent']):,.0f} frames lost; "
            + ("met" if met else "MISSED")
        )
    return misses


if __name__ == "__main__":
    sys.exit(main())
