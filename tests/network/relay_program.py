"""A proxy that knows nothing of the fabric: relay_program.py SERVER.

It starts only if its first call gets through. It keeps that connection open, and checks the
server's health all the time. Port 80 relays TCP and UDP, and port 81 relays one way only.
"""

import asyncio
import socket
import sys
from contextlib import suppress

SERVER = sys.argv[1], 80


async def pump(reader, writer):
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()


async def relay(reader, writer):
    answers, requests = await asyncio.open_connection(*SERVER)
    await asyncio.gather(pump(reader, requests), pump(answers, writer))


async def deliver(reader, writer):
    data = await reader.read()
    writer.close()
    _, requests = await asyncio.open_connection(SERVER[0], 81)
    requests.write(data)
    requests.close()
    await requests.wait_closed()


def relay_datagrams(front):
    with socket.socket(type=socket.SOCK_DGRAM) as back:
        while True:
            data, client = front.recvfrom(2000)
            back.sendto(data, SERVER)
            front.sendto(back.recv(2000), client)


async def main():
    with socket.create_connection(SERVER, 20), socket.socket(type=socket.SOCK_DGRAM) as front:
        front.bind(("0.0.0.0", 80))
        datagrams = asyncio.get_running_loop().run_in_executor(None, relay_datagrams, front)
        await asyncio.start_server(relay, "0.0.0.0", 80)
        await asyncio.start_server(deliver, "0.0.0.0", 81)
        while not datagrams.done():
            _, check = await asyncio.open_connection(*SERVER)
            await asyncio.sleep(0.2)
            check.close()


asyncio.run(main())
