"""One client's misses at full speed, each on a connection of its own."""

import itertools
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from ppdc_controller.vnf.timeouts import stretched

_AT_ONCE = 16
_ANSWER = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: 2\r\n\r\nok"


def _serve(listener):
    """It closes 2 ms after each answer, so the cache is often first and is left in TIME-WAIT."""
    while True:
        try:
            link = listener.accept()[0]
        except OSError:
            return
        with link, suppress(OSError):
            link.recv(4096)
            link.sendall(_ANSWER.replace(b"\r\n\r\n", b"\r\nConnection: close\r\n\r\n"))
            time.sleep(0.002)


def _fetch(address, number):
    try:
        with socket.create_connection((address, 80), stretched(20)) as link:
            link.sendall(b"GET /%d HTTP/1.1\r\nHost: origin\r\n\r\n" % number)
            with link.makefile("rb") as incoming:
                answer = incoming.read()
    except OSError as error:
        return repr(error)
    return "served" if answer.endswith(b"X-Cache: MISS\r\n\r\nok") else repr(answer[:40])


def misses(enter_client, enter_server, address, goes_on):
    """Counts the outcomes. `goes_on` is asked before each request, with its number."""
    numbers = itertools.count()

    def client():
        with enter_client():
            wanted = itertools.takewhile(goes_on, numbers)
            return Counter(_fetch(address, number) for number in wanted)

    with enter_server():
        listener = socket.create_server((address, 80), backlog=1024)
    with listener, ThreadPoolExecutor(_AT_ONCE) as pool:
        for _ in range(_AT_ONCE):
            threading.Thread(target=_serve, args=(listener,), daemon=True).start()
        try:
            clients = [pool.submit(client) for _ in range(_AT_ONCE)]
            return sum((each.result() for each in clients), Counter())
        finally:
            listener.shutdown(socket.SHUT_RDWR)
