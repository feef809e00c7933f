"""A user's VNF in which connections end: it answers for one server's TCP port, with its own name.

The frames of its own connections go through a TUN device to the kernel, and all others pass.
"""

import fcntl
import os
import select
import socket
import struct
import subprocess
import sys
from pathlib import Path

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
SYN, ACK = 0x02, 0x10

address, port, folder = sys.argv[1], int(sys.argv[2]), Path(os.environ["PPDC_DIR"])
stack = os.open("/dev/net/tun", os.O_RDWR)
fcntl.ioctl(stack, TUNSETIFF, struct.pack("16sH22x", b"stack", TUN_WITHOUT_HEADER))
setup = f"address add {address} dev stack\nlink set stack up\nroute add default dev stack"
subprocess.run(["ip", "-batch", "-"], input=setup, text=True, check=True)
listener, links = socket.create_server((address, port)), []
ingress, egress = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
ingress.bind((os.environ["PPDC_INGRESS"], 3))
egress.bind((os.environ["PPDC_EGRESS"], 3))
reply_headers = {}  # by the client's address and port


def is_own(frame):
    if frame[12:14] != b"\x08\x00" or frame[23] != socket.IPPROTO_TCP:
        return False
    if frame[30:34] != socket.inet_aton(address) or frame[36:38] != port.to_bytes(2, "big"):
        return False
    client = frame[26:30], frame[34:36]
    if frame[47] & (SYN | ACK) == SYN and not (folder / "finishing").exists():
        reply_headers[client] = frame[6:12] + frame[:6] + frame[12:14]
    return client in reply_headers


while True:
    for ready in select.select([ingress, egress, stack, listener, *links], [], [])[0]:
        if ready is egress:
            ingress.send(egress.recv(2048))
        elif ready is ingress:
            frame = ingress.recv(2048)
            os.write(stack, frame[14:]) if is_own(frame) else egress.send(frame)
        elif ready is stack:
            packet = os.read(stack, 2048)
            if header := reply_headers.get((packet[16:20], packet[22:24])):
                ingress.send(header + packet)
        elif ready is listener:
            links.append(listener.accept()[0])
        elif ready.recv(100):
            ready.send(folder.parent.name.encode())
        else:
            links.remove(ready)
            ready.close()
