"""A k-ary fat-tree for stock Mininet.

    sudo mn --custom topologies/fattree.py --topo fattree,4 --controller remote

Switches are numbered cores first, then each pod's aggregation and edge, as in `ppdc lab`.
"""

import itertools
import os
import subprocess

from mininet.link import TCIntf
from mininet.topo import Topo

# Linux loads the module, if it has one, when it is first asked.
subprocess.run(["ovs-dpctl", "dump-dps"], capture_output=True)
DATAPATH = "kernel" if os.path.exists("/sys/module/openvswitch") else "user"
# The userspace datapath forwards unfinished checksums as they are, and TCP would hang.
HOST_LINK = {"cls1": TCIntf, "params1": {"txo": False}} if DATAPATH == "user" else {}


class FatTree(Topo):
    def build(self, k=4):
        # Not an exception: mn answers one by deleting every bridge on the machine.
        if not isinstance(k, int) or k < 2 or k % 2:
            raise SystemExit(f"fattree needs an even k of at least 2, not {k}")
        half = k // 2
        names = (f"s{n}" for n in itertools.count(1))
        hosts = (f"h{n}" for n in itertools.count(1))

        def tier(size):
            options = {"protocols": "OpenFlow13", "datapath": DATAPATH}
            return [self.addSwitch(next(names), **options) for _ in range(size)]

        cores = tier(half * half)
        for _ in range(k):
            aggregation, edges = tier(half), tier(half)
            for i, core in enumerate(cores):
                self.addLink(core, aggregation[i // half])
            for upper, edge in itertools.product(aggregation, edges):
                self.addLink(upper, edge)
            for edge, _ in itertools.product(edges, range(half)):
                self.addLink(self.addHost(next(hosts)), edge, **HOST_LINK)


topos = {"fattree": FatTree}
