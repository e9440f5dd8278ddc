"""Probes on the wire: the trial's end of a UDP link, and the echo at the other."""

import os
import select
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from aoi_gym.common.checks import check_integer, check_number
from aoi_gym.common.errors import InputError, short_repr

ECHO_PORT = 7447

# A mark, a token that no other trial shares, and the probe's number. Any echo server returns it as
# it is. Ours changes the mark, so that two of them cannot keep each other busy.
_PACKET = struct.Struct("!4s8sI")
_PROBE, _REPLY = b"AoI?", b"AoI!"
_MOST_BYTES = 2048  # that are read of a datagram


class UdpConnection:
    def __init__(self, address: str) -> None:
        host, _, port = address.strip().rpartition(":")
        is_bare_ipv6 = ":" in host and not host.startswith("[")
        if not (host and port.isdecimal()) or is_bare_ipv6:
            raise InputError(
                f"write the address as HOST:PORT or [IPV6]:PORT, not {short_repr(address)}"
            )
        number = check_integer("the port", int(port[:9]), at_most=65_535)
        self._socket = _opened(host.strip("[]"), number, socket.socket.connect)
        self._socket.setblocking(False)
        self._token = os.urandom(8)

    def now(self) -> float:
        return 1000 * time.perf_counter()

    def send(self, probe: int) -> None:
        with suppress(OSError):  # such as a refusal of an earlier probe; this one is then lost
            self._socket.send(_PACKET.pack(_PROBE, self._token, probe))

    def receive(self, until: float) -> int | None:
        """The number in the next reply to this trial, or None if none comes before `until`."""
        while True:
            if select.select([self._socket], [], [], max(until - self.now(), 0) / 1000)[0]:
                with suppress(OSError, struct.error):
                    mark, token, probe = _PACKET.unpack(self._socket.recv(_MOST_BYTES))
                    if token == self._token and mark in (_PROBE, _REPLY):
                        return probe
            if self.now() >= until:
                return None

    def close(self) -> None:
        self._socket.close()


def echo(
    host: str = "127.0.0.1",
    port: int = ECHO_PORT,
    per_second: float = 1000,
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Answers the probes of `trial` until it is interrupted, at most `per_second` of them.

    It answers nothing else, and with no more bytes than it got. With port 0 any free one is taken;
    `on_ready` is given the address.
    """
    per_second = check_number("per_second", per_second, above=0)
    burst = max(per_second / 10, 1)
    with _opened(
        host, check_integer("port", port, at_least=0, at_most=65_535), socket.socket.bind
    ) as server:
        if on_ready:
            name, port = server.getsockname()[:2]
            on_ready(f"[{name}]:{port}" if ":" in name else f"{name}:{port}")
        allowance, last = burst, time.monotonic()
        while True:
            with suppress(OSError):
                packet, sender = server.recvfrom(_MOST_BYTES)
                now = time.monotonic()
                allowance, last = min(allowance + per_second * (now - last), burst), now
                if len(packet) == _PACKET.size and packet.startswith(_PROBE) and allowance >= 1:
                    allowance -= 1
                    server.sendto(_REPLY + packet[len(_PROBE) :], sender)


def _opened(host: str, port: int, attach: Callable[..., None]) -> socket.socket:
    """A name with both kinds of address is taken as IPv4, as `echo` is by default."""
    opened = None
    try:
        family, *_, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM))
        opened = socket.socket(family, socket.SOCK_DGRAM)
        attach(opened, address)
    except (OSError, UnicodeError) as error:
        if opened:
            opened.close()
        raise InputError(f"cannot use {short_repr(host)} with port {port}: {error}") from None
    return opened
