"""What the lab's links have carried, by the kernel's own counters."""

from collections.abc import Container
from pathlib import Path

from ppdc_controller.lab.network import EmulatedNetwork

_RECEIVED, _SENT = 0, 8  # the byte columns of /proc/net/dev


def link_bytes(lab: EmulatedNetwork, without: Container[str] = ()) -> int:
    """Frame bytes so far, summed over both directions of every link, hosts' links included.

    The links of the hosts in `without` are left out.

    A VNF's own ports are not links. Discovery frames count, and on the userspace datapath so does
    the 4-byte tag between switches, which is 0.3% of a full frame.
    """
    rows = (line.rpartition(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    counters = {name.strip(): columns.split() for name, _, columns in rows}
    hosts, total = set(lab.hosts), 0
    for interface, _, peer in lab.ports():
        if peer in without:
            continue
        total += int(counters[interface][_SENT])
        if peer in hosts:  # between switches the far end has counted it as sent
            total += int(counters[interface][_RECEIVED])
    return total
