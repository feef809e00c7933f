"""A leaf-spine for stock Mininet: SPINES,LEAVES,HOSTS a leaf.

    sudo mn --custom topologies/leafspine.py --topo leafspine,2,4,2 --controller remote

The spines are numbered first, as in `ppdc lab`.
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


class LeafSpine(Topo):
    def build(self, spines=2, leaves=4, hosts=2):
        # Not an exception: mn answers one by deleting every bridge on the machine.
        if not all(isinstance(n, int) and n > 0 for n in (spines, leaves, hosts)):
            raise SystemExit("leafspine needs at least one spine, one leaf and one host a leaf")
        switches = [
            self.addSwitch(f"s{n + 1}", protocols="OpenFlow13", datapath=DATAPATH)
            for n in range(spines + leaves)
        ]
        for spine, leaf in itertools.product(switches[:spines], switches[spines:]):
            self.addLink(spine, leaf)
        for n in range(leaves * hosts):
            self.addLink(self.addHost(f"h{n + 1}"), switches[spines + n // hosts], **HOST_LINK)


topos = {"leafspine": LeafSpine}
