"""The two ends of a trial over UDP: the connection that sends probes, and the echo server.

A probe holds a four-byte mark, a random token that identifies its trial, and its number. A generic
echo server returns it unchanged. Ours changes the mark, so that two servers cannot be made to
answer each other for ever.

A server with several addresses does not always answer from the one that it was asked on. Our server
does so where the system allows it, because firewalls drop other replies. Our client recognises
replies by their token, and accepts them from any address.
"""

import os
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError, short_repr

ECHO_PORT = 7447

_PACKET = struct.Struct("!4s8sI")
_PROBE, _REPLY = b"AoI?", b"AoI!"
_BUFFER_BYTES = 2048
# On Windows, Ctrl-C takes effect only when a socket call returns, so none may block for long.
_MAX_BLOCKING_SECONDS = 0.2
_POLL_SECONDS = 5e-5
# The option that reports a datagram's destination. Python names it only from version 3.12.
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform))

# The level, type and data of a control message, as `socket.recvmsg` and `sendmsg` use them.
_ControlMessage = tuple[int, int, bytes]


class UdpConnection:
    """A `probing.Connection` to the echo server at "HOST:PORT" or "[IPV6]:PORT"."""

    def __init__(self, address: str) -> None:
        host, port = _split_address(address)
        with _socket_errors(host, port):
            family, self._server = _resolve(host, port)
            # A connected socket would drop replies from the server's other addresses. So one is
            # connected, which sends nothing, only to learn which local address to listen on.
            with socket.socket(family, socket.SOCK_DGRAM) as route:
                route.connect(self._server)
                local_host, _, *ipv6_scope = route.getsockname()
            self._socket = _bound_socket(family, (local_host, 0, *ipv6_scope))
        self._token = os.urandom(8)

    def now(self) -> float:
        return 1000 * time.perf_counter()

    def send(self, probe: int) -> None:
        self._socket.settimeout(0)
        with suppress(OSError):  # A probe that cannot be sent counts as lost.
            self._socket.sendto(_PACKET.pack(_PROBE, self._token, probe), self._server)

    def receive(self, until: float) -> int | None:
        """Return the number in the next reply to this trial, or None if none comes by `until`."""
        while True:
            # A socket's timeout is rounded up to whole ms, which would make the next probe late,
            # so the last ms is polled. `select` is more precise, but fails if many files are open.
            blocking_seconds = max(until - self.now() - 1, 0) / 1000
            self._socket.settimeout(min(blocking_seconds, _MAX_BLOCKING_SECONDS))
            try:
                packet, _ = self._socket.recvfrom(_BUFFER_BYTES)
            except OSError:  # Nothing has arrived, or Windows reports that a probe was refused.
                packet = None
            if packet is not None and len(packet) == _PACKET.size:
                mark, token, probe = _PACKET.unpack(packet)
                if token == self._token and mark in (_PROBE, _REPLY):
                    return probe
            if self.now() >= until:
                return None
            if packet is None:
                time.sleep(_POLL_SECONDS)

    def close(self) -> None:
        self._socket.close()


