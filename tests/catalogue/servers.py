"""The servers that the catalogue calls: Debian's own, and a few lines where it has none."""

import base64
import hashlib
import random
import socket
import threading
from contextlib import suppress

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.system import spawn, wait_until

FILE = random.Random(0).randbytes(200_000)
SMALL = FILE[:3000]
ECHO, HEADERS, TELNET, CLOSED = 7, 8, 23, 9
PROTOCOLS = 253, 254  # for experiments, so no kernel knows of ports in them
GROUP = "239.1.2.3"
BANNER = b"SSH-2.0-catalogue\r\n"
IP_RECVTTL = 12

NGINX = """
daemon off; master_process off; user root; pid {name}.pid; error_log stderr;
events {{ }}
http {{
    access_log off; large_client_header_buffers 4 64k;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    server {{
        listen 80; listen [::]:80; listen 443 ssl http2;
        ssl_certificate cert.pem; ssl_certificate_key key.pem;
        root files; expires 1h;
        location /dav/ {{ dav_methods PUT DELETE; }}
        location /gzip {{ gzip on; gzip_types *; gzip_vary on; try_files /file =404; }}
        location /client {{ expires -1; return 200 $remote_addr; }}
        location /port {{ expires -1; return 200 $remote_port; }}
        location /impatient {{ expires -1; keepalive_timeout 100ms; return 200 done; }}
        location /server {{ expires -1; return 200 $server_addr; }}
        location /connection {{ expires -1; return 200 $connection; }}
        location /headers {{ expires -1; return 200 "$http_host $http_x_snake_case $request_uri"; }}
        location /unique {{ return 200 $request_id; }}
        location /personal {{
            add_header Vary Cookie; add_header Vary Accept-Encoding; return 200 $http_cookie;
        }}
        location /ever-new {{ add_header Vary "Accept, *"; return 200 $request_id; }}
        location /expired {{
            expires off; add_header Expires "Thu, 01 Jan 2015 00:00:00 GMT"; return 200 $request_id;
        }}
        location /private {{ add_header Cache-Control private; return 200 $request_id; }}
        location /no-cache {{ expires -1; try_files /small =404; }}
        location /large-header {{
            set $kilobytes {kilobytes};
            add_header X-Large $kilobytes$kilobytes$kilobytes$kilobytes$kilobytes; return 200 ok;
        }}
        location /app/ {{
            expires off; chunked_transfer_encoding off;
            proxy_pass http://127.0.0.1:8000; proxy_buffering off; proxy_http_version 1.1;
            proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
        }}
        underscores_in_headers on;
    }}
}}
"""
VSFTPD = """listen=YES
run_as_launching_user=YES
anonymous_enable=YES
ftp_username=root
allow_writeable_chroot=YES
anon_root={files}
seccomp_sandbox=NO
isolate=NO
isolate_network=NO
"""


def prepare(folder):
    """Writes what all servers share."""
    files = folder / "files"
    (files / "dav").mkdir(parents=True)
    for name, content in {"file": FILE, "small": SMALL}.items():
        (files / name).write_bytes(content)
    (folder / "vsftpd.conf").write_text(VSFTPD.format(files=files))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=shop.test"
    run("openssl", *request.split(), "-keyout", f"{folder}/key.pem", "-out", f"{folder}/cert.pem")


