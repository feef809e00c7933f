"""HTTP through a cache, byte by byte: what RFC 9111 asks, and what works without a cache."""

import socket

from tests.agent.caches import browse, steer
from tests.agent.rig import B


def test_a_personal_page_reaches_nobody_else(rig, agent, stack):
    steer(rig, agent.run("c", type="cache"))
    listener = rig.socket(stack, B, socket.SOCK_STREAM, 80)
    listener.listen()
    for user in ("ann", "bob"):
        (browser := browse(rig, stack)).request("GET", "/", headers={"Cookie": user})
        with listener.accept()[0] as origin:
            origin.recv(1000)
            origin.sendall(
                b"HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 3\r\n"
                b"Vary: Cookie\r\nVary: Accept-Encoding\r\n\r\n" + user.encode()
            )
            assert browser.getresponse().read() == user.encode()
