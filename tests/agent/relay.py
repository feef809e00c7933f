"""A user's VNF: passes frames between its ports and notes the UDP ports that it saw."""

import os
import select
import socket
import sys
from pathlib import Path

folder = Path(os.environ["PPDC_DIR"])
(folder / "arguments").write_text("\n".join(sys.argv[1:]))
ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for port, variable in zip(ports, ("PPDC_INGRESS", "PPDC_EGRESS"), strict=True):
    port.bind((os.environ[variable], 3))
with (folder / "seen").open("w") as seen:
    while True:
        for port in select.select(ports, [], [])[0]:
            frame = port.recv(65536)
            if frame[12:14] == b"\x08\x00" and frame[23] == socket.IPPROTO_UDP:
                print(int.from_bytes(frame[36:38], "big"), file=seen, flush=True)
            ports[port is ports[0]].send(frame)