def start_server(undo, machine, folder):
    config = folder / f"{machine.name}.conf"
    config.write_text(NGINX.format(name=machine.name, kilobytes="x" * 4000))
    # A transfer that a NAT has stopped lingers, and by default 50 of them silence dnsmasq.
    tftp = "--enable-tftp", f"--tftp-root={folder}/files", "--tftp-max=500"
    _daemon(undo, machine, folder, ":443 ", "nginx", "-p", f"{folder}/", "-c", str(config))
    _daemon(undo, machine, folder, ":21 ", "vsftpd", f"{folder}/vsftpd.conf")
    _daemon(undo, machine, folder, ":69 ", *_DNSMASQ, "--address=/shop.test/192.0.2.80", *tftp)
    _daemon(undo, machine, folder, ":5001 ", "iperf", "-s")
    for port, answer in (ECHO, _echo), (TELNET, _echo), (8000, _application):
        _serve_tcp(undo, machine, port, answer)
    for port, answer in (ECHO, _echo_datagram), (HEADERS, _tell_headers):
        udp = machine.socket()
        udp.setsockopt(socket.SOL_IP, socket.IP_RECVTOS, 1)
        udp.setsockopt(socket.SOL_IP, IP_RECVTTL, 1)
        udp.bind(("", port))
        if port == ECHO:
            membership = socket.inet_aton(GROUP) + socket.inet_aton(machine.ips[0])
            udp.setsockopt(socket.SOL_IP, socket.IP_ADD_MEMBERSHIP, membership)
        _repeat(undo, udp, answer)
    for protocol in PROTOCOLS:
        with namespace_of(machine.node.pid):
            raw = undo.enter_context(socket.socket(socket.AF_INET, socket.SOCK_RAW, protocol))
        _repeat(undo, raw, _echo_packet)


def start_appliance(undo, machine, folder):
    """It hands out addresses, and its port 80 speaks first, as SSH does."""
    leases = "--dhcp-range=10.0.0.200,10.0.0.220", "--leasefile-ro", "--no-ping"
    _daemon(undo, machine, folder, ":67 ", *_DNSMASQ, "--port=0", *leases)
    _serve_tcp(undo, machine, 80, lambda link: (link.sendall(BANNER), _echo(link)))


_DNSMASQ = "dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"


def _daemon(undo, machine, folder, listening, *command):
    path = folder / f"{machine.name}-{command[0]}.log"
    with path.open("wb") as log, namespace_of(machine.node.pid):
        process = spawn(undo, command, log, folder)
        wait_until(
            lambda: process.poll() is not None or listening in run("ss", "-lntu"), command[0], 60
        )
    assert process.poll() is None, f"{command[0]} stopped: {path.read_text()}"


def _repeat(undo, opened, step):
    """Calls `step(opened)` in a thread, until `undo` closes."""
    stopped = threading.Event()

    def loop():
        while not stopped.is_set():
            with suppress(OSError):
                step(opened)

    opened.settimeout(1)
    threading.Thread(target=loop, daemon=True).start()
    undo.callback(stopped.set)


def _serve_tcp(undo, machine, port, answer):
    def serve(link):
        with link, suppress(OSError):
            link.settimeout(120)
            answer(link)

    def accept(listener):
        threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()

    listener = machine.socket(socket.SOCK_STREAM)
    listener.bind(("", port))
    listener.listen(64)
    _repeat(undo, listener, accept)


def _echo(link):
    while data := link.recv(65536):
        link.sendall(data)


def _echo_datagram(udp):
    udp.sendto(*udp.recvfrom(65536))


def _echo_packet(raw):
    packet, sender = raw.recvfrom(65536)
    raw.sendto(packet[20:], sender)


def _tell_headers(udp):
    """Answers with the TOS and the TTL that a datagram came with."""
    _, notes, _, sender = udp.recvmsg(100, 100)
    found = {kind: value[0] for _, kind, value in notes}
    udp.sendto(bytes([found[socket.IP_TOS], found[socket.IP_TTL]]), sender)


def websocket_accept(key):
    return base64.b64encode(hashlib.sha1(key + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest())


def _application(link):
    """Behind nginx: a WebSocket that echoes, or a stream of one event that stays open."""
    head = b""
    while b"\r\n\r\n" not in head and (data := link.recv(4096)):
        head += data
    if key := head.partition(b"Sec-WebSocket-Key: ")[2].partition(b"\r")[0]:
        upgrade = b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade"
        link.sendall(upgrade + b"\r\nSec-WebSocket-Accept: " + websocket_accept(key) + b"\r\n\r\n")
    else:
        link.sendall(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: first\n\n")
    _echo(link)
