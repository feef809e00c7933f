"""Servers and clients for programs that listen at SERVICE."""

import selectors
import socket
import threading
from contextlib import ExitStack, suppress

from ppdc_controller.agent.system import namespace_of, run
from tests.support.middleboxes import SERVICE

BACKENDS = {"h2": "10.0.0.9", "h3": "10.0.0.16"}  # as in the recipes


def add_backend_addresses(lab):
    """The controller has not heard of these until somebody calls them."""
    for host, address in BACKENDS.items():
        with namespace_of(lab.net[host].pid):
            run("ip", "address", "add", f"{address}/8", "dev", lab.net[host].intf().name)


class Echoes(ExitStack):
    """Port 80 of each backend answers each message with itself and the caller's address."""

    def __init__(self, lab):
        super().__init__()
        self._lab, self._selector = lab, self.enter_context(selectors.DefaultSelector())
        for host, address in BACKENDS.items():
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                opened = self.enter_context(lab.open_socket(host, kind))
                opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                opened.bind((address, 80))
                if kind == socket.SOCK_STREAM:
                    opened.listen(256)
                handler = self._accept if kind == socket.SOCK_STREAM else self._answer_datagram
                self._selector.register(opened, selectors.EVENT_READ, handler)
        self._stop, thread = threading.Event(), threading.Thread(target=self._serve, daemon=True)
        thread.start()
        self.callback(self._end, thread)

    def _end(self, thread):
        self._stop.set()
        thread.join()
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()

    def _serve(self):
        while not self._stop.is_set():
            for key, _ in self._selector.select(0.05):
                key.data(key.fileobj)

    def _accept(self, listener):
        self._selector.register(listener.accept()[0], selectors.EVENT_READ, self._answer)

    def _answer(self, link):
        with suppress(OSError):
            if data := link.recv(100):
                link.sendall(
                    b"%s %s %d" % (data, link.getpeername()[0].encode(), link.getpeername()[1])
                )
                return
        self._selector.unregister(link)
        link.close()

    def _answer_datagram(self, opened):
        data, (address, port) = opened.recvfrom(100)
        opened.sendto(b"%s %s %d" % (data, address.encode(), port), (address, port))

    def client(self, kind=socket.SOCK_STREAM, port=80, host="h1"):
        link = self.enter_context(self._lab.open_socket(host, kind))
        link.settimeout(20)
        link.connect((SERVICE, port))
        return link


def source_port(link):
    """Makes one exchange, and gives the port from which the program called the backend."""
    link.send(b"hello")
    said, address, port = link.recv(100).decode().split()
    assert (said, address) == ("hello", SERVICE)
    return int(port)


def block(link):
    """Each instance in a series has its own."""
    return source_port(link) // 2048
