"""The memory and time that loading a large capture takes, in a process of its own."""

import argparse
import json
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.report import Report

SECONDS, BATCH = 3600, 50_000
LOAD = """
import json, re, sys, time
from ppdc_controller import read_topology
from ppdc_controller.study.compare import load
started = time.perf_counter()
rates = load(read_topology("fattree:8"), sys.argv[1], step_seconds=60)[0].rates
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([rates.sum() * 60, peak, time.perf_counter() - started]))
"""


def write(path, size, kept):
    """An hour of Ethernet between random addresses. Returns its packets and bytes on the wire."""
    fields = {"time": ("<u4", 0), "kept": ("<u4", 8), "length": ("<u4", 12), "type": (">u2", 28)}
    fields |= {"version": ("u1", 30), "src": (">u4", 42), "dst": (">u4", 46)}
    formats, offsets = zip(*fields.values(), strict=True)
    layout = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": 16 + kept}
    records, rng = np.zeros(BATCH, np.dtype(layout)), np.random.default_rng(0)
    records["kept"], records["type"], records["version"] = kept, 0x0800, 0x45
    count, total = -(-size // records.nbytes) * BATCH, 0
    with path.open("wb") as file:
        file.write(struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, kept, 1))
        for first in range(0, count, BATCH):
            records["time"] = np.arange(first, first + BATCH) * SECONDS // count
            records["length"] = rng.integers(kept, 1515, BATCH)
            records["src"], records["dst"] = rng.integers(1 << 24, 224 << 24, (2, BATCH))
            total += int(records["length"].sum())
            file.write(records.tobytes())
    return count, total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--snap", type=int, default=96, help="bytes kept of each packet")
    args, report = parser.parse_args(), Report()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.pcap")
        count, total = write(path, args.megabytes * 10**6, args.snap)
        case = f"{path.stat().st_size / 1e6:,.0f} MB, {count:,} packets"
        output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", LOAD, path])
    found, peak, seconds = json.loads(output)
    report.row(case, f"{peak / 1e6:.0f} MB in {seconds:.0f} s", "under 300 MB", peak < 300e6)
    report.row("Bytes on the wire", f"{found:,.0f}", f"{total:,}", round(found) == total)
    report.exit()


if __name__ == "__main__":
    main()