def echo(
    host: str = "127.0.0.1",
    port: int = ECHO_PORT,
    per_second: float = 1000,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Run a UDP server that answers the probes of `trial`, until it is interrupted.

    It ignores all other packets, and a reply is no larger than its probe. It has no password.

    Args:
        host: The address to listen on. The default admits only this machine, and "0.0.0.0"
            listens on all IPv4 addresses.
        port: The port to listen on. With 0, the system picks a free one.
        per_second: The highest number of replies in a second, to all clients together.
        on_ready: A function that is called with "HOST:PORT" once the server is listening.

    Raises:
        InputError: If an argument is invalid, or the address cannot be used.

    Example:
        >>> import queue, threading
        >>> addresses = queue.Queue()
        >>> options = {"port": 0, "on_ready": addresses.put}
        >>> threading.Thread(target=aoi_gym.echo, kwargs=options, daemon=True).start()
        >>> addresses.get()
        '127.0.0.1:...'
    """
    per_second = check_number("per_second", per_second, above=0)
    port = check_integer("port", port, at_least=0, at_most=65_535)
    with _socket_errors(host, port):
        family, address = _resolve(host, port)
        server = _bound_socket(family, address)
    with server:
        server.settimeout(_MAX_BLOCKING_SECONDS)
        reports_destinations = _request_destinations(server, family)
        if on_ready:
            name, port = server.getsockname()[:2]
            on_ready(f"[{name}]:{port}" if ":" in name else f"{name}:{port}")

        # The rate is limited by a token bucket that holds a tenth of a second's replies.
        burst = max(per_second / 10, 1)
        allowance, refilled_at = burst, time.monotonic()
        while True:
            with suppress(OSError):  # This includes the timeout.
                packet, client, control = _receive(server, reports_destinations)
                now = time.monotonic()
                allowance = min(allowance + per_second * (now - refilled_at), burst)
                refilled_at = now
                if len(packet) == _PACKET.size and packet.startswith(_PROBE) and allowance >= 1:
                    allowance -= 1
                    _reply(server, _REPLY + packet[len(_PROBE) :], client, control)


def _request_destinations(server: socket.socket, family: int) -> bool:
    """Ask the system to report the address that each datagram was sent to, and say if it will."""
    if family == socket.AF_INET6:
        level, option = socket.IPPROTO_IPV6, getattr(socket, "IPV6_RECVPKTINFO", None)
    else:
        level, option = socket.IPPROTO_IP, _IP_PKTINFO
    if option is None or not hasattr(server, "recvmsg"):  # Windows has no recvmsg.
        return False
    try:
        server.setsockopt(level, option, 1)
    except OSError:
        return False
    return True


def _receive(
    server: socket.socket, reports_destinations: bool
) -> tuple[bytes, Any, list[_ControlMessage]]:
    """Return a datagram, its sender, and any control messages that give its destination."""
    if reports_destinations:
        packet, control, _, client = server.recvmsg(_BUFFER_BYTES, _BUFFER_BYTES)
        return packet, client, control
    packet, client = server.recvfrom(_BUFFER_BYTES)
    return packet, client, []


def _reply(
    server: socket.socket, packet: bytes, client: Any, control: list[_ControlMessage]
) -> None:
    """Send a reply from the probe's destination if possible, and otherwise from any address."""
    if control:
        with suppress(OSError):  # A broadcast address, for example, cannot be a source.
            server.sendmsg([packet], [_as_source(*message) for message in control], 0, client)
            return
    server.sendto(packet, client)


def _as_source(level: int, kind: int, data: bytes) -> _ControlMessage:
    """Turn the report of a probe's destination into a request for the reply's source address.

    The interface is set to zero, which leaves the choice of a route to the system.
    """
    unset = bytes(4)
    if level == socket.IPPROTO_IPV6:  # struct in6_pktinfo holds the address and the interface.
        return level, kind, data[:16] + unset
    # struct in_pktinfo holds the interface, the source to use, and the destination.
    return level, kind, unset + data[8:12] + unset


def _split_address(address: str) -> tuple[str, int]:
    """Split "HOST:PORT" or "[IPV6]:PORT" into the host and the port."""
    host, _, port = address.strip().rpartition(":")
    is_bare_ipv6 = ":" in host and not host.startswith("[")
    if not (host and port.isdecimal()) or is_bare_ipv6:
        raise InputError(
            f"write the address as HOST:PORT or [IPV6]:PORT, not {short_repr(address)}"
        )
    return host.strip("[]"), check_integer("the port", int(port[:9]), at_most=65_535)


def _resolve(host: str, port: int) -> tuple[int, Any]:
    """Return a host's address family and address, preferring IPv4 as `echo` does."""
    family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM))
    return family, address


def _bound_socket(family: int, address: Any) -> socket.socket:
    """Open a UDP socket that listens on an address."""
    opened = socket.socket(family, socket.SOCK_DGRAM)
    try:
        opened.bind(address)
    except OSError:
        opened.close()
        raise
    return opened


@contextmanager
def _socket_errors(host: str, port: int) -> Iterator[None]:
    """Report a failure to resolve or open an address as an InputError."""
    try:
        yield
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot use {short_repr(host)} with port {port}: {error}") from None
